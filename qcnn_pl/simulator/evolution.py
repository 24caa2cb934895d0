"""Load, evolve and measure state vectors. Real states stay real.

They are taken a tile at a time: a few states, one to a row, that fit the processor's cache.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import apply_operation
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript
from scipy.sparse import issparse
from threadpoolctl import ThreadpoolController

from qcnn_pl.compiled.jit import compiled, summing
from qcnn_pl.compiled.operands import sum_squares
from qcnn_pl.compiled.threads import piece_count, share
from qcnn_pl.compiled.variates import fill_counts, new_key, new_stream

#: Amplitudes in a tile: enough to repay a step's work in Python, few enough for the cache.
_TILE = 2**16
#: States in a tile whose amplitudes are never stored.
_STREAMED_STATES = 2**12
_THREAD_POOLS = ThreadpoolController()


class Branch(NamedTuple):
    """Half of every state in a batch: state i holds ``table[rows[i]] * scales[rows[i]]``."""

    table: np.ndarray
    scales: np.ndarray
    rows: np.ndarray


class Multiplexer(NamedTuple):
    """A 2×2 matrix on the last wire, for each value of the other wires.

    Attributes:
        matrices: Shaped (states, values, 2, 2). One row serves for every state of a batch.
    """

    wires: list[int]
    matrices: np.ndarray


class Evolution:
    """A batch of states on wires 0…n−1 and the gates to come, which run when a result is wanted.

    Attributes:
        start: The states, one to a row, or the two branches from which to load them.
    """

    def __init__(self, circuit: QuantumScript, rng: np.random.Generator, threads: int) -> None:
        self.rows, self.wires = circuit.batch_size or 1, len(circuit.wires)
        self.rng, self.threads = rng, threads
        gates = list(circuit.operations)
        prepared = bool(gates) and isinstance(gates[0], StatePrepBase)
        self.start = _start(gates.pop(0), self.wires) if prepared else np.eye(1, 2**self.wires)
        self.steps = list(map(_step, gates))

    def then(self, operations: Sequence[Operator]) -> "Evolution":
        """A continuation. The gates so far run once, however many continuations there are."""
        self.start, self.steps = self.states(), []
        continuation = copy.copy(self)
        continuation.steps = list(map(_step, operations))
        return continuation

    def states(self) -> np.ndarray:
        """The final states, one to a row."""
        tiles: dict[int, np.ndarray] = {}
        self._by_tiles(lambda rows: tiles.update({rows.start: self._evolved(rows)}), self._height)
        return np.concatenate([tiles[start] for start in sorted(tiles)])

    def counts(self, wires: Sequence[int], shots: int, kept: Sequence[int] = ()) -> np.ndarray:
        """How often these wires give each outcome. A tile is measured while it is in the cache.

        If only some outcomes are ``kept``, a last column counts all the others as one.
        """
        outcomes = len(kept) + 1 if len(kept) else 2 ** len(wires)
        counts, key = np.empty((self.rows, outcomes)), new_key(self.rng)
        gate = self._lone_gate() if list(wires) == [0] else None

        def measure(rows: slice) -> None:
            if gate is None:
                tile = self._evolved(rows).view(np.float64)
                # A complex number's two parts are summed like the values of one more wire.
                law = marginal(np.square(tile, out=tile), wires)
            else:
                law = np.empty((rows.stop - rows.start, 2))
                interfere_branches(*self.start, gate, rows.start, law)
            totals = law @ np.ones(law.shape[1])
            if not abs(totals - 1).max() < 1e-6:
                raise ValueError(
                    "The state's probabilities do not sum to 1. Normalise the input state, and "
                    "check that no parameter is NaN."
                )
            if len(kept):
                law = law.take([*kept, 0], axis=1)
                law[:, -1] = np.maximum(totals - law[:, :-1] @ np.ones(len(kept)), 0)
            each = np.full(len(law), float(shots))
            fill_counts(new_stream(key, rows.start), law, each, counts[rows])

        self._by_tiles(measure, self._height if gate is None else _STREAMED_STATES)
        return counts

    @property
    def _height(self) -> int:
        # PennyLane's rules take all of an operation's batch at once.
        if any(isinstance(step, Operator) and step.batch_size for step in self.steps):
            return self.rows
        return max(1, _TILE >> self.wires)

    def _by_tiles(self, work: Callable[[slice], None], height: int) -> None:
        def run_tiles(first: int, last: int) -> None:
            for start in range(first * height, last * height, height):
                work(slice(start, min(start + height, self.rows)))

        # An operator's matrix products would start threads of their own, to fight with these.
        with _THREAD_POOLS.limit(limits=1, user_api="blas"):
            share(run_tiles, piece_count(self.rows, height), self.threads)

    def _evolved(self, rows: slice) -> np.ndarray:
        tile = self._load(rows)
        for step in self.steps:
            tile = _apply(step, tile, rows)
        return tile

    def _load(self, rows: slice) -> np.ndarray:
        if isinstance(self.start, np.ndarray):
            return np.broadcast_to(self.start, (self.rows, 2**self.wires))[rows].copy()
        tile = np.empty((rows.stop - rows.start, 2**self.wires))
        for half, branch in enumerate(self.start):
            load_branch(tile, half, branch, rows.start)
        return tile

    def _lone_gate(self) -> np.ndarray | None:
        """The matrix, if there is just one real gate, between two equally long branches."""
        match self.start, self.steps:
            case (zero, one), [Multiplexer([0], matrices)] if matrices.dtype == np.float64:
                if len(matrices) == 1 and zero.table.shape[1] == one.table.shape[1]:
                    return matrices[0, 0]
        return None


def marginal(weights: np.ndarray, wires: Sequence[int]) -> np.ndarray:
    """Sum each row's weights over all wires but these, which come in the order given."""
    count = weights.shape[1].bit_length() - 1
    if list(wires) == list(range(count)):
        return weights
    tensor = weights.reshape(len(weights), *(2,) * count)
    moved = np.moveaxis(tensor, [wire + 1 for wire in wires], range(1, len(wires) + 1))
    others = 2 ** (count - len(wires))
    return (moved.reshape(-1, others) @ np.ones(others)).reshape(len(weights), -1)


