"""Measure the estimators' errors, queries and gates on a trained economy network.

Give it a run folder of the preset economy-mnist. It uses no test image.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments import load_data, load_experiment, load_model

RESULTS = Path(__file__).parent / "results"
#: Settings that give roughly equal errors, at two levels.
ESTIMATORS = {
    "coarse": [
        {"estimator": "hadamard", "shots": 100},
        {"estimator": "matrix", "shots": 12},
        {"estimator": "amplitude", "epsilon": 0.25, "failure_probability": 0.1},
    ],
    "fine": [
        {"estimator": "hadamard", "shots": 100_000},
        {"estimator": "matrix", "shots": 12_000},
        {"estimator": "amplitude", "epsilon": 0.007, "failure_probability": 0.01},
        {"estimator": "mle", "epsilon": 0.005},
    ],
}


def centred_patches(layer: nn.Module, inputs: Tensor) -> Tensor:
    """The patches less their part along the image's channel means, without the flat ones."""
    patches = functional.unfold(inputs, layer.kernel_size).mT
    means = inputs.mean(dim=(2, 3)).repeat_interleave(layer.weight[0, 0].numel(), dim=1)
    direction = functional.normalize(means, dim=1)[:, None]
    left = (patches - (patches * direction).sum(dim=2, keepdim=True) * direction).flatten(0, 1)
    return left[left.norm(dim=1) > 1e-4]


def queries(layer: nn.Module, inputs: Tensor) -> Iterator[dict[str, object]]:
    patches, kernels = centred_patches(layer, inputs)[:2000], layer.weight.flatten(1)
    patches, kernels = (
        functional.normalize(patches.double()),
        functional.normalize(kernels.double()),
    )
    for precision, choices in ESTIMATORS.items():
        for options in choices:
            with qc.track() as ledger:
                found = qc.inner_product(patches, kernels, backend="emulator", **options)
            yield {
                "precision": precision,
                "estimator": options["estimator"],
                "error": float((found - patches @ kernels.T).square().mean().sqrt()),
                "shots": ledger.shots / found.numel(),
                "queries": ledger.queries / found.numel(),
                "gates": ledger.two_qubit_gates / found.numel(),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a run folder of economy-mnist")
    run = parser.parse_args().run
    torch.manual_seed(0)
    first, second = load_model(run, {"backend": "emulator"})[:2]
    images = load_data(load_experiment(run / "experiment.toml").data, train_limit=256).train_images
    with torch.no_grad():
        maps = first(images)
        (RESULTS / "economy-queries.csv").write_text(csv_text(list(queries(second, maps))))


if __name__ == "__main__":
    main()
