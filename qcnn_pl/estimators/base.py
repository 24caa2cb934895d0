"""What an estimator is made of: its precision, the algorithm, and its circuit on a pair."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits import gate_counts, lowering
from qcnn_pl.circuits.vectors import amplitudes, as_rows
from qcnn_pl.core.circuit import Algorithm, Block, Circuit, Rounds, Step
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.precision import hadamard_error, hadamard_shots
from qcnn_pl.core.rows import PickedRows
from qcnn_pl.core.tensors import exact_sum, is_finite

SUBROUTINE = "inner_product"
Allocation = Literal["uniform", "norm"]
_MOST_SHOTS = 2**62
Rows = np.ndarray | PickedRows


@dataclass(frozen=True)
class Precision:
    """How well inner products are to be estimated. One of ``epsilon`` and ``shots`` is set."""

    epsilon: float | None
    failure_probability: float
    shots: int | None
    allocation: Allocation
    #: The shots of each circuit, where they have been shared out already.
    given: Tensor | None = None

    @property
    def bound(self) -> tuple[float, float]:
        """(ε, Δ). If ``shots`` is set, ε is what that many Hadamard tests reach."""
        if self.shots is not None:
            return hadamard_error(self.shots, self.failure_probability), self.failure_probability
        assert self.epsilon is not None
        return self.epsilon, self.failure_probability

    def shots_for(self, pairs: Pairs) -> int | Tensor:
        """The shots of each pair's Hadamard test: one number, or one for each pair."""
        if self.given is not None:
            return self.given
        mean = self.shots or hadamard_shots(*self.bound)
        if self.allocation == "uniform":
            return mean
        live_counts = pairs.scales.flatten(1).count_nonzero(dim=1).tolist()
        return share_by_weight(pairs.scales, [mean * live for live in live_counts])


def share_by_weight(weights: Tensor, totals: list[int]) -> Tensor:
    """Share each image's total of shots ∝ its weights. That minimises Σ weight²/shots.

    Every weight that is not zero keeps at least one shot.
    """
    live = weights.flatten(1) > 0
    spare = weights.new_tensor([[float(total)] for total in totals]) - live.sum(dim=1, keepdim=True)
    running = weights.flatten(1).cumsum(dim=1)
    # Rounding the running total, not each share, spends the total exactly.
    marks = (running / running[:, -1:]).nan_to_num().mul(spare).round()
    shares = marks.diff(dim=1, prepend=0 * spare)
    shots = whole_shots(shares + live)
    for image, total in enumerate(totals):
        if total > 2**53:  # A float64 has rounded it, so the largest share makes up the difference.
            shots[image, shots[image].argmax()] += total - exact_sum(shots[image])
    return shots.view_as(weights)


def whole_shots(shots: Tensor) -> Tensor:
    """Numbers of shots as integers, which is refused where they would overflow."""
    if shots.numel() and (most := float(shots.max())) > _MOST_SHOTS:
        raise InputError(
            f"One circuit would take {most:.3g} shots, over the {_MOST_SHOTS:.3g} that can be "
            "counted. Use fewer shots, or a larger epsilon."
        )
    return shots.long()


class Estimator(Algorithm):
    """An algorithm that estimates cos(patch, kernel) from the counts of circuits.

    The layer multiplies each cosine by ‖patch‖‖kernel‖. A subclass says which circuits to run and
    how to read their counts, and it then works on every device and in every ledger. Pass an
    instance as ``estimator=``, and test it with :func:`check_estimator`. The guide to extending
    has a whole example.

    Attributes:
        name: What run folders call it. By default, the name of the class.
        takes_shots: Whether it honours ``shots`` and ``allocation`` as well as ``epsilon``.
        adaptive: Whether it has its own :meth:`rounds`, so that :meth:`circuits` is only a bound.
    """

    takes_shots = True
    #: Whether one circuit measures a patch against all the kernels.
    joins_kernels = False
    #: Whether it takes the pairs as the convolution that they are, and loads whole images.
    takes_images = False

    @abstractmethod
    def circuits(self, pairs: Pairs, precision: Precision) -> Sequence[Circuit]:
        """The circuits to run. They are priced, and perhaps refused, before any of them runs.

        An adaptive estimator gives circuits that cost at least what its rounds ever could.

        Args:
            pairs: Every patch against every kernel, to pass to a :class:`PairCircuit`.
                ``pairs.dimension`` is the length of the vectors.
            precision: The layer's ``epsilon`` or ``shots``, one of which is ``None``, and its
                ``failure_probability``. ``precision.shots_for(pairs)`` gives the shots of a
                Hadamard test, shared out as the layer's ``allocation`` asks.
        """

    def decode(self, circuits: Sequence[Any], counts: Sequence[Tensor]) -> Tensor:
        """The cosine of each pair, from the counts of each circuit.

        The counts of a :class:`PairCircuit` have the pairs' axes, and then one for the outcomes.
        What is returned for a pair with a zero vector is ignored.
        """
        raise InputError(f"{self.name} must have a method decode, or a method rounds.")

    def rounds(self, pairs: Pairs, precision: Precision, circuits: Sequence[Any]) -> Rounds[Tensor]:
        """A generator that yields lists of circuits, is sent their counts, and returns the cosines.

        By default it runs ``circuits`` once, and decodes their counts. An adaptive estimator
        chooses each round from the last counts. ``pairs.select(chosen)`` gives the pairs where a
        boolean tensor is true, so that a circuit can run on those alone.
        """
        return self.decode(circuits, (yield circuits))

    def step(self, pairs: Pairs, precision: Precision) -> Step:
        """The work on these pairs, whose result is their inner products."""
        return self.cosine_step(pairs, precision).then(partial(self._products, pairs))

    def cosine_step(self, pairs: Pairs, precision: Precision) -> Step:
        circuits = self.circuits(pairs, precision)
        rounds = self.rounds(pairs, precision, circuits)
        return self._step(SUBROUTINE, circuits, rounds).then(partial(self._of_shape, pairs.shape))

    def _products(self, pairs: Pairs, cosines: Tensor) -> Tensor:
        products = pairs.products(cosines)
        if not is_finite(products) and not is_finite(cosines[pairs.live]):
            raise InputError(f"{self.name}.decode returned NaN or infinite cosines.")
        return products


