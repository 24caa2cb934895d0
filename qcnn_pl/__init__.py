"""Quantum convolutional networks that train through real shots (arXiv:1911.01117)."""

from importlib.metadata import version

from qcnn_pl import circuits
from qcnn_pl.backends.registry import load_backend
from qcnn_pl.errors import InputError, QcnnError, ShotBudgetError, ShotLimitError
from qcnn_pl.functions import inner_product, tomography
from qcnn_pl.ledger import Cost, Ledger, track
from qcnn_pl.nn.conv import QuantumConv1d, QuantumConv2d

__version__ = version("qcnn-pl")

__all__ = [
    "Cost",
    "InputError",
    "Ledger",
    "QcnnError",
    "QuantumConv1d",
    "QuantumConv2d",
    "ShotBudgetError",
    "ShotLimitError",
    "circuits",
    "inner_product",
    "load_backend",
    "tomography",
    "track",
]
