"""Read a vector in one stage and with no bias, by interfering it with a uniform state."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from pennylane.measurements import ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits.readout import tomography_signs
from qcnn_pl.circuits.vectors import pad
from qcnn_pl.core.circuit import Block
from qcnn_pl.core.draws import Draws
from qcnn_pl.readouts.base import Readout, TalliedVectorCircuit


class UniformInterference(TalliedVectorCircuit):
    """Outcomes (0, i) and (1, i) have chances (x_i ± 1/√d)²/4. Its tally is their difference."""

    extra_wires = 1

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return tomography_signs(operands[0], pad(np.ones(self.shape[1])))

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        branches = counts.reshape(len(counts), 2, -1)[:, :, : self.shape[1]]
        return branches[:, 0] - branches[:, 1]

    def law(self) -> Tensor:
        """The chances of the outcomes (0, i), and then of (1, i)."""
        reference = 1 / math.sqrt(self.shape[1])
        return torch.cat([self.vectors + reference, self.vectors - reference], dim=1).square_() / 4

    def draw(self, draws: Draws) -> Tensor:
        plus, minus = super().draw(draws).chunk(2, dim=1)
        return plus - minus


class Interference(Readout):
    """From N copies, entry i of a unit vector has variance ((d − 2)·x_i² + 1)/2N.

    Tomography from few copies reads most entries as 0, and shrinks the others. This readout is
    noisy instead, and an optimiser averages noise away.
    """

    name = "interference"

    def circuits(self, vectors: Tensor, shots: int) -> list[UniformInterference]:
        return [UniformInterference(vectors, shots)]

    def decode(self, circuits: Sequence[UniformInterference], counts: Sequence[Tensor]) -> Tensor:
        (circuit,), (differences,) = circuits, counts
        return differences.mul_(math.sqrt(circuit.shape[1]) / circuit.shots)
