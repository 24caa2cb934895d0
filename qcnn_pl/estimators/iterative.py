"""Adaptive amplitude estimation: each pair's counts so far choose its next Grover power.

With cos = cos φ, the test after k Grover iterations makes m = 2k + 1 queries and reads 0 with
probability (1 + cos mφ)/2. A deep test is sharp, but many angles fit it. So, as in iterative
estimation (Grinko et al., arXiv:1912.05559), the depth doubles from round to round, and is chosen
to tell apart the angles that still fit. In place of a confidence interval, each pair keeps the
posterior of φ, so no count is thrown away. It stops once that lies within 2ε.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.core.circuit import Circuit, Rounds
from qcnn_pl.core.operands import Pairs
from qcnn_pl.estimators.base import Estimator, PairCircuit, Precision
from qcnn_pl.estimators.hadamard import HadamardTest

# The constants come from measuring the worst cosines, which lie near 0.
#: The deepest test makes this many queries, divided by ε.
_TOP_DEPTH = 0.45
#: The depths that a round offers, and the most rounds that are run at the top.
_DEPTHS_IN_A_ROUND, _TOP_ROUNDS = 5, 9
#: A shallow round is cheap and its mistakes are large, so it takes more shots.
_EXTRA_SHOTS = (0, 5, 10, 15, 20)
#: Cells of the grid of angles: for each query of the deepest test so far, and the most kept.
_CELLS_PER_QUERY, _CELLS = 14, 40
#: A posterior's risk is a mean over all cosines. To keep Δ at each one, it must be well below Δ.
_SHARE_OF_RISK = 0.15
_HISTORIES_AT_ONCE = 2048


class AmplifiedTest(HadamardTest):
    """A test whose counts are weighed by its own law, so nothing may stand in for them."""

    on_vectors = PairCircuit.on_vectors  # A layer's QNode gives the chances of both outcomes.

    def expected(self) -> Tensor:
        # Corrected counts look more certain than they are, so a pair would stop too early.
        raise self.lacks("expected tally")

    def unary(self) -> Circuit:
        raise self.lacks("unary form")


class Round(NamedTuple):
    """The depths that a pair may choose among, in rising order, and its shots.

    ``cell`` is the spacing of the grid of angles on which the counts are then weighed.
    """

    depths: list[int]
    shots: int
    cell: float


def schedule(epsilon: float, failure_probability: float) -> list[Round]:
    """Every round that a pair could need. The first is the plain Hadamard test."""
    top = _TOP_DEPTH / epsilon
    doublings = max(0, math.floor(math.log2(top / 1.5)))
    first_cell = math.pi / math.ceil(_CELLS_PER_QUERY * max(2, top / 2**doublings))
    shots = math.ceil(2 * math.log(2 / failure_probability))
    rounds = []
    for index in range(doublings + _TOP_ROUNDS):
        level = min(index, doublings)
        below_top = doublings - level
        # Two angles can look alike at all of a round's depths, so no round repeats another's.
        shift = index * (math.sqrt(5) - 1) / 2 % 1
        halvings = below_top + (np.arange(_DEPTHS_IN_A_ROUND) + shift) / _DEPTHS_IN_A_ROUND
        depths = sorted({2 * int(depth / 2) + 1 for depth in top / 2**halvings}) if index else [1]
        if 1 < depths[-1] < 2 * _DEPTHS_IN_A_ROUND:
            # Fewer depths than these may all confuse an angle with its mirror image.
            depths = list(range(1, max(depths[-1], 5) + 1, 2))
        extra = _EXTRA_SHOTS[min(below_top, len(_EXTRA_SHOTS) - 1)]
        rounds.append(Round(depths, shots + extra, first_cell / 2**level))
    return rounds


class Iterative(Estimator):
    """Its queries grow as 1/ε. What it states is the cost of never stopping early."""

    name = "iterative"
    takes_shots = False
    adaptive = True

    def circuits(self, pairs: Pairs, precision: Precision) -> list[AmplifiedTest]:
        # A backend may charge for each circuit, as calibration does. So the shallower circuits of
        # a round are stated too, each with one shot on one pair.
        one = pairs.at(pairs.live.flatten().nonzero()[:1, 0])
        bound = []
        for depths, shots, _ in schedule(*precision.bound):
            bound += [AmplifiedTest(one, 1, depth // 2) for depth in depths[:-1]]
            bound.append(AmplifiedTest(pairs, shots, depths[-1] // 2))
        return bound

    def rounds(
        self, pairs: Pairs, precision: Precision, circuits: Sequence[AmplifiedTest]
    ) -> Rounds[Tensor]:
        rounds = schedule(*precision.bound)
        cosines = torch.zeros(pairs.shape, dtype=torch.float64, device=pairs.live.device)
        places = pairs.live.flatten().nonzero()[:, 0]  # Those of the pairs that are not settled.
        # Single precision is several times faster, and resolves all but the finest grids.
        dtype = torch.float32 if rounds[-1].cell > 1e-4 else torch.float64
        cells = torch.arange(round(math.pi / rounds[0].cell), dtype=dtype, device=places.device)
        # Each different history that pairs have seen is a row of three tables: the cells that are
        # still plausible, the depth of each round so far, and how often that round read 0.
        angles = (cells[None] + 0.5) * rounds[0].cell
        depths = zeros = angles[:, :0]
        history, depth = torch.zeros_like(places), places.new_ones(1)

        for this, following in pairwise([*rounds, rounds[-1]]):
            if not len(places):
                break
            found = yield from _measure(pairs.at(places), depth[history], this)
            seen, history = (history * (this.shots + 1) + found).unique(return_inverse=True)
            parent, found = seen // (this.shots + 1), seen % (this.shots + 1)
            angles = angles[parent]
            depths = torch.column_stack([depths[parent], depth[parent]])
            zeros = torch.column_stack([zeros[parent], found])
            verdicts = []
            for start in range(0, len(seen), _HISTORIES_AT_ONCE):
                some = slice(start, start + _HISTORIES_AT_ONCE)
                chances = _posterior(angles[some], depths[some], zeros[some], rounds)
                verdicts.append(_judge(angles[some], chances, precision, this, following))
            cosine, is_settled, depth, angles = map(torch.cat, zip(*verdicts, strict=True))

            cosines.view(-1)[places] = cosine.double()[history]
            goes_on = ~is_settled[history]
            places, history = places[goes_on], history[goes_on]
        return cosines


def _measure(pairs: Pairs, depths: Tensor, this: Round) -> Rounds[Tensor]:
    """One round, with a circuit for each depth that was chosen. It gives each pair's zeros."""
    groups = {depth: chosen for depth in this.depths if (chosen := depths == depth).any()}
    counts = yield [
        AmplifiedTest(pairs.select(chosen.view(pairs.shape)), this.shots, depth // 2)
        for depth, chosen in groups.items()
    ]
    zeros = torch.zeros_like(depths)
    for chosen, tally in zip(groups.values(), counts, strict=True):
        # Extrapolated counts need not be whole.
        zeros.masked_scatter_(chosen, tally.round().long())
    return zeros


def _posterior(angles: Tensor, depths: Tensor, zeros: Tensor, rounds: Sequence[Round]) -> Tensor:
    """For each history, the chance of each cell, from an even prior on the angle."""
    likelihoods = torch.zeros_like(angles)
    for depth, found, played in zip(depths.T, zeros.T, rounds, strict=False):
        # A noisy device can give what the law forbids, so no chance is quite 0.
        signal = torch.cos(depth[:, None] * angles).mul_(1 - 1e-6)
        likelihoods.addcmul_(found[:, None], (1 + signal).log_())
        likelihoods.addcmul_(played.shots - found[:, None], (1 - signal).log_())
    return likelihoods.softmax(dim=1)


def _judge(
    angles: Tensor, chances: Tensor, precision: Precision, this: Round, following: Round
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each history: its estimate, whether that will do, and else the next depth and grid."""
    epsilon, failure_probability = precision.bound
    cosines = angles.cos()
    mean = (chances * cosines).sum(dim=1)
    errors = (cosines - mean[:, None]).abs_()
    risk = (chances * (errors + this.cell / 2 > 2 * epsilon)).sum(dim=1)
    # A distant angle that is merely unlikely would spoil the mean squared error.
    harms = chances * errors.square_()
    is_settled = (risk <= _SHARE_OF_RISK * failure_probability) & (harms.sum(dim=1) <= epsilon**2)

    # The best depth is the one at which the most harmful angles would stand out from the rest.
    depths = angles.new_tensor(following.depths)
    signals = (depths[:, None] * angles[:, None]).cos_()
    contrasts = signals.sub_(signals @ chances[..., None]).square_()
    depth = depths[(contrasts @ harms[..., None])[..., 0].argmax(dim=1)].long()

    if following.cell < this.cell:
        kept = angles.gather(1, chances.topk(_CELLS // 2, sorted=False).indices)
        angles = torch.cat([kept - following.cell / 2, kept + following.cell / 2], dim=1)
    return mean, is_settled, depth, angles
