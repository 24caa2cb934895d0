"""The paper's estimator: the median of several runs of amplitude estimation."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from pennylane.measurements import ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits.estimation import amplitude_estimation, outcome_cosines
from qcnn_pl.circuits.gate_counts import fourier_gates, grover_gates, loading_gates
from qcnn_pl.core.circuit import Block
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import CompiledDraws, Draws
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.precision import amplitude_queries, median_copies, phase_bits, register_size
from qcnn_pl.estimators.base import Estimator, Precision, TalliedPairCircuit


class PhaseEstimation(TalliedPairCircuit):
    """Reads y from ``bits`` phase wires. Its tally is the median of min(y, T − y), T = 2^bits."""

    shots: int

    def __init__(self, pairs: Pairs, copies: int, bits: int) -> None:
        super().__init__(pairs, copies)
        self.bits = bits

    @property
    def shot_cost(self) -> Cost:
        wires = 1 + register_size(self.pairs.dimension)
        iterations = (2**self.bits - 1) * grover_gates(wires, controlled=True)
        gates = loading_gates(wires) + iterations + fourier_gates(self.bits)
        return Cost(0, 1, amplitude_queries(self.bits), wires + self.bits, gates)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return amplitude_estimation(operands[0], operands[1], self.bits)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        half = 2 ** (self.bits - 1)
        # y and T − y give the same estimate.
        folded = counts[:, : half + 1].copy()
        folded[:, 1:half] += counts[:, :half:-1]
        running = folded.cumsum(axis=1)
        return (running > running[:, -1:] / 2).argmax(axis=1)

    def draw(self, draws: Draws) -> Tensor:
        """The bits of y are drawn lowest first, as iterative phase estimation measures them."""
        # Tθ/π with sin²θ = P, measured from T/4 so that a cosine of 0 falls exactly there.
        size = 2**self.bits
        peaks = self.pairs.cosines().asin_().mul_(size / (2 * math.pi)).add_(size / 4)
        outcomes = peaks.new_zeros(self.shots, *peaks.shape)
        for bit in range(self.bits):
            chances = ((peaks - outcomes) * (math.pi / 2 ** (bit + 1))).sin().square()
            outcomes += draws.binomial(1, chances) * 2**bit
        return torch.minimum(outcomes, size - outcomes).median(dim=0).values

    def fused_draw(self, draws: CompiledDraws) -> Tensor:
        from qcnn_pl.compiled.counts import PairArrays, draw_phase_medians

        arrays = PairArrays(*self.pairs.arrays())
        return draws.each(draw_phase_medians, self.shape, arrays, 2**self.bits, self.shots)

    def advice(self, max_wires: int) -> str:
        wires = self.shot_cost.wires - self.bits
        if wires > max_wires:
            return super().advice(max_wires)
        return f"Use a larger epsilon, or estimator='mle', which needs {wires} at any epsilon."


class Amplitude(Estimator):
    """Step 1.1 of Algorithm 1. Its error falls as 1/queries."""

    name = "amplitude"
    takes_shots = False

    def circuits(self, pairs: Pairs, precision: Precision) -> list[PhaseEstimation]:
        epsilon, failure_probability = precision.bound
        return [PhaseEstimation(pairs, median_copies(failure_probability), phase_bits(epsilon))]

    def decode(self, circuits: Sequence[PhaseEstimation], counts: Sequence[Tensor]) -> Tensor:
        cosines = torch.from_numpy(outcome_cosines(circuits[0].bits))
        return cosines.to(counts[0].device).take(counts[0].long())
