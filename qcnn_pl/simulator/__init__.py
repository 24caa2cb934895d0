"""``qcnn.qubit``: a state-vector device on which a million shots cost what a hundred do."""

from qcnn_pl.simulator.device import QcnnQubit as QcnnQubit
