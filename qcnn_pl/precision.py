"""From the precision asked for (ε, Δ, σ, η, δ) to shots, bits and repetitions."""

import math
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from scipy.special import bdtr

#: Chance that one run of amplitude estimation lands within its bound (Brassard et al., 2002).
_AMPLITUDE_SUCCESS = 8 / math.pi**2
#: Chance that the mean of one group of ℓ2 samples lands within its bound.
_L2_GROUP_SUCCESS = 7 / 8


class MleSchedule(NamedTuple):
    """The Grover powers to run, and the shots at each."""

    powers: tuple[int, ...]
    shots: int

    @property
    def queries(self) -> int:
        return self.shots * sum(2 * power + 1 for power in self.powers)


def register_size(dimension: int) -> int:
    """Qubits that hold a vector of this dimension."""
    return max(1, (int(dimension) - 1).bit_length())


def hadamard_shots(epsilon: float, failure_probability: float) -> int:
    """⌈ln(2/Δ) / 2ε²⌉, by Hoeffding's inequality."""
    return math.ceil(math.log(2 / failure_probability) / (2 * epsilon**2))


def hadamard_error(shots: int, failure_probability: float) -> float:
    """The ε that this many shots reach."""
    return math.sqrt(math.log(2 / failure_probability) / (2 * shots))


def amplitude_error(bits: int) -> float:
    """π/T + (π/T)² with T = 2^bits: the worst error of a successful amplitude estimate."""
    step = math.pi / 2**bits
    return step + step**2


def phase_bits(epsilon: float) -> int:
    """The smallest phase register whose error is within ε."""
    return next(bits for bits in count(2) if amplitude_error(bits) <= epsilon)


def amplitude_queries(bits: int) -> int:
    """Loads of the operands in one run: one to start, and two in each Grover iteration."""
    return 1 + 2 * (2**bits - 1)


@lru_cache
def median_copies(failure_probability: float, success: float = _AMPLITUDE_SUCCESS) -> int:
    """The smallest odd number of runs whose median fails at most this often."""
    return next(n for n in count(1, 2) if bdtr(n // 2, n, success) <= failure_probability)


@lru_cache
def mle_schedule(epsilon: float, failure_probability: float) -> MleSchedule:
    """The cheapest schedule of powers 0, 1, 2, 4, … that reaches ε.

    A shot at power k carries the information of (2k + 1)² Hadamard shots. But where the deepest
    circuit's fringe turns, it cannot tell θ from its mirror image, and the shallower ones must.
    Both constants come from measuring the worst such angle: eight times Hoeffding's information,
    and a floor on the shots. Powers 0 and 1 alone never do better than power 0.
    """
    plain_shots = hadamard_shots(epsilon, failure_probability)
    floor = math.ceil(12 * math.log(2 / failure_probability))
    schedules = [MleSchedule((0,), plain_shots)]
    powers: tuple[int, ...] = (0, 1)
    while schedules[-1].shots > floor:
        powers = (*powers, 2 * powers[-1])
        information = sum((2 * power + 1) ** 2 for power in powers)
        schedules.append(MleSchedule(powers, max(floor, math.ceil(8 * plain_shots / information))))
    return min(schedules, key=lambda schedule: schedule.queries)


def l2_samples(epsilon: float, failure_probability: float) -> tuple[int, int]:
    """Groups, and samples in each, for a median of means within 2ε of the cosine.

    One sample has variance at most 1, so Chebyshev's inequality sizes a group.
    """
    size = math.ceil(1 / ((1 - _L2_GROUP_SUCCESS) * (2 * epsilon) ** 2))
    return median_copies(failure_probability, _L2_GROUP_SUCCESS), size


def sigma_draws(sigma: float, pixels: int) -> int:
    """⌈σ·n⌉ draws for n pixels."""
    return _ceil(sigma * pixels)


def eta_draws(eta: float) -> int:
    """⌈1/η²⌉ draws."""
    return _ceil(1 / eta**2)


def tomography_shots(dimension: int, delta: float) -> int:
    """N = ⌈36 ln d / δ²⌉ for each stage of Algorithm 3. A lone number still needs its sign."""
    return math.ceil(36 * math.log(max(dimension, 2)) / delta**2)


def _ceil(value: float) -> int:
    """Round up, except for rounding error: 0.07 × 100 is 7 draws, not 8."""
    nearest = round(value)
    return nearest if math.isclose(value, nearest, rel_tol=1e-14) else math.ceil(value)