def _branch(table: np.ndarray, rows: np.ndarray) -> Branch:
    table, squares = np.ascontiguousarray(table), np.empty((len(table), 1))
    sum_squares(0, len(table), table.reshape(*table.shape, 1), squares)
    return Branch(table, np.sqrt(0.5 / squares[:, 0]), np.ascontiguousarray(rows))


def _start(preparation: Operator, wires: int) -> np.ndarray | tuple[Branch, ...]:
    # An operator that knows its states as two branches, such as JointStates, is loaded lazily.
    if preparation.wires.tolist() == list(range(wires)) and hasattr(preparation, "branches"):
        return tuple(_branch(*branch) for branch in preparation.branches())
    states = preparation.state_vector(wire_order=list(range(wires)))
    states = np.asarray(states.toarray() if issparse(states) else states).reshape(-1, 2**wires)
    if np.iscomplexobj(states) and states.imag.any():
        return states.astype(np.complex128, copy=False)
    return states.real.astype(np.float64, copy=False)


@qml.QueuingManager.stop_recording()
def _step(operation: Operator) -> Multiplexer | Operator:
    """The operation as a multiplexer, if it is one, as one-qubit and controlled gates are."""
    wires = operation.wires.tolist()
    values = 2 ** len(wires) // 2
    if operation.name == "MultiplexedRY":
        cos, sin = np.cos(operation.data[0] / 2), np.sin(operation.data[0] / 2)
        return Multiplexer(wires, np.stack([cos, -sin, sin, cos], -1).reshape(-1, values, 2, 2))
    if 1 <= len(wires) <= 2 and operation.has_matrix:
        matrix = np.asarray(operation.matrix(), np.complex128).reshape(-1, values, 2, values, 2)
        blocks = np.einsum("svivj->svij", matrix)
        if np.count_nonzero(blocks) == np.count_nonzero(matrix):
            return Multiplexer(wires, (blocks if blocks.imag.any() else blocks.real).copy())
        return qml.QubitUnitary(matrix.reshape(-1, 4, 4).squeeze(), wires)
    if operation.batch_size != 1:
        return operation
    # Several of PennyLane's rules mistake a batch of one for an axis of the state.
    (tape,), _ = qml.transforms.broadcast_expand(QuantumScript([operation]))
    return tape.operations[0]


