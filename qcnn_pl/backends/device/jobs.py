"""Cut the rows of a circuit into jobs that a device can take, and add up their counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.operands import exact_sum

Shots = TypeVar("Shots", int, np.ndarray)


class DeviceJob(NamedTuple):
    """The rows that run together, and the shots that each gets."""

    rows: slice | np.ndarray
    circuits: int
    shots: int

    def operands(self, operands: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """This job's part of a block's operands. One with a single row is broadcast."""
        return [part if len(part) == 1 else part[self.rows] for part in operands]


@dataclass(frozen=True)
class JobLimits:
    """A circuit takes at least ``min_shots``, and a job at most ``max_shots`` in all.

    Starting a job takes as long as running ``overhead`` more rows in it. Some providers also
    limit one circuit, to ``max_circuit_shots``.
    """

    min_shots: int
    max_shots: int | None
    overhead: int = 0
    max_circuit_shots: int | None = None

    def taken(self, wanted: Shots) -> Shots:
        """The shots that are run. Any that may be split are first rounded up to whole minimums."""
        if isinstance(wanted, int) and self._fits(wanted):
            return wanted
        return -(-wanted // self.min_shots) * self.min_shots

    def surplus(self, circuit: Circuit) -> int:
        """Shots that are taken only because the device runs no fewer than its minimum."""
        if not isinstance(circuit.shots, Tensor):
            return (self.taken(circuit.shots) - circuit.shots) * circuit.rows
        return exact_sum(-circuit.shots % self.min_shots) if self.min_shots > 1 else 0

    def jobs(self, rows: int, wanted: int | np.ndarray) -> Iterator[DeviceJob]:
        """Jobs that give each row its :meth:`taken` shots."""
        if not isinstance(wanted, np.ndarray):
            for start, stop, shots in self._split(rows, self.taken(wanted)):
                yield DeviceJob(slice(start, stop), stop - start, shots)
            return
        for chosen, minimums in _equal_shares(self.taken(wanted) // self.min_shots, self.overhead):
            for start, stop, shots in self._split(len(chosen), minimums * self.min_shots):
                yield DeviceJob(chosen[start:stop], stop - start, shots)

    def _fits(self, shots: int) -> bool:
        return self.min_shots <= shots == self._capped(shots)

    def _capped(self, shots: int) -> int:
        return min(shots, self.max_shots or shots, self.max_circuit_shots or shots)

    def _split(self, rows: int, shots: int) -> Iterator[tuple[int, int, int]]:
        most = self._capped(shots)
        piece = shots if self._fits(shots) else most - most % self.min_shots
        together = self.max_shots // piece if self.max_shots else rows
        for start in range(0, rows, together):
            for done in range(0, shots, piece):
                yield start, min(start + together, rows), min(piece, shots - done)


@dataclass
class BlockTotals:
    """How often each row of a block gave each outcome, added up as its jobs end."""

    block: Block
    limits: JobLimits
    jobs_left: int
    seed: int

    def add(self, job: DeviceJob, counts: np.ndarray) -> None:
        self.jobs_left -= 1
        if not hasattr(self, "counts"):
            if job.circuits == len(self.block.places):  # Usually the only job, so no copy.
                self.counts = np.require(counts, requirements="W")
                return
            self.counts = np.zeros((len(self.block.places), counts.shape[1]))
        self.counts[job.rows] += counts

    def of_wanted_shots(self) -> np.ndarray:
        """Surplus shots are dropped at random, so that the law is that of those wanted."""
        if self.limits.min_shots == 1:
            return self.counts
        rng = np.random.default_rng([self.seed, 1])
        wanted = np.broadcast_to(self.block.shots, len(self.counts))
        for row, shots in zip(self.counts, wanted, strict=True):
            if np.array_equal(row, row.round()):
                row[:] = rng.multivariate_hypergeometric(row.astype(np.int64), shots)
            else:  # Extrapolated or debiased counts are not shots, and can only be scaled.
                row *= shots / row.sum()
        return self.counts


def _equal_shares(numbers: np.ndarray, overhead: int) -> Iterator[tuple[np.ndarray, int]]:
    """Groups of rows, with a share for each, that add up to every row's number.

    Rows go by their numbers, or by the binary digits of their numbers, whichever is quicker.
    Digits make fewer groups, and run a row more than once.
    """
    distinct, digits = np.unique(numbers[numbers > 0]), int(numbers.max()).bit_length()
    reruns = int(np.bitwise_count(numbers).sum()) - np.count_nonzero(numbers)
    if (len(distinct) - digits) * overhead <= reruns:
        for number in distinct:
            yield np.flatnonzero(numbers == number), int(number)
        return
    for digit in range(digits):
        if len(rows := np.flatnonzero(numbers & 2**digit)):
            yield rows, 2**digit
