"""A circuit with its operands, as an algorithm hands it to a backend."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from torch import Tensor

from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import CompiledDraws, Draws
from qcnn_pl.core.errors import InputError, NoLawError
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.rows import PickedRows
from qcnn_pl.core.shots import exact_sum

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
