"""Exact outcomes of phase estimation, compiled.

With its peak at φ, outcome y has probability sin²(πφ) / π²(y − φ)², summed over all integers
that equal y modulo T. The two outcomes beside the peak hold at least 8/π² of that.
"""

import math

import numpy as np

from qcnn_pl.backends.emulator.uniforms import LANES, compiled, inlined, uniform

# The rows of the scratch block: two probabilities, and two tallies of copies.
_AT_FLOOR, _BESIDE, _LOWS, _NEAR = range(0, 4 * LANES, LANES)
#: sin(πx)/(πx) as a series in x², highest power first. It reaches float64's precision on [0, ½].
_SINC_SERIES = tuple((-(math.pi**2)) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@compiled
def median_outcomes(state: np.ndarray, peaks: np.ndarray, size: int, copies: int) -> np.ndarray:
    """The median of min(y, T − y) over the copies, for each peak in [0, T/2]."""
    medians = np.empty(len(peaks), np.int64)
    block, split = np.empty(4 * LANES), np.empty(LANES, np.int64)
    outcomes = np.empty(copies, np.int64)
    middle = copies // 2
    for start in range(0, len(peaks), LANES):
        some = peaks[start : start + LANES]
        _tally_copies(state, some, copies, block)
        undecided = 0
        for lane in range(len(some)):
            lows, highs = block[_LOWS + lane], block[_NEAR + lane] - block[_LOWS + lane]
            medians[start + lane] = int(some[lane]) + (highs > lows)
            # With a majority on one outcome, the other copies cannot move the median.
            split[undecided] = lane
            undecided += max(lows, highs) <= middle
        for j in range(undecided):
            lane = split[j]
            floor = int(some[lane])
            lows, near = int(block[_LOWS + lane]), int(block[_NEAR + lane])
            for copy in range(copies):
                outcome = floor + (copy >= lows)
                if copy >= near:
                    outcome = (floor + _far_offset(state, lane, some[lane] - floor)) & (size - 1)
                _insert(outcomes, copy, min(outcome, size - outcome))
            medians[start + lane] = outcomes[middle]
    return medians


@compiled
def _tally_copies(state: np.ndarray, peaks: np.ndarray, copies: int, block: np.ndarray) -> None:
    """Count the copies that land just below the peak, and those on either side of it."""
    for lane in range(len(peaks)):
        fraction = peaks[lane] - np.floor(peaks[lane])
        gap = min(fraction, 1 - fraction)
        sinc = 0.0
        for coefficient in _SINC_SERIES:
            sinc = sinc * gap * gap + coefficient
        nearer, farther = sinc**2, (sinc * gap / (1 - gap)) ** 2
        block[_AT_FLOOR + lane] = nearer if fraction <= 0.5 else farther
        block[_BESIDE + lane] = nearer + farther
        block[_LOWS + lane] = block[_NEAR + lane] = 0.0
    for _ in range(copies):
        for lane in range(len(peaks)):
            draw = uniform(state, lane)
            block[_LOWS + lane] += 1.0 if draw < block[_AT_FLOOR + lane] else 0.0
            block[_NEAR + lane] += 1.0 if draw < block[_BESIDE + lane] else 0.0


@inlined
def _far_offset(state: np.ndarray, lane: int, fraction: float) -> int:
    """An integer k other than 0 and 1, with probability ∝ 1/(k − fraction)²."""
    while True:
        # ⌊1/U⌋ is n with probability 1/(n(n + 1)), which is within a factor 2 of the target.
        n = np.floor(1 / uniform(state, lane))
        side = uniform(state, lane)
        above = side < 0.5
        distance = n + 1 - fraction if above else n + fraction
        if (side if above else side - 0.5) * 4 * distance**2 < n * (n + 1):
            return int(n) + 1 if above else -int(n)


@inlined
def _insert(ordered: np.ndarray, length: int, value: int) -> None:
    while length > 0 and ordered[length - 1] > value:
        ordered[length] = ordered[length - 1]
        length -= 1
    ordered[length] = value
