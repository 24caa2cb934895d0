"""ℓ∞ tomography, the paper's Algorithm 3: first the magnitudes, and then the signs.

It reads a vector that is loaded, or a gradient's product LᵀR that a circuit forms. The norm of
such a product comes from the shots too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Literal

import numpy as np
import torch
from pennylane.measurements import ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits.gate_counts import loading_gates
from qcnn_pl.circuits.readout import (
    product_registers,
    product_signs,
    product_state,
    tomography_magnitudes,
    tomography_signs,
)
from qcnn_pl.core.circuit import Block, Circuit, Rounds, Step
from qcnn_pl.core.convolution import Gradient, ProductGradient
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import CompiledDraws, Draws, array, new_generator
from qcnn_pl.core.tensors import to_numpy
from qcnn_pl.readouts.base import Copies, Readout, TalliedVectorCircuit

SignRule = Literal["paper", "symmetric"]

#: The paper reads an entry as positive if (0, i) came up more often than this share of N·p_i.
_THRESHOLD = 0.4
#: A readout stops short at this many shots for each that it wants: the product all but cancels.
MOST_SHOTS_PER_COPY = 10_000


class Magnitudes(TalliedVectorCircuit):
    """Measures each unit vector. Its tally is how often each entry came up."""

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return tomography_magnitudes(*operands)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        return counts[:, : self.shape[1]]

    def law(self) -> Tensor:
        return self.vectors.square()


class Signs(TalliedVectorCircuit):
    """Interferes each unit vector with its measured magnitudes. Its tally is each verdict."""

    extra_wires = 1

    def __init__(self, units: Tensor, shots: int, magnitude_counts: Tensor, rule: SignRule) -> None:
        super().__init__(units, shots)
        self._magnitude_counts, self._rule = magnitude_counts, rule

    def operands(self, rows: Tensor) -> tuple[np.ndarray, ...]:
        counts = self._magnitude_counts[rows]
        # Noise can send every shot to the padding. The signs of such a row multiply zeros.
        reference = torch.where(counts.any(dim=1, keepdim=True), counts, 1.0)
        return to_numpy(self.vectors[rows]), to_numpy(reference)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return tomography_signs(*operands)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        plus, minus = torch.from_numpy(counts).unflatten(1, (2, -1))[..., : self.shape[1]].unbind(1)
        return verdicts(plus, minus, torch.from_numpy(block.operands[1]), self._rule).numpy()

    def law(self) -> Tensor:
        """The chances of the outcomes (0, i), and then of (1, i)."""
        reference = (self._magnitude_counts / self.shots).sqrt_()
        return torch.cat([self.vectors + reference, self.vectors - reference], dim=1).square_() / 4

    def fused_draw(self, draws: CompiledDraws) -> Tensor:
        from qcnn_pl.compiled.counts import draw_signs

        operands = array(self.vectors), array(self._magnitude_counts)
        rule = float(self.shots), _THRESHOLD, self._rule == "symmetric"
        out = self.vectors.new_empty(self.shape)
        return draws.fill(out, draw_signs, len(out), *operands, rule)

    def draw(self, draws: Draws) -> Tensor:
        plus, minus = super().draw(draws).chunk(2, dim=1)
        return verdicts(plus, minus, self._magnitude_counts, self._rule)


class Tomography(Readout):
    """Reads each entry of a unit vector to within δ. The norm is taken as known."""

    name = "tomography"

    def __init__(self, sign_rule: SignRule = "symmetric") -> None:
        self.sign_rule = sign_rule

    def circuits(self, vectors: Tensor, shots: int) -> list[Circuit]:
        # The magnitudes are not measured yet, but the price of the signs does not depend on them.
        even = vectors.new_ones(1, 1).expand_as(vectors)
        return [Signs(vectors, shots, even, self.sign_rule), Magnitudes(vectors, shots)]

    def rounds(self, vectors: Tensor, shots: int, circuits: Sequence[Circuit]) -> Rounds[Tensor]:
        (counts,) = yield circuits[1:]
        (signs,) = yield [Signs(vectors, shots, counts, self.sign_rule)]
        if self.sign_rule == "symmetric":
            signs = without_ties(signs)
        return signs.mul_(counts.div_(shots).sqrt_())


def verdicts(plus: Tensor, minus: Tensor, expected: Tensor, rule: SignRule) -> Tensor:
    """1 for a positive entry, −1 for a negative one, and 0 for a tie.

    ``plus`` and ``minus`` count the outcomes (0, i) and (1, i), and ``expected`` is N·p_i.
    """
    if rule == "paper":
        return torch.where(plus > _THRESHOLD * expected, 1.0, -1.0).to(plus.dtype)
    return (plus - minus).sign()


def without_ties(signs: Tensor) -> Tensor:
    """A coin decides each tie."""
    if signs.count_nonzero() == signs.numel():
        return signs
    coins = torch.rand(signs.shape, generator=new_generator(signs.device), device=signs.device)
    return torch.where(signs == 0, torch.where(coins < 0.5, 1.0, -1.0), signs)


class ProductState(Circuit):
    """:func:`product_state`. Its tally is the kept shots, shaped (1, branches, I, J)."""

    shots: int
    branch_wires = 0
    rows = 1

    def __init__(self, left: Tensor, right: Tensor, shots: int) -> None:
        self.left, self.right, self.shots, self.device = left, right, shots, left.device
        self.registers = product_registers(left.shape, right.shape)
        #: Whether these are more shots of a circuit that the ledger has counted already.
        self.is_repeat = False

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 2**self.branch_wires, self.left.shape[1], self.right.shape[1]

    @property
    def shot_cost(self) -> Cost:
        (k, i, j), branch = self.registers, self.branch_wires
        gates = 2 * loading_gates(k, branch)
        gates += loading_gates(i, branch + k) + loading_gates(j, branch + k)
        if branch:
            gates += loading_gates(i + j, branch)
        return Cost(0, 1, 4 + branch, branch + k + i + j, gates)

    @cached_property
    def cost(self) -> Cost:
        return replace(self.shot_cost * self.shots, circuits=0 if self.is_repeat else 1)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return product_state(to_numpy(self.left), to_numpy(self.right))

    def blocks(self, size: int) -> Iterator[Block]:
        yield Block(np.zeros(1, dtype=int), (), self.shots)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        _, branches, height, width = self.shape
        by_register = counts.reshape(1, branches, *(2**size for size in self.registers))
        return by_register[:, :, 0, :height, :width]

    def law(self) -> Tensor:
        """The chances of the outcomes that are kept."""
        return self._amplitudes().square().reshape(1, -1)

    def draw(self, draws: Draws) -> Tensor:
        return draws.multinomial(self.shots, self.law(), complete=False).view(self.shape)

    def advice(self, max_wires: int) -> str:
        return "Use product='classical', smaller images, or backend='emulator'."

    def _amplitudes(self) -> Tensor:
        return self.left.T @ self.right / _weights(self.left, self.right).sum()


class ProductSigns(ProductState):
    """:func:`product_signs`, given the frequencies and the success rate of the first stage."""

    branch_wires = 1

    def __init__(
        self, left: Tensor, right: Tensor, shots: int, frequencies: Tensor, rate: float
    ) -> None:
        super().__init__(left, right, shots)
        self._frequencies, self._rate = frequencies, rate

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        left, right, frequencies = map(to_numpy, (self.left, self.right, self._frequencies))
        return product_signs(left, right, frequencies, self._rate)

    def law(self) -> Tensor:
        product, reference = self._amplitudes(), (self._rate * self._frequencies).sqrt()
        branches = torch.stack([product + reference, product - reference])
        return branches.square().reshape(1, -1) / (2 + 2 * self._rate)


class ProductReadout(Tomography):
    """Algorithm 3 on the kept shots. At success rate s, keeping N shots takes about N/s."""

    def step(self, gradient: Gradient, copies: Copies) -> Step:
        """It is priced at the least that it can cost. Only the shots can tell the rest."""
        assert isinstance(gradient, ProductGradient)

        def rounds() -> Rounds[Tensor]:
            products = []
            for left, right in gradient.factors():
                product = yield from self._read_product(*_live_rows(left, right), copies)
                products.append(product.to(left.dtype))
            return gradient.combine(products)

        live = (_live_rows(left, right) for left, right in gradient.factors())
        stages = [self._stages(left, right, copies) for left, right in live if len(left)]
        return Step(gradient.subroutine, list(chain(*stages)), rounds())

    def _stages(self, left: Tensor, right: Tensor, copies: Copies) -> list[Circuit]:
        """Both circuits, to be priced. A price needs only shapes, so no data is kept."""
        left, right = (factor.new_ones(1, 1).expand(factor.shape) for factor in (left, right))
        shots = copies(left.shape[1] * right.shape[1])
        even = left.new_ones(1, 1).expand(left.shape[1], right.shape[1])
        return [ProductSigns(left, right, shots, even, 1.0), ProductState(left, right, shots)]

    def _read_product(self, left: Tensor, right: Tensor, copies: Copies) -> Rounds[Tensor]:
        zero = left.new_zeros(left.shape[1], right.shape[1])
        if not len(left):
            return zero
        wanted = copies(zero.numel())
        (counts,), rate = yield from _collect(partial(ProductState, left, right), wanted, 1.0)
        if rate == 0:
            return zero
        frequencies = counts / counts.sum()
        sign_stage = partial(ProductSigns, left, right, frequencies=frequencies, rate=rate)
        (plus, minus), _ = yield from _collect(sign_stage, wanted, 2 * rate / (1 + rate))
        signs = verdicts(plus, minus, (plus + minus).sum() * frequencies, self.sign_rule)
        return _weights(left, right).sum() * (rate * frequencies).sqrt() * without_ties(signs)


def _collect(
    stage: Callable[[int], ProductState], wanted: int, rate: float
) -> Rounds[tuple[Tensor, float]]:
    """Take shots until ``wanted`` are kept. Give their counts and the success rate."""
    most = wanted * MOST_SHOTS_PER_COPY
    counts, kept, taken = torch.zeros(()), 0, 0
    while kept < wanted and taken < most:
        # Aim three deviations high, so that one more job usually suffices.
        missing = wanted - kept + 3 * math.sqrt((wanted - kept) * (1 - rate))
        circuit = stage(min(math.ceil(missing / rate), most - taken))
        circuit.is_repeat = taken > 0
        (tallies,) = yield [circuit]
        counts = counts + tallies[0]
        kept, taken = int(counts.sum()), taken + circuit.shots
        rate = max(kept, 1) / taken
    return counts, kept / taken


def _weights(left: Tensor, right: Tensor) -> Tensor:
    return left.norm(dim=1) * right.norm(dim=1)


def _live_rows(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The factors in float64, without the rows that add nothing to the product."""
    left, right = left.double(), right.double()
    live = _weights(left, right) > 0
    return left[live], right[live]
