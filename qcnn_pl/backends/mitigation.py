"""Undo a backend's noise: fit its response on known pairs, and invert it."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.profile import Profile
from qcnn_pl.circuits.vectors import unit
from qcnn_pl.core.circuit import Circuit
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.errors import QcnnError
from qcnn_pl.core.operands import MatrixPairs, Pairs, SeparatePairs

#: A gain within this many standard errors of 0 could be no signal at all.
_FEWEST_STANDARD_ERRORS = 5
#: Twirled copies go into one circuit only up to about this many pairs, to bound memory.
_PAIRS_AT_ONCE = 2**19
#: Ridge penalties, as multiples of the known tallies' squares. The largest means no mixing at all.
_PENALTIES = np.logspace(-6, 3, 19)


class Line(NamedTuple):
    """measured = gain · expected + offset, with one offset for each column."""

    gain: float
    offset: np.ndarray
    #: The deviation of the points from the line, shot noise included.
    residual: float
    gain_error: float

    @classmethod
    def fitted(cls, expected: np.ndarray, measured: np.ndarray) -> "Line":
        """The least-squares line through points that lie along the first axis."""
        x, y = expected - expected.mean(axis=0), measured - measured.mean(axis=0)
        gain = float((x * y).sum() / (x * x).sum())
        residual = float(np.sqrt(((y - gain * x) ** 2).mean() * len(x) / (len(x) - 2)))
        offset = measured.mean(axis=0) - gain * expected.mean(axis=0)
        return cls(gain, offset, residual, residual / float(np.linalg.norm(x)))

    def undone(self, measured: Tensor) -> Tensor:
        return (measured - measured.new_tensor(self.offset)) / self.gain

    @property
    def has_signal(self) -> bool:
        return self.gain > _FEWEST_STANDARD_ERRORS * self.gain_error


class Mitigated(Backend):
    """Wraps a backend, and corrects the tallies of each circuit that measures cosines.

    Every such circuit is first run on known pairs, in the same round. So the correction follows a
    device that drifts, and nothing is kept between calls. Sampling and the readout of a vector
    pass through as they are, and the ledger calls them uncorrected.
    """

    def __init__(self, inner: Backend, profile: Profile) -> None:
        self.inner, self._profile = inner, profile
        self.name = f"{inner.name} (mitigated)"
        self.emulated, self.paid = inner.emulated, inner.paid
        self.bills_seconds, self.tariff = inner.bills_seconds, inner.tariff
        self.sends_rounds = inner.sends_rounds
        self.max_wires, self.max_shots_per_call = inner.max_wires, inner.max_shots_per_call

    @property
    def account(self) -> str:
        return self.inner.account

    def price(self, circuit: Circuit) -> Cost:
        return sum(map(self.inner.price, self.parts(circuit)), Cost())

    def quote(self, circuits: Sequence[Circuit]) -> Quote:
        return self.inner.quote([part for circuit in circuits for part in self.parts(circuit)])

    def resumable(self, *operands: Tensor) -> AbstractContextManager[object]:
        return self.inner.resumable(*operands)

    def label(self, circuit: Circuit) -> str:
        return f"{self.inner.name} (uncorrected)" if circuit.pairs is None else self.name

    def qnode(self, circuit: Circuit, seed: int) -> qml.QNode:
        return self.inner.qnode(circuit, seed)

    def parts(self, circuit: Circuit, rng: np.random.Generator | None = None) -> list[Circuit]:
        """What the inner backend is given: the circuit alone, or known pairs and then its own."""
        if circuit.pairs is None or not circuit.rows:
            return [circuit]
        rng = rng or np.random.default_rng(0)
        known = self._on_known_pairs(circuit, circuit.pairs, rng)
        known.expected()  # A circuit that cannot be corrected is refused when it is priced.
        return [known, *self._twirled(circuit, circuit.pairs, rng)]

    def counts(self, circuit: Circuit, call: Call) -> Tensor:
        return self.run([circuit], call)[0]

    def run(self, circuits: Sequence[Circuit], call: Call) -> list[Tensor]:
        # Twirled copies take memory, so a round is held at once only where that saves jobs.
        if len(circuits) > 1 and not (self.sends_rounds or self.bills_seconds):
            return super().run(circuits, call)
        groups = [self.parts(circuit, call.rng) for circuit in circuits]
        for circuit, parts in zip(circuits, groups, strict=True):
            if len(parts) > 1:
                call.rebook(circuit, "calibration", self.inner.price(parts[0]))
                parts[0].subroutine = "calibration"
        found = iter(self.inner.run([part for parts in groups for part in parts], call))
        return [
            self._corrected(circuit, parts, [next(found) for _ in parts])
            for circuit, parts in zip(circuits, groups, strict=True)
        ]

    def _corrected(self, circuit: Circuit, parts: list[Circuit], tallies: list[Tensor]) -> Tensor:
        """The tallies that the circuit's own shots would have given without noise."""
        if len(parts) == 1:
            return tallies[0]
        known, line = parts[0], self._response(parts[0], tallies[0])
        by_copy = (*circuit.shape[:4], -1, *circuit.shape[4:])
        found, taken = tallies[1].new_zeros(2, *circuit.shape)
        for part, own in zip(parts[1:], tallies[1:], strict=True):
            shots = torch.as_tensor(_for_each_tally(part.shots, own)).to(own).expand_as(own)
            found += own.reshape(by_copy).sum(dim=4)
            taken += shots.reshape(by_copy).sum(dim=4)
        shares = line.undone(found / taken).nan_to_num_()
        if circuit.joins_kernels and circuit.pairs is not None:
            mixing = _mixing(known.expected(), line.undone(tallies[0] / known.shots))
            _unmix(shares, circuit.pairs.kernel_norms > 0, mixing.to(shares))
        # Counts of outcomes stay within their shots. Clipping any other tally would bias its mean.
        if shares.ndim > 4:
            shares.clamp_(0, 1)
        return shares * _for_each_tally(circuit.shots, shares)

    def _on_known_pairs(self, circuit: Circuit, pairs: Pairs, rng: np.random.Generator) -> Circuit:
        count, shots = self._profile.calibration_pairs, self._profile.calibration_shots
        if not circuit.joins_kernels:
            return circuit.on(KnownPairs(count, pairs.dimension, rng), shots)
        # The known tallies must span all the kernels, so short kernels come from several groups.
        live = pairs.kernel_norms > 0
        most = int(live.sum(dim=1).max())
        groups = (live.sum(dim=1) == most).nonzero()[: -(-2 * most // pairs.dimension), 0]
        kernels = pairs.kernels[groups][live[groups]].unflatten(0, (-1, most)).cpu().double()
        count = -(-max(count, 2 * most) // len(groups))
        targets = unit(kernels.numpy())[:, np.arange(count) % most]
        patches = torch.from_numpy(np.stack([_at_even_cosines(each, rng) for each in targets]))
        each = torch.full((1, len(groups), 1, count), shots, device="cpu")
        return circuit.on(MatrixPairs(patches, kernels), each)

    def _twirled(self, circuit: Circuit, pairs: Pairs, rng: np.random.Generator) -> list[Circuit]:
        """The same shots, shared among copies of each pair, so that their errors average away."""
        shots, copies = circuit.shots, self._profile.twirls
        if copies == 1 or (circuit.joins_kernels and not self._profile.pack):
            return [circuit]
        if not isinstance(shots, Tensor):
            copies = min(copies, shots)
        if circuit.joins_kernels:  # It cannot be twirled, but its copies meet different slots.
            return [circuit.on(pairs, (shots + turn) // copies) for turn in range(copies)]

        def shots_of(turns: Tensor) -> int | Tensor:
            if isinstance(shots, Tensor):
                return ((shots[..., None] + turns.to(shots)) // copies).view(1, 1, 1, -1)
            return -(-shots // copies)

        at_once = max(1, _PAIRS_AT_ONCE // math.prod(pairs.shape))
        if self.sends_rounds or self.bills_seconds:
            at_once = copies
        return [
            circuit.on(TwirledPairs(pairs, len(turns), rng), shots_of(turns))
            for turns in torch.arange(copies).split(at_once)
        ]

    def _response(self, known: Circuit, tallies: Tensor) -> Line:
        measured = tallies / _for_each_tally(known.shots, tallies)
        line = Line.fitted(known.expected().flatten(0, 3).numpy(), measured.flatten(0, 3).numpy())
        if not line.has_signal:
            raise QcnnError(
                f"On {self.inner.name}, noise leaves no signal in this circuit: its gain is "
                f"{line.gain:.3f} ± {line.gain_error:.3f}, so there is nothing to invert. Use "
                "smaller kernels, estimator='hadamard' or loading='unary'."
            )
        return line


def _mixing(expected: Tensor, measured: Tensor) -> Tensor:
    """How much of each kernel's tally shows up in each other's, as a flipped bit makes it.

    The penalty is cross-validated, so what the known patches do not show clearly is left out.
    """
    from sklearn.linear_model import RidgeCV

    x, y = (each.mT.flatten(0, 2).numpy() for each in (expected, measured))
    fit = RidgeCV(_PENALTIES * (x * x).sum() / x.shape[1], fit_intercept=False).fit(x, y - x)
    return torch.from_numpy(np.eye(x.shape[1]) + fit.coef_)


def _unmix(shares: Tensor, live: Tensor, mixing: Tensor) -> None:
    """Undo the mixing in place. A group's circuit holds only its kernels that are not zero."""
    counts = live.sum(dim=1, keepdim=True)
    for count in counts[counts > 0].unique().tolist():
        chosen = live & (counts == count)
        mixed = shares[:, chosen].unflatten(1, (-1, count))
        shares[:, chosen] = (mixing[:count, :count].pinverse() @ mixed).flatten(1, 2)


def _for_each_tally(shots: int | Tensor, tallies: Tensor) -> int | Tensor:
    """The shots of each pair, with an axis for the outcomes if the tallies have one."""
    if isinstance(shots, Tensor) and tallies.ndim > shots.ndim:
        return shots[..., None]
    return shots


class KnownPairs(SeparatePairs):
    """Random pairs of unit vectors whose cosines run evenly from −1 to 1."""

    def __init__(self, count: int, dimension: int, rng: np.random.Generator) -> None:
        super().__init__(torch.ones(count, dtype=torch.bool, device="cpu"), dimension)
        self.first = unit(rng.normal(size=(count, dimension)))
        self.second = _at_even_cosines(self.first, rng)

    def exact(self) -> Tensor:
        return torch.from_numpy(np.vecdot(self.first, self.second)).view(self.shape)

    def vectors(self, places: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self.first[places.numpy()], self.second[places.numpy()]


class TwirledPairs(SeparatePairs):
    """Each pair several times, with its entries shuffled and their signs flipped at random.

    Both vectors change alike, so the cosine stays. But each copy is loaded with other angles, so
    the part of a device's error that depends on the angles averages away. A pair's copies lie side
    by side.
    """

    def __init__(self, pairs: Pairs, copies: int, rng: np.random.Generator) -> None:
        super().__init__(pairs.live.flatten().repeat_interleave(copies), pairs.dimension)
        self._pairs, self._copies, self._rng = pairs, copies, rng

    def exact(self) -> Tensor:
        return self._pairs.cosines().repeat_interleave(self._copies).view(self.shape) * self.live

    def vectors(self, places: Tensor) -> tuple[np.ndarray, np.ndarray]:
        patches, kernels = self._pairs.vectors(places // self._copies)
        order = self._rng.random(patches.shape).argsort(axis=1)
        signs = self._rng.choice([-1.0, 1.0], patches.shape)
        first, second = (np.take_along_axis(each, order, axis=1) for each in (patches, kernels))
        return signs * first, signs * second


def _at_even_cosines(units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cosines = np.linspace(-1, 1, len(units))[:, None]
    if units.shape[1] == 1:
        return units * np.copysign(1, cosines)
    other = rng.normal(size=units.shape)
    across = unit(other - units * np.vecdot(units, other)[:, None])
    return cosines * units + np.sqrt(1 - cosines**2) * across
