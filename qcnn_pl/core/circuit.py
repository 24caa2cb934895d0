"""What an algorithm hands to a backend: circuits with their operands, a round at a time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from torch import Tensor

from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import CompiledDraws, Draws
from qcnn_pl.core.errors import InputError, NoLawError
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.rows import PickedRows
from qcnn_pl.core.tensors import exact_sum

#: What a backend may ask of a circuit: who asks for it, and how to do without it.
_ABILITIES = {
    "law": ("an emulator", "Give it one, or use a device such as backend='qcnn.qubit'."),
    "gates": ("a device", "Use an emulator."),
    "unary form": ("loading='unary'", "Use estimator='hadamard', or loading='gates'."),
    "expected tally": (
        "mitigation='calibrate'",
        "It cannot correct coherent=True, or estimator='amplitude', 'iterative' or 'image'. Use "
        "estimator='hadamard' or 'matrix', or mitigation='none'.",
    ),
}
Result = TypeVar("Result")
Rounds = Generator[Sequence["Circuit"], Sequence[Tensor], Result]


class Block(NamedTuple):
    """Some rows of a circuit, few enough to hold in memory.

    Attributes:
        places: Where each row's tally goes in the flattened result.
        operands: The arguments of the quantum function. One with a single row is broadcast.
        shots: One number for all the rows, or one for each.
    """

    places: np.ndarray
    operands: tuple[Any, ...]
    shots: int | np.ndarray

    def written_out(self) -> "Block":
        """The same block with arrays in place of :class:`PickedRows`."""
        operands = (np.asarray(x) if isinstance(x, PickedRows) else x for x in self.operands)
        return self._replace(operands=tuple(operands))


class Circuit(ABC):
    """One quantum function, to be run on many rows of operands.

    A device runs :meth:`function` on :meth:`blocks`, and keeps the :meth:`tally` of the counts.
    The emulator calls :meth:`draw`, whose result has the same law. A row with a zero vector or
    with no shots is not run, and its tally means nothing.

    A backend never asks what a circuit is. It calls for the ability that it needs, and a circuit
    that has not declared it raises :meth:`lacks`.

    Attributes:
        shots: One number for every row, or one for each.
        device: The torch device on which the tallies are wanted.
        pairs: The pairs whose cosines it measures, if it does.
        subroutine: Its name in the ledger.
        lists_outcomes: Whether :meth:`law` gives every outcome, for each place of the result.
        takes_picked_rows: Whether :meth:`function` loads its operands without writing them out,
            and needs no attribute of the circuit but plain numbers.
        joins_kernels: Whether one row measures a patch against all the kernels.
        dropped: The shots so far that :meth:`tally` has discarded.
    """

    shots: int | Tensor
    device: torch.device
    pairs: Pairs | None = None
    subroutine = ""
    lists_outcomes = takes_picked_rows = joins_kernels = False
    dropped = 0

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the tallies of all rows."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many rows are run."""

    @property
    @abstractmethod
    def shot_cost(self) -> Cost:
        """The queries, wires and gates of one shot."""

    @cached_property
    def cost(self) -> Cost:
        """The cost of all rows."""
        shots = exact_sum(self.shots) if isinstance(self.shots, Tensor) else self.shots * self.rows
        return self.shot_cost * shots + Cost(circuits=self.rows)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        """The quantum function. It acts on wires 0, 1, 2, … and returns ``qml.probs``."""
        raise self.lacks("gates")

    def on_vectors(self, inputs: Any, weight: Any) -> MeasurementProcess:
        """The quantum function on vectors as a user holds them, for a layer's ``qnode``."""
        raise self.lacks("gates")

    def blocks(self, size: int) -> Iterator[Block]:
        """The rows that are run, at most ``size`` at a time."""
        raise self.lacks("gates")

    def check_gates(self) -> None:  # noqa: B027
        """Refuse a circuit whose gates are too many to work out. Only a device needs them."""

    @property
    def kept_outcomes(self) -> Sequence[int]:
        """If any are named, :meth:`tally` gives the same from their columns of the counts alone."""
        return ()

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        """What to keep of a block's counts, which are shaped (rows, outcomes)."""
        return counts

    def law(self) -> Tensor:
        """The chance of each outcome, along a last axis, in float64."""
        raise self.lacks("law")

    def draw(self, draws: Draws) -> Tensor:
        """The tallies, drawn from the law. A circuit with its own tally has its own draw."""
        chances = self.law()
        counts = draws.multinomial(self.shots, chances.flatten(0, -2), complete=True)
        return counts.view(chances.shape)

    def fused_draw(self, draws: CompiledDraws) -> Tensor:
        """The same on the CPU, where a circuit may have one compiled loop do it all."""
        return self.draw(draws)

    def draw_scrambled(self, draws: Draws, fidelity: float) -> Tensor:
        """The tallies, if a shot survives with this chance and is otherwise coin flips."""
        raise self.lacks("law")

    def expected(self) -> Tensor:
        """The mean tally of one noiseless shot, if a tally is a sum over the shots."""
        if not self.lists_outcomes:
            raise self.lacks("expected tally")
        return self.law()

    def unary(self) -> "Circuit":
        """A circuit with the same tally, whose vectors are loaded on one qubit for each entry."""
        raise self.lacks("unary form")

    def on(self, pairs: Pairs, shots: int | Tensor) -> Self:
        """The same circuit on other pairs of the same length."""
        other = copy.copy(self)
        for name in list(vars(other)):
            if isinstance(getattr(type(other), name, None), cached_property):
                delattr(other, name)
        other.pairs, other.shots, other.device = pairs, shots, pairs.kernels.device
        return other

    def advice(self, max_wires: int) -> str:
        """How to make this circuit fit a device that is too narrow for it."""
        tile = max(2, 2 ** (max_wires - 1 - self.joins_kernels))
        return f"Use tile={tile} or less, smaller kernels, or backend='emulator'."

    def lacks(self, ability: str) -> InputError:
        """The refusal of every pair of options that cannot work together."""
        asker, remedy = _ABILITIES[ability]
        error = NoLawError if ability == "law" else InputError
        return error(f"{type(self).__name__} gives no {ability}, which {asker} needs. {remedy}")