def _apply(step: Multiplexer | Operator, tile: np.ndarray, rows: slice) -> np.ndarray:
    if isinstance(step, Multiplexer):
        matrices = step.matrices if len(step.matrices) == 1 else step.matrices[rows]
        tile = tile.astype(np.result_type(tile, matrices), copy=False)
        strides = tile.shape[1] >> (np.array(step.wires) + 1)
        apply_multiplexer(tile.reshape(len(matrices), -1), matrices, strides)
        return tile
    # PennyLane's rules may cast a gate to the state's type, which would drop its imaginary
    # part. An operator whose own rule takes real states says so with ``keeps_real``.
    if not getattr(step, "keeps_real", False):
        tile = tile.astype(np.complex128, copy=False)
    qubits = (2,) * (tile.shape[1].bit_length() - 1)
    states = apply_operation(step, tile.reshape(-1, *qubits), is_state_batched=True)
    return np.require(states, requirements=["C", "W"]).reshape(tile.shape)


@compiled
def apply_multiplexer(states: np.ndarray, matrices: np.ndarray, strides: np.ndarray) -> None:
    """In place. A wire's stride is how far apart two amplitudes lie that differ in it alone."""
    # Two short tables give what the controls read: one for an index's low bits, one for its high.
    low, high = np.zeros(1024, np.int64), np.zeros(states.shape[1] // 1024 + 1, np.int64)
    for control in strides[:-1]:
        low = 2 * low + (np.arange(len(low)) & control > 0)
        high = 2 * high + (1024 * np.arange(len(high)) & control > 0)
    stride, run = strides[-1], strides.min()
    for state in range(len(states)):
        amplitudes, own = states[state], matrices[state]
        for pair in range(0, len(amplitudes) // 2, run):
            start = 2 * pair - (pair & stride - 1)
            # Unsigned indices spare Numba its test for negative ones.
            value = np.uint64(high[np.uint64(start >> 10)] + low[np.uint64(start & 1023)])
            a, b, c, d = own[value, 0, 0], own[value, 0, 1], own[value, 1, 0], own[value, 1, 1]
            if a == 1 and d == 1 and b == 0 and c == 0:
                continue
            for i in range(run):
                zero, one = np.uint64(start + i), np.uint64(start + i + stride)
                x, y = amplitudes[zero], amplitudes[one]
                amplitudes[zero], amplitudes[one] = a * x + b * y, c * x + d * y


@compiled
def load_branch(tile: np.ndarray, half: int, branch: Branch, start: int) -> None:
    """Write one half of the states from ``start`` on, so that the batch never exists whole."""
    halves = tile.reshape(2 * len(tile), -1)
    for state in range(len(tile)):
        row = branch.rows[start + state]
        scale, place = branch.scales[row], 2 * state + half
        for i in range(branch.table.shape[1]):
            halves[place, i] = branch.table[row, i] * scale
        padding = halves[place, branch.table.shape[1] :]
        for i in range(len(padding)):
            padding[i] = 0


@summing
def interfere_branches(
    zero: Branch, one: Branch, matrix: np.ndarray, start: int, probabilities: np.ndarray
) -> None:
    """Load states, apply a real gate to wire 0 and measure that wire, all in one pass."""
    for state in range(len(probabilities)):
        first, second = zero.rows[start + state], one.rows[start + state]
        a, c = matrix[0, 0] * zero.scales[first], matrix[1, 0] * zero.scales[first]
        b, d = matrix[0, 1] * one.scales[second], matrix[1, 1] * one.scales[second]
        reads_zero = reads_one = 0.0
        for i in range(zero.table.shape[1]):
            x, y = zero.table[first, i], one.table[second, i]
            reads_zero += (a * x + b * y) ** 2
            reads_one += (c * x + d * y) ** 2
        probabilities[state, 0], probabilities[state, 1] = reads_zero, reads_one
