"""Importance sampling: step 2 of Algorithm 1, and the same for a gradient."""

from collections.abc import Sequence

import numpy as np
from pennylane.measurements import ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits.readout import importance_sampling
from qcnn_pl.core.circuit import Block, Circuit, Rounds
from qcnn_pl.core.draws import Draws
from qcnn_pl.readouts.base import Readout, TalliedVectorCircuit


class ImportanceSampling(TalliedVectorCircuit):
    """Draws entries in proportion to their values. Its tally is 1 for each that came up."""

    turned_off_by = "sigma=None"

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return importance_sampling(*operands)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        return counts[:, : self.shape[1]] > 0

    def draw(self, draws: Draws) -> Tensor:
        return draws.multinomial(self.shots, self.vectors.double(), complete=True).clamp_(max=1)


class SampledGradient(Readout):
    """Measures the gradient's state. Entries that come up keep their value, and the rest are 0."""

    def circuits(self, vectors: Tensor, shots: int) -> list[ImportanceSampling]:
        return [ImportanceSampling(vectors.square(), shots)]

    def rounds(self, vectors: Tensor, shots: int, circuits: Sequence[Circuit]) -> Rounds[Tensor]:
        (seen,) = yield circuits
        return vectors * seen