class PairCircuit(Circuit):
    """A circuit on one patch and one kernel, for an :class:`Estimator` to run on all pairs.

    A subclass writes :meth:`function`. To run on the emulator too, it writes :meth:`chances`. Its
    wires, queries and gates are counted from the function.

    Args:
        pairs: What :meth:`Estimator.circuits` was given.
        shots: For each pair: one number, or a tensor of the pairs' shape, such as
            ``precision.shots_for(pairs)`` may return. A pair with no shots is not run.
    """

    pairs: Pairs

    def __init__(self, pairs: Pairs, shots: int | Tensor) -> None:
        self.pairs, self.device = pairs, pairs.kernels.device
        self.shots = self._for_live_pairs(shots.long()) if isinstance(shots, Tensor) else int(shots)
        self.lists_outcomes = type(self).chances is not PairCircuit.chances

    @abstractmethod
    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        """The quantum function of ``(patch, kernel)``, on wires 0, 1, 2, ….

        Both are unit vectors, padded with zeros to a power of two, or equal batches of such
        vectors along a first axis. It must return ``qml.probs(wires=...)``.
        """

    def chances(self, cosines: Tensor) -> Tensor:
        """The probability of each outcome, along a new last axis, given the true cosines."""
        raise self.lacks("law")

    def law(self) -> Tensor:
        return self.chances(self.pairs.cosines())

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.pairs.shape, 2 ** len(self._example.measurements[0].wires))

    @cached_property
    def rows(self) -> int:
        if isinstance(self.shots, Tensor):
            return int(self.shots.count_nonzero())
        return self.pairs.live_count if self.shots else 0

    @cached_property
    def shot_cost(self) -> Cost:
        return gate_counts.shot_cost(self._example)

    def operands(self, patches: Rows, kernels: Rows) -> tuple[Rows, ...]:
        """The arguments of :meth:`function`, for these vectors."""
        return tuple(np.broadcast_arrays(*(amplitudes(np.asarray(x)) for x in (patches, kernels))))

    def blocks(self, size: int) -> Iterator[Block]:
        shots = self.shots
        each = shots.flatten().cpu().numpy() if isinstance(shots, Tensor) else None
        for places, patches, kernels in self.pairs.blocks(size, self.pairs.live & (shots > 0)):
            own = int(shots) if each is None else each[places]
            yield Block(places, self.operands(patches, kernels), own)

    def on_vectors(self, inputs: Any, weight: Any) -> MeasurementProcess:
        return self.function(*map(np.asarray, self.operands(as_rows(inputs), as_rows(weight))))

    def _for_live_pairs(self, shots: Tensor) -> Tensor:
        return shots * self.pairs.live

    @cached_property
    def _example(self) -> qml.tape.QuantumScript:
        """The circuit on two vectors with no pattern, so that no gate is left out as needless."""
        vectors = np.random.default_rng(0).normal(size=(2, self.pairs.dimension))
        return lowering.traced_probabilities(self.function, *self.operands(*vectors))


class TalliedPairCircuit(PairCircuit):
    """A built-in circuit: it pads its own vectors, and tallies one number for each pair."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pairs.shape

    def operands(self, patches: Rows, kernels: Rows) -> tuple[Rows, ...]:
        return patches, kernels

    def _for_live_pairs(self, shots: Tensor) -> Tensor:
        return shots  # Those of ``shots_for`` are 0 for a zero vector already.
