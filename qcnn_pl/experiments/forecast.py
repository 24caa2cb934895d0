"""What a run is expected to take, before it starts."""

import copy
import time
from dataclasses import astuple, replace

import torch
from torch import nn

from qcnn_pl.experiments.config import Experiment
from qcnn_pl.experiments.data import Dataset, spread
from qcnn_pl.ledger import Cost, track
from qcnn_pl.nn.conv import QuantumConv

_LONG_ENOUGH_SECONDS = 0.3


class Forecast:
    """Scales one trial batch up to the steps that remain and the evaluation."""

    def __init__(
        self, experiment: Experiment, data: Dataset, network: nn.Module, steps: int
    ) -> None:
        plan = experiment.training
        chosen = spread(len(data.train_labels), plan.batch_size)
        self._images = data.train_images[chosen].to(plan.device)
        self._labels = data.train_labels[chosen].to(plan.device)
        self._network, self._steps = network, steps
        self._test_batches = len(data.test_labels) / len(chosen)

    def cost(self) -> Cost:
        """From a trial on the emulator, which counts what a device would run and takes no shot."""
        network = copy.deepcopy(self._network)
        for layer in network.modules():
            if isinstance(layer, QuantumConv) and not layer.backend.emulated:
                layer.configure(backend="emulator")
        with track(network) as ledger:
            loss = self._loss(network, len(self._images))
            forward = ledger.total
            if self._steps:
                loss.backward()
        counts = (round(count * self._test_batches) for count in astuple(forward)[:3])
        evaluation = replace(Cost(*counts), wires=forward.wires)
        return ledger.total * self._steps + evaluation

    def seconds(self) -> float:
        """From a trial on the real backend, with as few images as give a steady time."""
        network = copy.deepcopy(self._network)
        size, warm = 1, False
        while True:
            started = time.perf_counter()
            loss = self._loss(network, size)
            forward = time.perf_counter() - started
            if self._steps:
                loss.backward()
            step = time.perf_counter() - started
            # The first trial may include compilation, unless it was slow enough not to matter.
            if step > 20 or (warm and (step > _LONG_ENOUGH_SECONDS or size == len(self._images))):
                return (
                    (step * self._steps + forward * self._test_batches) * len(self._images) / size
                )
            size, warm = min(len(self._images), size * (4 if warm else 1)), True

    def _loss(self, network: nn.Module, size: int) -> torch.Tensor:
        return nn.functional.cross_entropy(network(self._images[:size]), self._labels[:size])
