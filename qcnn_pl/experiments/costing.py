"""The quantum cost of an experiment or of a trained run."""

from qcnn_pl.backends.billing import Bill
from qcnn_pl.cost.estimate import CostEstimate, estimate_cost
from qcnn_pl.experiments.data import Dataset
from qcnn_pl.experiments.files.experiment import Experiment, Overrides, load_experiment
from qcnn_pl.experiments.networks.build import build_network
from qcnn_pl.experiments.training.inference import load_network
from qcnn_pl.experiments.training.planning import within_budget
from qcnn_pl.experiments.training.runs import Run
from qcnn_pl.experiments.training.sources import data_of, load_run_data
from qcnn_pl.experiments.training.tasks import task_of
from qcnn_pl.experiments.training.trainer import quote_run


def experiment_cost(
    source: str, overrides: Overrides = None, physical: bool = False
) -> CostEstimate:
    """For one batch of training images: with a run's weights, or an experiment's initial ones."""
    # No circuit runs, so the experiment's own plugin need not be installed.
    overrides = {**(overrides or {}), "backend": "emulator", "training.device": "cpu"}
    experiment, data = _opened(source, overrides)
    if Run(source).exists:
        network = load_network(source, overrides)
    else:
        network = build_network(experiment, data.shape, data.outputs)
    images, loss = task_of(experiment, network, data, experiment.training.loss).typical_batch()
    return estimate_cost(network, images, loss=loss, physical=physical)


def run_price(source: str, overrides: Overrides = None) -> Bill:
    """From a dry run of one step, even if a budget would stop the run. Nothing is submitted."""
    experiment, data = _opened(source, overrides)
    unlimited = experiment.updated({"training.max_shots": None, "training.max_seconds": None})
    return quote_run(unlimited, data)


def _opened(source: str, overrides: Overrides) -> tuple[Experiment, Dataset]:
    if (run := Run(source)).exists:
        experiment = run.experiment().updated(overrides or {})
        return experiment, load_run_data(run, experiment, overrides)
    data = data_of(experiment := load_experiment(source, overrides))
    return within_budget(experiment, data), data
