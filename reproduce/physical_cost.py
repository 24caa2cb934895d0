"""Price one image's forward pass on a fault-tolerant machine, for the table of docs/cost.md.

The weights are random, since the circuits follow from the shapes. ResNet-18 needs timm.
"""

import time
from pathlib import Path

import timm
import torch
from authors_weights import AuthorsNetwork
from torch import Tensor, nn

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.formats.storage import write_bytes

ESTIMATORS = ("hadamard", "matrix", "amplitude", "mle", "iterative")
OPTIONS = {"signed": True, "cap": None, "sigma": None, "epsilon": 0.01, "backend": "emulator"}


@torch.no_grad()
def classical_seconds(model: nn.Module, image: Tensor) -> float:
    """The whole network's, on one thread: the least of several passes."""
    times = []
    for _ in range(20):
        started = time.process_time()
        model(image)
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    networks = {
        "The paper's": (AuthorsNetwork().eval(), torch.rand(1, 1, 28, 28)),
        "ResNet-18": (timm.create_model("resnet18").eval(), torch.rand(1, 3, 224, 224)),
    }
    rows = []
    for name, (model, image) in networks.items():
        measured = {"classical_seconds": classical_seconds(model, image)}
        for estimator in ESTIMATORS:
            quantum = qc.convert(model, estimator=estimator, **OPTIONS).requires_grad_(False)
            for total in qc.estimate_cost(quantum, image, physical=True).physical.total.values():
                rows.append(vars(total) | {"name": name, "estimator": estimator} | measured)
                print(rows[-1], flush=True)
    write_bytes(Path(__file__).parent / "results/physical.csv", csv_text(rows).encode())


if __name__ == "__main__":
    main()
