"""The Hadamard test: one wire reads 0 with probability (1 + cos)/2."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits import estimation
from qcnn_pl.circuits.gate_counts import grover_gates, loading_gates
from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import CompiledDraws, Draws, array
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.precision import register_size
from qcnn_pl.estimators.base import Estimator, Precision, TalliedPairCircuit


class HadamardTest(TalliedPairCircuit):
    """The test after ``power`` Grover iterations. Its tally is how often it read 0."""

    def __init__(self, pairs: Pairs, shots: int | Tensor, power: int = 0) -> None:
        super().__init__(pairs, shots)
        # The Grover operator holds every state, so for it they must be written out.
        self.power, self.takes_picked_rows = power, not power

    @property
    def shot_cost(self) -> Cost:
        wires = 1 + register_size(self.pairs.dimension)
        gates = loading_gates(wires)
        if self.power:
            gates += self.power * grover_gates(wires, controlled=False)
        return Cost(0, 1, 1 + 2 * self.power, wires, gates)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        estimation.amplify(operands[0], operands[1], self.power)
        return qml.probs(wires=[0])

    def on_vectors(self, inputs: Any, weight: Any) -> MeasurementProcess:
        return estimation.amplified_test(inputs, weight, self.power)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        return counts[:, 0]

    def chances(self, cosines: Tensor) -> Tensor:
        zero = self._chance_of_zero(cosines)
        return torch.stack([zero, 1 - zero], dim=-1)

    def expected(self) -> Tensor:
        return self._chance_of_zero(self.pairs.cosines())

    def draw(self, draws: Draws) -> Tensor:
        return draws.binomial(self.shots, self._chance_of_zero(self.pairs.cosines()))

    def draw_scrambled(self, draws: Draws, fidelity: float) -> Tensor:
        if fidelity:
            chances = self._chance_of_zero(self.pairs.cosines())
            return draws.binomial(self.shots, chances.sub_(0.5).mul_(fidelity).add_(0.5))
        coins = torch.full(self.shape, 0.5, dtype=torch.float64, device=self.device)
        return draws.binomial(self.shots, coins)

    def fused_draw(self, draws: CompiledDraws) -> Tensor:
        from qcnn_pl.compiled.counts import PairArrays, draw_test_zeros

        if self.power:
            return self.draw(draws)
        arrays = PairArrays(*self.pairs.arrays())
        shots = array(torch.as_tensor(self.shots, device="cpu")).reshape(-1)
        return draws.each(draw_test_zeros, self.shape, arrays, shots)

    def unary(self) -> Circuit:
        if self.power:
            return super().unary()
        unary = UnaryTest(self.pairs, self.shots)
        unary.subroutine = self.subroutine
        return unary

    def _chance_of_zero(self, cosines: Tensor) -> Tensor:
        """sin²((2·power + 1)θ), where sin²θ = (1 + cos)/2."""
        if self.power:
            cosines = -torch.cos((2 * self.power + 1) * torch.acos(-cosines))
        return (cosines + 1).mul_(0.5)


class Hadamard(Estimator):
    """Repeats the test, and takes the share of zeros. Its error falls as 1/√shots."""

    name = "hadamard"

    def circuits(self, pairs: Pairs, precision: Precision) -> list[HadamardTest]:
        return [HadamardTest(pairs, precision.shots_for(pairs))]

    def decode(self, circuits: Sequence[HadamardTest], counts: Sequence[Tensor]) -> Tensor:
        (circuit,), (zeros,) = circuits, counts
        half = torch.as_tensor(circuit.shots, dtype=torch.float64) / 2
        return (zeros - half).div_(half)


class UnaryTest(TalliedPairCircuit):
    """Its tally is the number of zeros with which a Hadamard test would report the same cosine.

    A shot whose outcome is not one-hot is dropped.
    """

    @property
    def shot_cost(self) -> Cost:
        """The split takes one CNOT gate. Both trees' rotations, and the join, take two each."""
        wires = estimation.unary_wires(self.pairs.dimension)
        rotations = 2 * (wires - 2) + 1
        return Cost(0, 1, 2, wires, 1 + 2 * rotations)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return estimation.unary_test(*operands)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        by_wire = counts[:, 2 ** np.arange(self.shot_cost.wires)[::-1]]
        shots, kept = counts.sum(axis=1), by_wire.sum(axis=1)
        self.dropped += round((shots - kept).sum())
        # A pair that keeps no shot reads a cosine of 0.
        cosines = (by_wire[:, 1] - by_wire[:, 0]) / np.where(kept > 0, kept, 1)
        return shots * (1 + cosines) / 2
