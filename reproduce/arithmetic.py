"""Count the classical multiply-adds in the convolutions of a whole run on MNIST, with its test."""

from pathlib import Path

import torch
from derive_gates import CLASSES, SHAPE, TEST_IMAGES

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments import load_experiment
from qcnn_pl.experiments.networks.build import build_network
from qcnn_pl.formats.storage import write_bytes

HERE = Path(__file__).parent


def counted(source: str | Path) -> dict[str, object]:
    experiment = load_experiment(source)
    batch, steps = experiment.training.batch_size, experiment.training.steps
    inputs, labels = torch.rand(batch, *SHAPE), torch.zeros(batch, dtype=torch.int64)
    cost = qc.estimate_cost(build_network(experiment, SHAPE, CLASSES), inputs, labels).total

    def whole_run(forward: float | None, backward: float | None) -> int:
        trained = batch * steps
        return round((trained + TEST_IMAGES) * (forward or 0) + trained * (backward or 0))

    reads_gradients = experiment.quantum.product != "estimator"
    return {
        "experiment": experiment.name,
        "classical": whole_run(cost.classical_forward, cost.classical_backward),
        "tiles": whole_run(cost.tiles_forward, cost.tiles_backward),
        "centring": whole_run(cost.centring_forward, cost.centring_backward),
        "gradients": whole_run(0, cost.classical_backward * reads_gradients),
    }


if __name__ == "__main__":
    rows = list(map(counted, ("circuits-mnist", HERE / "circuits-tiles.toml", "economy-mnist")))
    write_bytes(HERE / "results/arithmetic.csv", csv_text(rows).encode())
