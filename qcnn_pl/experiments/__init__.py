"""From an experiment file to a run folder, a sweep and a report.

These are the functions behind the ``qcnn-pl`` command.
"""

from qcnn_pl.experiments.data import Dataset, load_data
from qcnn_pl.experiments.files.experiment import Experiment, load_experiment
from qcnn_pl.experiments.reports.contents import report
from qcnn_pl.experiments.sweeps.runner import sweep
from qcnn_pl.experiments.training.inference import evaluate, load_model, predict
from qcnn_pl.experiments.training.planning import TrainingPlan, plan
from qcnn_pl.experiments.training.trainer import train

__all__ = [
    "Dataset",
    "Experiment",
    "TrainingPlan",
    "evaluate",
    "load_data",
    "load_experiment",
    "load_model",
    "plan",
    "predict",
    "report",
    "sweep",
    "train",
]
