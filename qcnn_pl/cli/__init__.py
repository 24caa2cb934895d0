"""The ``qcnn-pl`` command: parse, call, print."""

from qcnn_pl.cli.app import main as main
