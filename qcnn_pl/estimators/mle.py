"""Amplitude estimation without a phase register, by maximum likelihood (Suzuki et al., 2020)."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.precision import hadamard_shots
from qcnn_pl.estimators.base import Estimator, Precision
from qcnn_pl.estimators.hadamard import HadamardTest

_LIKELIHOODS_AT_ONCE = 2**20
#: Grid points in one period of the fringes of the deepest circuit so far.
_POINTS_PER_FRINGE = 64
#: The first grid covers every angle, for this many circuits. Later grids cover a few fringes.
_CIRCUITS_IN_FIRST_GRID = 8
_FRINGES_IN_LATER_GRIDS = 8


class Schedule(NamedTuple):
    """The Grover powers to run, and the shots at each."""

    powers: tuple[int, ...]
    shots: int

    @property
    def queries(self) -> int:
        return self.shots * sum(2 * power + 1 for power in self.powers)


@lru_cache
def schedule(epsilon: float, failure_probability: float) -> Schedule:
    """The cheapest schedule of powers 0, 1, 2, 4, … that reaches ε.

    A shot at power k carries the information of (2k + 1)² Hadamard shots. But where the deepest
    circuit's fringe turns, it cannot tell θ from its mirror image, and the shallower ones must.
    Both constants come from measuring the worst such angle: eight times Hoeffding's information,
    and a floor on the shots. Powers 0 and 1 alone never do better than power 0.
    """
    plain_shots = hadamard_shots(epsilon, failure_probability)
    floor = math.ceil(12 * math.log(2 / failure_probability))
    schedules = [Schedule((0,), plain_shots)]
    powers: tuple[int, ...] = (0, 1)
    while schedules[-1].shots > floor:
        powers = (*powers, 2 * powers[-1])
        information = sum((2 * power + 1) ** 2 for power in powers)
        schedules.append(Schedule(powers, max(floor, math.ceil(8 * plain_shots / information))))
    return min(schedules, key=lambda schedule: schedule.queries)


class MaximumLikelihood(Estimator):
    """Finds the θ, with P = sin²θ, that best explains how often each power's test read 0."""

    name = "mle"
    takes_shots = False

    def circuits(self, pairs: Pairs, precision: Precision) -> list[HadamardTest]:
        powers, shots = schedule(*precision.bound)
        return [HadamardTest(pairs, shots, power) for power in powers]

    def decode(self, circuits: Sequence[HadamardTest], counts: Sequence[Tensor]) -> Tensor:
        zeros = torch.stack([tally.flatten() for tally in counts], dim=1)
        # Mitigation may overshoot, and a likelihood needs counts that shots could give.
        zeros = zeros.clamp(0, int(circuits[0].shots))
        outcomes = torch.stack([zeros, circuits[0].shots - zeros], dim=2)
        frequencies = zeros.new_tensor([2 * circuit.power + 1 for circuit in circuits])
        angles = _best_of_all_angles(outcomes, frequencies)
        # A grid over all angles would grow as 1/ε, so each deeper circuit refines the last answer.
        for depth in range(_CIRCUITS_IN_FIRST_GRID + 1, len(circuits) + 1):
            points = _FRINGES_IN_LATER_GRIDS * _POINTS_PER_FRINGE + 1
            reach = _FRINGES_IN_LATER_GRIDS / 2 * math.pi / float(frequencies[depth - 1])
            angles = _best_nearby(angles, reach, points, outcomes[:, :depth], frequencies[:depth])
        spacing = math.pi / float(frequencies[-1]) / _POINTS_PER_FRINGE
        angles = _best_nearby(angles, spacing, 9, outcomes, frequencies)
        return -torch.cos(2 * angles).view_as(counts[0])


def _log_chances(angles: Tensor, frequencies: Tensor) -> Tensor:
    """ln Pr(0) and ln Pr(1) for each circuit, along a new last axis."""
    phases = angles[..., None] * frequencies
    amplitudes = torch.stack([phases.sin(), phases.cos()], dim=-1).flatten(-2)
    return amplitudes.square().clamp(min=1e-300).log()


def _best_of_all_angles(outcomes: Tensor, frequencies: Tensor) -> Tensor:
    frequencies = frequencies[:_CIRCUITS_IN_FIRST_GRID]
    points = _POINTS_PER_FRINGE * int(frequencies[-1]) // 2 + 1
    grid = torch.linspace(0, math.pi / 2, points, dtype=outcomes.dtype, device=outcomes.device)
    table = _log_chances(grid, frequencies).T
    chunks = outcomes[:, : len(frequencies)].flatten(1).split(_LIKELIHOODS_AT_ONCE // points)
    return torch.cat([grid[(chunk @ table).argmax(dim=1)] for chunk in chunks])


def _best_nearby(
    angles: Tensor, reach: float, points: int, outcomes: Tensor, frequencies: Tensor
) -> Tensor:
    offsets = torch.linspace(-reach, reach, points, dtype=angles.dtype, device=angles.device)
    size = _LIKELIHOODS_AT_ONCE // (points * len(frequencies))
    best = []
    for centres, seen in zip(angles.split(size), outcomes.flatten(1).split(size), strict=True):
        grid = (centres[:, None] + offsets).clamp(0, math.pi / 2)
        likelihoods = _log_chances(grid, frequencies) @ seen[:, :, None]
        best.append(grid.gather(1, likelihoods.argmax(dim=1))[:, 0])
    return torch.cat(best)