@dataclass(frozen=True)
class Step:
    """One subroutine of a layer, before its first shot.

    Attributes:
        subroutine: Its name in the ledger.
        circuits: What it is priced by.
        rounds: What it will run.
        is_bound: Whether the price is only the most that the rounds can cost.
        classical_queries: Reads of the data that are made outside any circuit.
        ceiling: Circuits that are quicker to make, with no fewer shots or wires. If they are
            given, an emulation that lays out no jobs admits the step by them.
    """

    subroutine: str
    circuits: Iterable[Circuit]
    rounds: Rounds[Tensor]
    is_bound: bool = False
    classical_queries: int = 0
    ceiling: Iterable[Circuit] | None = None

    @classmethod
    def exact(cls, result: Callable[[], Tensor]) -> "Step":
        """A step that runs no circuit."""

        def rounds() -> Rounds[Tensor]:
            yield from ()
            return result()

        return cls("", (), rounds())

    def then(self, finish: Callable[[Tensor], Tensor]) -> "Step":
        """The same step, with its result passed through a function."""

        def rounds() -> Rounds[Tensor]:
            return finish((yield from self.rounds))

        return replace(self, rounds=rounds())


def together(algorithms: Sequence[Rounds[Result]]) -> Rounds[list[Result]]:
    """Run algorithms side by side. They share each round, and so on a processor each job."""
    results: dict[int, Result] = {}
    answers: dict[int, Sequence[Tensor] | None] = dict.fromkeys(range(len(algorithms)))
    while True:
        asked = {}
        for index, answer in answers.items():
            try:
                algorithm = algorithms[index]
                asked[index] = next(algorithm) if answer is None else algorithm.send(answer)
            except StopIteration as end:
                results[index] = end.value
        if not asked:
            return [results[index] for index in range(len(algorithms))]
        tallies = iter((yield [circuit for circuits in asked.values() for circuit in circuits]))
        answers = {index: [next(tallies) for _ in circuits] for index, circuits in asked.items()}


def watched(rounds: Rounds[Result], see: Callable[[Circuit], None]) -> Rounds[Result]:
    """The same algorithm, with each circuit shown to a function before its round runs."""
    try:
        circuits = next(rounds)
        while True:
            for circuit in circuits:
                see(circuit)
            circuits = rounds.send((yield circuits))
    except StopIteration as end:
        return end.value


class Algorithm(ABC):
    """An object with a name and options, which states its circuits before it runs them."""

    name: str
    adaptive = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"

    def _of_shape(self, shape: tuple[int, ...], decoded: object) -> Tensor:
        if not isinstance(decoded, Tensor) or decoded.shape != shape:
            raise InputError(f"{self.name}.decode must return a tensor of shape {shape}.")
        return decoded

    def _step(self, subroutine: str, stated: Sequence[Circuit], rounds: Rounds[Tensor]) -> Step:
        """A step that is stopped before it would spend more than the circuits that were stated."""
        bound, spent = sum((circuit.cost for circuit in stated), Cost()), Cost()

        def spend(circuit: Circuit) -> None:
            nonlocal spent
            spent += circuit.cost
            for unit in ("shots", "queries", "wires", "two_qubit_gates"):
                if getattr(spent, unit) > getattr(bound, unit):
                    raise InputError(
                        f"{self.name}.rounds asks for {getattr(spent, unit):,} {unit}, but its "
                        f"circuits state {getattr(bound, unit):,}. They must be an upper bound."
                    )

        return Step(subroutine, stated, watched(rounds, spend), self.adaptive)
