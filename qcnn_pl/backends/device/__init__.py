"""Counts from the shots of a PennyLane device."""

from qcnn_pl.backends.device.backend import DeviceBackend as DeviceBackend
