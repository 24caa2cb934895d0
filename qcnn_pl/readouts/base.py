"""What a readout of a gradient is made of: the algorithm, and its circuit on a vector."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript
from torch import Tensor

from qcnn_pl.circuits import gate_counts, lowering
from qcnn_pl.circuits.vectors import amplitudes, pad
from qcnn_pl.core.circuit import Algorithm, Block, Circuit, Rounds, Step
from qcnn_pl.core.convolution import Gradient
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.precision import register_size, sigma_draws, tomography_shots
from qcnn_pl.core.tensors import careful_norms, is_finite, to_numpy


class Copies(NamedTuple):
    """How many copies a state is read from: as many as δ asks, unless σ is set."""

    delta: float | None
    sigma: float | None = None

    def __call__(self, entries: int) -> int:
        if self.sigma is not None:
            return sigma_draws(self.sigma, entries)
        assert self.delta is not None
        return tomography_shots(entries, self.delta)


class Readout(Algorithm):
    """An algorithm that estimates a unit vector from copies of its state.

    The layer multiplies the estimate by the gradient's norm, which it takes as known. A subclass
    says which circuits to run and how to read their counts. Pass an instance as ``readout=``, and
    test it with :func:`check_readout`. The guide to extending has a whole example.

    Attributes:
        name: What run folders call it. By default, the name of the class.
        adaptive: Whether :meth:`circuits` is only a bound on what :meth:`rounds` spends.
    """

    @abstractmethod
    def circuits(self, vectors: Tensor, shots: int) -> Sequence[Circuit]:
        """The circuits to run. They are priced, and perhaps refused, before any of them runs.

        Args:
            vectors: Shaped (states, d), to pass to a :class:`VectorCircuit`. Each row is a unit
                vector, or zero.
            shots: The copies for each stage: ⌈36 ln d / δ²⌉, or ⌈σ·d⌉ with ``backward_sigma``.
        """

    def decode(self, circuits: Sequence[Any], counts: Sequence[Tensor]) -> Tensor:
        """The estimates, shaped (states, d), from each circuit's counts (states, outcomes).

        What is returned for a row that is zero is ignored.
        """
        raise InputError(f"{self.name} must have a method decode, or a method rounds.")

    def rounds(self, vectors: Tensor, shots: int, circuits: Sequence[Any]) -> Rounds[Tensor]:
        """As :meth:`Estimator.rounds`, for a readout whose later circuits depend on counts."""
        return self.decode(circuits, (yield circuits))

    def step(self, gradient: Gradient, copies: Copies) -> Step:
        """The work on this gradient, whose result is an estimate of ``gradient.vectors``."""
        norms, shots = careful_norms(gradient.vectors)[:, None], copies(gradient.shape[1])
        units = gradient.vectors.to(norms, copy=True).div_(norms.where(norms > 0, 1))

        def scaled(estimates: Tensor) -> Tensor:
            if not is_finite(self._of_shape(gradient.shape, estimates)):
                estimates = estimates.where(norms > 0, 0)
                if not is_finite(estimates):
                    raise InputError(f"{self.name}.decode returned NaN or infinite values.")
            return (estimates * norms).to(gradient.vectors.dtype)

        circuits = self.circuits(units, shots)
        rounds = self.rounds(units, shots, circuits)
        return self._step(gradient.subroutine, circuits, rounds).then(scaled)


class VectorCircuit(Circuit):
    """A circuit on one vector, for a :class:`Readout` to run on each state of a gradient.

    A subclass writes :meth:`function`. To run on the emulator too, it writes :meth:`chances`. Its
    wires, queries and gates are counted from the function.

    Args:
        vectors: What :meth:`Readout.circuits` was given. A row that is zero is not run.
        shots: For each row.
    """

    shots: int

    def __init__(self, vectors: Tensor, shots: int) -> None:
        self.vectors, self.shots, self.device = vectors, int(shots), vectors.device

    @abstractmethod
    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        """The quantum function of ``(vector)``, on wires 0, 1, 2, ….

        That is a unit vector, padded with zeros to a power of two, or a batch of such vectors
        along a first axis. It must return ``qml.probs(wires=...)``.
        """

    def chances(self, vectors: Tensor) -> Tensor:
        """The probability of each outcome, along the last axis, given the padded unit vectors."""
        raise self.lacks("law")

    def law(self) -> Tensor:
        length = self.vectors.shape[1]
        padding = 2 ** register_size(length) - length
        return self.chances(torch.nn.functional.pad(self.vectors, (0, padding)))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.vectors), 2 ** len(self._example.measurements[0].wires)

    @cached_property
    def live(self) -> Tensor:
        """The indices of the rows that are not zero."""
        lowest, highest = self.vectors.amin(dim=1), self.vectors.amax(dim=1)
        return ((lowest < 0) | (highest > 0)).nonzero()[:, 0]

    @property
    def rows(self) -> int:
        return len(self.live)

    @cached_property
    def shot_cost(self) -> Cost:
        return gate_counts.shot_cost(self._example)

    def operands(self, rows: Tensor) -> tuple[np.ndarray, ...]:
        """The arguments of the quantum function, for the rows with these indices."""
        return (pad(to_numpy(self.vectors[rows])),)

    def blocks(self, size: int) -> Iterator[Block]:
        for start in range(0, self.rows, size):
            rows = self.live[start : start + size]
            yield Block(rows.cpu().numpy(), self.operands(rows), self.shots)

    @cached_property
    def _example(self) -> QuantumScript:
        vector = amplitudes(np.random.default_rng(0).normal(size=self.vectors.shape[1]))
        return lowering.traced_probabilities(self.function, vector)


class TalliedVectorCircuit(VectorCircuit):
    """A built-in circuit: it loads one state, and tallies one number for each entry."""

    #: Wires beside those that hold the vector.
    extra_wires = 0
    #: The setting that does without this circuit.
    turned_off_by = "delta=None"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.vectors.shape)

    @property
    def shot_cost(self) -> Cost:
        wires = self.extra_wires + register_size(self.shape[1])
        return Cost(0, 1, 1, wires, gate_counts.loading_gates(wires))

    def advice(self, max_wires: int) -> str:
        entries = 2 ** (max_wires - self.extra_wires)
        return (
            f"Vectors of up to {entries:,} entries would fit. Or use {self.turned_off_by}, or "
            "backend='emulator'."
        )
