"""The emulator's samplers as compiled loops, for tensors on the CPU.

The methods are those of :class:`TorchDraws`, and draw from the same laws.
"""

import math

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.backends.emulator.variates import binomial, compiled, phase_tail, uniform


class CompiledDraws:
    def __init__(self, rng: np.random.Generator) -> None:
        self._state = rng.integers(1, 2**64, size=4, dtype=np.uint64)

    def binomial(self, shots: int | Tensor, chances: Tensor) -> Tensor:
        trials = _array(torch.as_tensor(shots).double()).reshape(-1)
        counts = _binomials(self._state, trials, _array(chances).reshape(-1))
        return torch.from_numpy(counts).view(chances.shape)

    def multinomial(self, shots: int, chances: Tensor, complete: bool) -> Tensor:
        return torch.from_numpy(_multinomials(self._state, float(shots), _array(chances), complete))

    def seen(self, values: Tensor, draws: int) -> Tensor:
        if draws > 2 * values.shape[1]:
            return self.multinomial(draws, values.double(), complete=True) > 0
        return torch.from_numpy(_seen(self._state, _array(values), draws))

    def median_outcomes(self, peaks: Tensor, bits: int, copies: int) -> Tensor:
        weights = (peaks * math.pi).sin_().div_(math.pi).square_()
        flat = (_array(tensor).reshape(-1) for tensor in (peaks, weights))
        return torch.from_numpy(_median_outcomes(self._state, *flat, 2**bits, copies)).view_as(peaks)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


@compiled
def _binomials(state: np.ndarray, trials: np.ndarray, chances: np.ndarray) -> np.ndarray:
    counts = np.empty_like(chances)
    stride = 1 if len(trials) > 1 else 0
    for i in range(len(chances)):
        counts[i] = binomial(state, trials[i * stride], chances[i])
    return counts


@compiled
def _multinomials(
    state: np.ndarray, shots: float, chances: np.ndarray, complete: bool
) -> np.ndarray:
    """Each count is binomial, given the counts before it."""
    rows, size = chances.shape
    counts = np.zeros((rows, size))
    places, shares = np.empty(size, np.int64), np.empty(size)
    for row in range(rows):
        live = 0
        for i in range(size):
            places[live] = i
            live += chances[row, i] > 0
        # Summed from the end, the mass that remains loses nothing to cancellation.
        remaining = 0.0 if complete else max(0.0, 1 - chances[row].sum())
        for j in range(live - 1, -1, -1):
            remaining += chances[row, places[j]]
            shares[j] = chances[row, places[j]] / remaining
        left = shots
        for j in range(live):
            count = binomial(state, left, shares[j])
            counts[row, places[j]] = count
            left -= count
    return counts


@compiled
def _seen(state: np.ndarray, values: np.ndarray, draws: int) -> np.ndarray:
    """Invert each row's distribution function, starting every search from a guide table."""
    rows, size = values.shape
    seen = np.zeros((rows, size), np.bool_)
    places, edges = np.empty(size, np.int64), np.empty(size)
    guide = np.empty(2 * size + 2, np.int32)
    for row in range(rows):
        live, total = 0, 0.0
        for i in range(size):
            total += values[row, i]
            places[live], edges[live] = i, total
            live += values[row, i] > 0
        if live == 0:
            continue
        cells = 2 * live
        guide[: cells + 2] = 0
        for j in range(live):
            edges[j] = edges[j] / total * cells
            guide[int(edges[j]) + 1] = j + 1
        for cell in range(cells):
            guide[cell + 1] = max(guide[cell + 1], guide[cell])
        for _ in range(draws):
            target = uniform(state) * cells
            j = guide[int(target)]
            j += edges[j] < target
            while edges[j] < target:
                j += 1
            seen[row, places[j]] = True
    return seen


@compiled
def _median_outcomes(
    state: np.ndarray, peaks: np.ndarray, weights: np.ndarray, size: int, copies: int
) -> np.ndarray:
    """Phase estimation's law is sin²(πφ) / π²(y − φ)² over all integers y, wrapped modulo T.

    The two outcomes beside the peak φ hold over 8/π² of it, and usually hold the median too.
    """
    medians = np.empty(len(peaks), np.int64)
    strays = np.empty(copies, np.int64)
    middle = copies // 2
    for i in range(len(peaks)):
        floor = int(peaks[i])
        fraction = peaks[i] - floor
        if min(fraction, 1 - fraction) < 1e-9:
            medians[i] = floor + (fraction > 0.5)
            continue
        at_floor = weights[i] / fraction**2
        beside = at_floor + weights[i] / (1 - fraction) ** 2
        lows, highs = 0, 0
        for _ in range(copies):
            u = uniform(state)
            lows += u < at_floor
            highs += (u >= at_floor) & (u < beside)
        # With a majority on one outcome, the other copies cannot move the median.
        if max(lows, highs) > middle:
            medians[i] = floor + (highs > lows)
            continue
        strays[:lows] = floor
        strays[lows : lows + highs] = floor + 1
        for j in range(lows + highs, copies):
            outcome = (floor + phase_tail(state, fraction)) & (size - 1)
            outcome = min(outcome, size - outcome)
            place = j
            while place > 0 and strays[place - 1] > outcome:
                strays[place] = strays[place - 1]
                place -= 1
            strays[place] = outcome
        medians[i] = strays[middle]
    return medians
