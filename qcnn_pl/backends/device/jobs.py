"""Cut the rows of a circuit into jobs that a device can take, and add up their counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.tensors import exact_sum

Shots = TypeVar("Shots", int, np.ndarray)
#: One more job takes about as long as this many more rows in a job.
_ROWS_WORTH_A_JOB = 300


class DeviceJob(NamedTuple):
    """The rows that run together, and the shots that each gets."""

    rows: np.ndarray
    shots: int


class JobLimits(NamedTuple):
    """The shots that a circuit may have, and the most that those of a whole job may come to."""

    min_shots: int
    max_shots: int
    executions: int

    def taken(self, wanted: Shots) -> Shots:
        """The shots that are run. Any that may be split are first rounded up to whole minimums."""
        if isinstance(wanted, int) and self.min_shots <= wanted <= self.max_shots:
            return wanted
        return -(-wanted // self.min_shots) * self.min_shots

    def surplus(self, circuit: Circuit) -> int:
        """Shots that are taken only because the device runs no fewer than its minimum."""
        if not isinstance(circuit.shots, Tensor):
            return (self.taken(circuit.shots) - circuit.shots) * circuit.rows
        return exact_sum(-circuit.shots % self.min_shots) if self.min_shots > 1 else 0

    def jobs(self, rows: int, wanted: int | np.ndarray) -> Iterator[DeviceJob]:
        """Jobs that give each row its :meth:`taken` shots."""
        if isinstance(wanted, np.ndarray):
            groups = _equal_shares(self.taken(wanted) // self.min_shots, self.min_shots)
        else:
            groups = [(np.arange(rows), self.taken(wanted))]
        largest_piece = self.max_shots - self.max_shots % self.min_shots
        for chosen, shots in groups:
            piece = shots if shots <= self.max_shots else largest_piece
            together = self.executions // piece
            for start in range(0, len(chosen), together):
                for done in range(0, shots, piece):
                    yield DeviceJob(chosen[start : start + together], min(piece, shots - done))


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
            if len(job.rows) == len(self.block.places):  # Usually the only job, so no copy.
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


def _equal_shares(numbers: np.ndarray, unit: int) -> list[tuple[np.ndarray, int]]:
    """Groups of rows, with shots for each, that add up to every row's number of units.

    Rows go by their numbers, or by the binary digits of their numbers, whichever is quicker.
    Digits make fewer groups, and run a row more than once.
    """
    distinct, digits = np.unique(numbers[numbers > 0]), int(numbers.max()).bit_length()
    reruns = int(np.bitwise_count(numbers).sum()) - np.count_nonzero(numbers)
    if (len(distinct) - digits) * _ROWS_WORTH_A_JOB <= reruns:
        return [(np.flatnonzero(numbers == number), int(number) * unit) for number in distinct]
    return [(np.flatnonzero(numbers & 2**digit), 2**digit * unit) for digit in range(digits)]
