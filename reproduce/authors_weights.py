"""Convert the classical network that the paper's authors trained, and score it as a QCNN.

The weights are qcnn_results/model_CNN.pth in the GitHub repository JonasLandman/QCNN.
"""

import argparse
from itertools import product
from pathlib import Path

import torch
from torch import Tensor, nn

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments import Dataset, load_data, load_experiment
from qcnn_pl.formats.storage import write_bytes

BACKENDS = ("gaussian", "gaussian.pair", "emulator")
EPSILONS, SIGMAS, CAP = (0.01, 0.1), (0.1, 0.2, 0.3, 0.4, 0.5), 10.0


class AuthorsNetwork(nn.Module):
    """The layers under the names in their file. Their ReLU is written as a clamp."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.conv2 = nn.Conv2d(1, 5, 7), nn.Conv2d(5, 10, 7)
        self.fc1, self.fc2, self.fc3 = nn.Linear(2560, 300), nn.Linear(300, 50), nn.Linear(50, 10)

    def forward(self, images: Tensor) -> Tensor:
        maps = torch.clamp(self.conv1(images), min=0)
        maps = torch.clamp(self.conv2(maps), min=0)
        return self.fc3(self.fc2(self.fc1(maps.flatten(1)).relu()).relu())


@torch.no_grad()
def scores(model: nn.Module, data: Dataset) -> dict[str, float]:
    torch.manual_seed(0)
    logits = torch.cat([model(batch) for batch in data.test_images.split(250)])
    return {
        "seed": 0,
        "test_accuracy": int((logits.argmax(dim=1) == data.test_labels).sum()) / len(logits),
        "test_loss": round(nn.functional.cross_entropy(logits, data.test_labels).item(), 4),
    }


def load(description: str) -> tuple[nn.Module, Dataset]:
    """The network and MNIST, from where the command line says."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("weights", type=Path, help="the path of model_CNN.pth")
    parser.add_argument("--data", default="mnist", help="MNIST's folder, if it is not downloaded")
    arguments = parser.parse_args()
    data = load_data(load_experiment("paper-mnist", {"data.source": arguments.data}).data)
    model = AuthorsNetwork()
    model.load_state_dict(torch.load(arguments.weights, weights_only=True))
    return model, data


def main() -> None:
    model, data = load(__doc__)
    rows = [{"backend": "classical", "epsilon": "off", "sigma": "off"} | scores(model, data)]
    for backend, epsilon, sigma in product(BACKENDS, EPSILONS, SIGMAS):
        options = {"backend": backend, "epsilon": epsilon, "sigma": sigma}
        quantum = qc.convert(model, cap=CAP, estimator="amplitude", **options)
        assert not quantum.left_classical
        rows.append(options | scores(quantum, data))
        print(rows[-1], flush=True)
    write_bytes(Path(__file__).parent / "results/authors-weights.csv", csv_text(rows).encode())


if __name__ == "__main__":
    main()
