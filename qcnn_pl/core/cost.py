"""What circuits cost an algorithm, and what they are once a provider is sent them."""

from dataclasses import dataclass
from math import ceil
from typing import ClassVar, Self


class _Resources:
    """Counts that add and multiply, except for the sizes, of which the largest is kept."""

    _sizes: ClassVar[tuple[str, ...]]

    def __add__(self, other: Self) -> Self:
        totals = {}
        for name, mine in vars(self).items():
            theirs = getattr(other, name)
            totals[name] = max(mine, theirs) if name in self._sizes else mine + theirs
        return type(self)(**totals)

    def __mul__(self, times: float) -> Self:
        if not times:
            return type(self)()
        sizes = {name: getattr(self, name) for name in self._sizes}
        counts = {
            name: amount * times if isinstance(amount, float) else ceil(amount * times)
            for name, amount in vars(self).items()
        }
        return type(self)(**counts | sizes)


@dataclass(frozen=True)
class Cost(_Resources):
    """The resources of some circuits. Costs add, and multiply by a count.

    Attributes:
        circuits: Distinct circuits. One whose shots are split over jobs counts once.
        shots: Runs of those circuits.
        queries: Loads of data from QRAM, or their inverses, over all shots.
        wires: Qubits of the widest circuit.
        two_qubit_gates: CNOT gates over all shots, if every state were loaded by gates rather
            than from QRAM.

    >>> qc.Cost(circuits=1, shots=100, wires=3) * 2 + qc.Cost(wires=5)
    Cost(circuits=2, shots=200, queries=0, wires=5, two_qubit_gates=0)
    """

    circuits: int = 0
    shots: int = 0
    queries: int = 0
    wires: int = 0
    two_qubit_gates: int = 0
    _sizes = ("wires",)


@dataclass(frozen=True)
class Quote(_Resources):
    """Jobs as they are submitted, repeats included, and the most that one circuit of them has.

    Attributes:
        padding: Shots of circuits that only fill a job up, and are not kept.
        seconds: Processor time, where that is billed.
        dollars: The price, once a tariff has been applied.
    """

    jobs: int = 0
    circuits: int = 0
    shots: int = 0
    two_qubit_gates: int = 0
    depth: int = 0
    qubits: int = 0
    padding: int = 0
    seconds: float = 0.0
    dollars: float = 0.0
    _sizes = ("two_qubit_gates", "depth", "qubits")

    def __str__(self) -> str:
        return (
            f"{self.jobs:,} jobs, {self.circuits:,} circuits and {self.shots:,} shots. After "
            f"transpiling, a circuit has up to {self.qubits} qubits, {self.two_qubit_gates:,} "
            f"two-qubit gates and depth {self.depth:,}."
        )
