"""Lay the rows of a round's circuits side by side on a processor, in as few jobs as it allows.

A job has one number of shots. It runs sets of angles, and a set gives each slot the angles of
one row. A row that wants more shots than the job has takes its slot in several sets, and any shots
that it gets beyond those it wants are padding.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qcnn_pl.backends.device.jobs import JobLimits

#: The qubits on which one copy of a circuit runs.
Slot = tuple[int, ...]
#: In executions. IBM's benchmarks of speed put a set of angles between 0.3 and 11 of them.
_COST_OF_A_SET = 3
#: A job's fixed fee, in executions.
_COST_OF_A_JOB = 8000


class Shape(NamedTuple):
    """A circuit without its angles. Circuits of one shape are transpiled once."""

    qubits: int
    #: Each gate's name in Qiskit, and its qubits.
    gates: tuple[tuple[str, tuple[int, ...]], ...]
    measured: tuple[int, ...]


class Request(NamedTuple):
    """Rows of one shape: their angles as (rows, gates that take one), and the shots of each.

    Attributes:
        places: A number for each row, which it keeps when other rows are left out.
    """

    shape: Shape
    angles: np.ndarray
    shots: np.ndarray
    places: np.ndarray


class Demand(NamedTuple):
    """The shots that a circuit's rows want, its slots from the best on, and a full job's sets."""

    shots: np.ndarray
    slots: Sequence[Slot]
    max_sets: int


class Lane(NamedTuple):
    """The rows that one slot runs in turn, and the shots that are kept of each."""

    slot: Slot
    rows: np.ndarray
    shots: np.ndarray

    def row_of_each_set(self, job_shots: int) -> np.ndarray:
        return np.repeat(self.rows, _turns(self.shots, job_shots))

    def without_padding(self, bits: np.ndarray) -> np.ndarray:
        """Bits shaped (sets, the job's shots, measured), as one list of the shots that are kept."""
        taken = _turns(self.shots, bits.shape[1]) * bits.shape[1]
        return self.first_shots(bits.reshape(taken.sum(), -1), taken)

    def first_shots(self, bits: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Of the shots that each row has taken, one row after another, those that it keeps."""
        return bits[np.arange(len(bits)) < np.repeat(taken.cumsum() - taken + self.shots, taken)]


class Outcomes(NamedTuple):
    """What one slot measured for the round's request number ``circuit``.

    Attributes:
        bits: Shaped (shots, measured wires), with the shots of one row after those of another.
    """

    circuit: int
    lane: Lane
    bits: np.ndarray

    def counts(self) -> np.ndarray:
        """How often each row of the lane gave each outcome."""
        rows, wires = len(self.lane.rows), self.bits.shape[1]
        outcomes = self.bits @ 2 ** np.arange(wires)[::-1]
        outcomes += np.repeat(np.arange(rows) << wires, self.lane.shots)
        return np.bincount(outcomes, minlength=rows << wires).reshape(rows, -1)


class Batch(NamedTuple):
    """Copies of the round's circuit number ``circuit``, side by side, and their sets."""

    circuit: int
    sets: int
    lanes: list[Lane]


class PackedJob(NamedTuple):
    shots: int
    batches: list[Batch]

    @property
    def lanes(self) -> list[tuple[int, Lane]]:
        """Each lane, after the number of its circuit."""
        return [(batch.circuit, lane) for batch in self.batches for lane in batch.lanes]

    def kept_bits(self, bits: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From the bits of each batch, shaped (sets, shots, measured), those of each lane."""
        return [
            lane.without_padding(own)
            for batch, each in zip(self.batches, bits, strict=True)
            for lane, own in zip(batch.lanes, np.split(each, len(batch.lanes), -1), strict=True)
        ]

    @property
    def padding(self) -> int:
        """Shots that are taken, and not kept."""
        turns = sum(batch.sets * len(batch.lanes) for batch in self.batches)
        return turns * self.shots - sum(int(lane.shots.sum()) for _, lane in self.lanes)


def pack(demands: Sequence[Demand], limits: JobLimits, rng: np.random.Generator) -> list[PackedJob]:
    """Jobs that give every row its shots. ``rng`` decides only which rows meet which slot."""
    if not any(demand.shots.any() for demand in demands):
        return []
    shots = _cheapest_shots(demands, limits)
    jobs: list[PackedJob] = []
    free = Fraction(0)
    for index, demand in enumerate(demands):
        # In their own order, the rows of one kernel would all meet the errors of one slot.
        rows = rng.permutation(np.flatnonzero(demand.shots))
        queue = _queue(rows, demand.shots[rows], shots)
        full = min(demand.max_sets, limits.executions // shots)
        while len(queue):
            if free * full < 1:
                jobs.append(PackedJob(shots, []))
                free = Fraction(1)
            # A last set that cannot fill every slot runs on the best of them alone.
            slots = demand.slots[: len(queue)]
            sets = min(int(free * full), len(queue) // len(slots))
            *turns, queue = np.split(queue, sets * np.arange(1, len(slots) + 1))
            jobs[-1].batches.append(Batch(index, sets, list(map(_lane, slots, turns))))
            free -= Fraction(sets, full)
    return jobs


def _queue(rows: np.ndarray, wanted: np.ndarray, job_shots: int) -> np.ndarray:
    """The turns that wait for a slot, each as its row and the shots that are kept of it."""
    turns = _turns(wanted, job_shots)
    kept = np.full(turns.sum(), job_shots)
    kept[turns.cumsum() - 1] -= -wanted % job_shots
    return np.column_stack([rows.repeat(turns), kept])


def _lane(slot: Slot, turns: np.ndarray) -> Lane:
    rows, kept = turns.T
    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
    return Lane(slot, rows[firsts], np.add.reduceat(kept, firsts))


def _cheapest_shots(demands: Sequence[Demand], limits: JobLimits) -> int:
    """Many shots waste padding and empty slots, and few take many sets, or even more jobs."""
    histograms = [np.unique(demand.shots, return_counts=True) for demand in demands]

    def cost(shots: int) -> float:
        sets, jobs = 0, Fraction(0)
        for demand, (wanted, rows) in zip(demands, histograms, strict=True):
            own = -(-int(_turns(wanted, shots) @ rows) // len(demand.slots))
            sets += own
            jobs += Fraction(own, min(demand.max_sets, limits.executions // shots))
        return sets * (shots + _COST_OF_A_SET) + math.ceil(jobs) * _COST_OF_A_JOB

    # The candidates share the shots of a circuit's largest row evenly among some turns.
    turns = np.append(np.arange(1, 33), np.geomspace(32, 10**6, 80).round())
    even = np.ceil(np.divide.outer([wanted[-1] for wanted, _ in histograms], turns))
    legal = even.clip(limits.min_shots, limits.max_shots).astype(int)
    return min(np.unique(legal)[::-1].tolist(), key=cost)


def _turns(wanted: np.ndarray, job_shots: int) -> np.ndarray:
    return -(-wanted // job_shots)
