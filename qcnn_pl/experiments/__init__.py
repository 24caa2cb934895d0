"""From an experiment file to a run folder, a sweep and a report.

These are the functions behind the ``qcnn-pl`` command.
"""

from qcnn_pl.experiments.config import Experiment, load_experiment
from qcnn_pl.experiments.data import Dataset, load_data
from qcnn_pl.experiments.inference import evaluate, load_model, predict
from qcnn_pl.experiments.reports import report
from qcnn_pl.experiments.sweeps import sweep
from qcnn_pl.experiments.training import train

__all__ = [
    "Dataset",
    "Experiment",
    "evaluate",
    "load_data",
    "load_experiment",
    "load_model",
    "predict",
    "report",
    "sweep",
    "train",
]
