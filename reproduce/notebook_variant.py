"""Train as the authors' notebook does: per-pair noise, and gradient noise on the dense layers too.

It tests whether that second departure from the text explains the paper's figures at δ = 0.1.
"""

import argparse
from pathlib import Path

import torch
from torch import nn

from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments import Dataset, Experiment, load_data, load_experiment
from qcnn_pl.experiments.networks.build import build_network
from qcnn_pl.experiments.training.tasks import task_of
from qcnn_pl.formats.storage import write_bytes

DELTA = 0.1
CELLS = ((0.01, 0.1), (0.01, 0.3), (0.1, 0.2), (0.1, 0.4))


def accuracy(experiment: Experiment, data: Dataset, every_layer: bool) -> float:
    torch.manual_seed(experiment.seed)
    network, plan = build_network(experiment, data.shape, len(data.classes)), experiment.training
    for parameter in network.parameters():
        is_kernel = parameter.ndim == 4  # The backend disturbs those itself.
        if every_layer and not is_kernel:
            parameter.register_hook(lambda g: g + DELTA * g.norm() * torch.randn_like(g))
    optimizer = torch.optim.SGD(network.parameters(), plan.learning_rate)
    for _ in range(plan.epochs):
        for batch in torch.randperm(len(data.train_labels)).split(plan.batch_size):
            optimizer.zero_grad()
            logits = network(data.train_images[batch])
            nn.functional.cross_entropy(logits, data.train_labels[batch]).backward()
            optimizer.step()
    scores = task_of(experiment, network, data, None).test(len(data.test_labels))
    return scores["test_accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="mnist", help="MNIST's folder, if it is not downloaded")
    fixed = {"data.source": parser.parse_args().data, "backend": "gaussian.pair"}
    paper = load_experiment("paper-mnist", fixed | {"quantum.delta": DELTA})
    data, rows = load_data(paper.data), []
    torch.set_num_threads(1)
    for epsilon, sigma in CELLS:
        experiment = paper.updated({"quantum.epsilon": epsilon, "quantum.sigma": sigma})
        for every_layer in (False, True):
            row = {"epsilon": epsilon, "sigma": sigma, "every_layer": every_layer, "seed": 0}
            rows.append(row | {"test_accuracy": accuracy(experiment, data, every_layer)})
            print(rows[-1], flush=True)
    write_bytes(Path(__file__).parent / "results/notebook-variant.csv", csv_text(rows).encode())


if __name__ == "__main__":
    main()
