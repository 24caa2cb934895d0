"""Exact random variates, one at a time, for use inside compiled loops.

NumPy's generator costs several times as much in such a loop: its binomial repeats a long set-up
whenever the chance changes, and its uniforms cannot be inlined.
"""

import math

import numba
import numpy as np

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")
inlined = numba.njit(cache=True, inline="always", error_model="numpy")

_STIRLING_REMAINDERS = np.array(
    [
        math.lgamma(k + 1) - ((k + 0.5) * math.log(k + 1) - (k + 1) + 0.5 * math.log(2 * math.pi))
        for k in range(32)
    ]
)


@inlined
def uniform(state: np.ndarray) -> float:
    """A number in (0, 1), from the four words of xoshiro256+ (Blackman and Vigna, 2021)."""
    a, b, c, d = state[0], state[1], state[2], state[3]
    top_bits = np.int64((a + d) >> np.uint64(12))
    c ^= a
    d ^= b
    state[0] = a ^ d
    state[1] = b ^ c
    state[2] = c ^ (b << np.uint64(17))
    state[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return (top_bits + 0.5) * 2.0**-52


@inlined
def binomial(state: np.ndarray, trials: float, chance: float) -> float:
    """A binomial variate, in a time that does not grow with the trials."""
    rare = min(chance, 1 - chance)
    if not (rare > 0 and trials > 0):
        successes = 0.0
    elif trials * rare < 10:
        successes = _by_inversion(state, trials, rare)
    else:
        successes = _by_rejection(state, trials, rare)
    return trials - successes if chance > 0.5 else successes


@inlined
def _by_inversion(state: np.ndarray, trials: float, chance: float) -> float:
    left = uniform(state)
    # (1 − p)ⁿ ≥ 1 − np, so most small means need no exponential.
    if left < 1 - trials * chance:
        return 0.0
    odds = chance / (1 - chance)
    mass = math.exp(trials * math.log1p(-chance))
    successes = 0.0
    while left > mass > 0 and successes < trials:
        left -= mass
        successes += 1
        mass *= odds * (trials - successes + 1) / successes
    return successes


@inlined
def _by_rejection(state: np.ndarray, trials: float, chance: float) -> float:
    """Transformed rejection with a squeeze: BTRS of Hörmann (1993), with his constants."""
    deviation = math.sqrt(trials * chance * (1 - chance))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    while True:
        u, v = uniform(state) - 0.5, uniform(state)
        margin = 0.5 - abs(u)
        k = np.floor((2 * a / margin + b) * u + trials * chance + 0.5)
        if margin >= 0.07 and v * b <= 0.92 * b - 4.2:
            return k
        height = v * (2.83 + 5.1 / b) * deviation / (a / margin**2 + b)
        if 0 <= k <= trials and _is_under_mass(height, k, trials, chance):
            return k


@compiled
def _is_under_mass(height: float, k: float, trials: float, chance: float) -> bool:
    """Whether ``height`` is below the mass at k, as a share of the mass at the mode."""
    mode = np.floor((trials + 1) * chance)
    level, distance, variance = math.log(height), abs(k - mode), trials * chance * (1 - chance)
    # Kachitvichyanukul and Schmeiser's bounds around the normal curve settle nearly every case.
    if 15 < distance < variance / 2 - 1:
        normal = -distance * distance / (2 * variance)
        slack = distance / variance * (((distance / 3 + 0.625) * distance + 1 / 6) / variance + 0.5)
        if abs(level - normal) > slack:
            return level < normal
    step = k - mode
    return level <= (
        step * math.log(chance * (trials - k + 1) / ((1 - chance) * (k + 1)))
        - (mode + 0.5) * math.log1p(step / (mode + 1))
        - (trials - mode + 0.5) * math.log1p(-step / (trials - mode + 1))
        + _stirling_remainder(mode)
        + _stirling_remainder(trials - mode)
        - _stirling_remainder(k)
        - _stirling_remainder(trials - k)
    )


@inlined
def _stirling_remainder(k: float) -> float:
    if k < len(_STIRLING_REMAINDERS):
        return _STIRLING_REMAINDERS[int(k)]
    inverse = 1 / (k + 1)
    return (1 / 12 - (1 / 360 - inverse**2 / 1260) * inverse**2) * inverse


@inlined
def phase_tail(state: np.ndarray, fraction: float) -> int:
    """An integer k other than 0 and 1, with probability ∝ 1/(k − fraction)²."""
    while True:
        # ⌊1/U⌋ is n with probability 1/(n(n + 1)), which is within a factor 2 of the target.
        n = np.floor(1 / uniform(state))
        side = uniform(state)
        above = side < 0.5
        distance = n + 1 - fraction if above else n + fraction
        if (side if above else side - 0.5) * 4 * distance**2 < n * (n + 1):
            return int(n) + 1 if above else -int(n)
