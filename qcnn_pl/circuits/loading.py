"""Load states from QRAM trees, and the gates that this takes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.devices.qubit import apply_operation
from pennylane.templates.state_preparations.mottonen import compute_theta, gray_code
from pennylane.wires import WiresLike

from qcnn_pl.circuits.vectors import QramMatrix, QramTree, as_rows, joint_amplitudes, pad
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.precision import register_size
from qcnn_pl.core.rows import PickedRows


class OwnGate(qml.operation.Operation):
    """An operator of this package. It decomposes into PennyLane's, and is drawn as its symbol."""

    grad_method = None
    symbol: str

    def label(self, decimals: object = None, base_label: str = "", cache: object = None) -> str:
        return base_label or self.symbol


class RealGate(OwnGate):
    """One that ``default.qubit`` and ``qcnn.qubit`` apply in one step. Real states stay real."""

    keeps_real = True

    def act(self, amplitudes: np.ndarray) -> np.ndarray:
        """The gate on the middle axis of (batch, its wires, the other wires)."""
        raise NotImplementedError

    def matrix(self, wire_order: WiresLike | None = None) -> np.ndarray:
        size, rows = 2 ** len(self.wires), self.batch_size
        columns = self.act(np.broadcast_to(np.eye(size), (rows or 1, size, size)))
        matrices = columns.reshape((rows, size, size) if rows else (size, size))
        return qml.math.expand_matrix(matrices, self.wires, wire_order)


@apply_operation.register
def _apply(op: RealGate, state: np.ndarray, is_state_batched: bool = False, **_: Any) -> np.ndarray:
    states = state if is_state_batched else state[None]
    shape = (op.batch_size or len(states), *states.shape[1:])
    axes, front = [wire + 1 for wire in op.wires], range(1, len(op.wires) + 1)
    moved = np.broadcast_to(np.moveaxis(states, axes, front), shape)
    amplitudes = op.act(moved.reshape(shape[0], 2 ** len(axes), -1))
    states = np.moveaxis(amplitudes.reshape(shape), front, axes)
    return states if is_state_batched or op.batch_size else states[0]


class Oracle(OwnGate):
    """One QRAM query, |r⟩|0⟩ → |r⟩|row r⟩, from the (rows, nodes) angles of the rows' trees.

    The index register comes first among the wires. A zero row does nothing.
    """

    ndim_params = (2,)
    symbol = "QRAM"

    def __init__(self, angles: np.ndarray, wires: WiresLike, id: str | None = None) -> None:
        rows, nodes = angles.shape[-2:]
        if rows * (nodes + 1) != 2 ** len(wires):
            needed = (rows * (nodes + 1)).bit_length() - 1
            raise InputError(f"This data takes {needed} wires in all; got {len(wires)}.")
        super().__init__(angles, wires=wires, id=id)

    @staticmethod
    def compute_decomposition(angles: np.ndarray, wires: WiresLike) -> list[qml.operation.Operator]:
        index_size = angles.shape[-2].bit_length() - 1
        return [
            MultiplexedRY(
                angles[..., 2**level - 1 : 2 ** (level + 1) - 1].reshape(*angles.shape[:-2], -1),
                wires[: index_size + level + 1],
            )
            for level in range(len(wires) - index_size)
        ]


def load_state(vector: ArrayLike | QramTree, wires: WiresLike, control: Hashable = None) -> Oracle:
    """|0⟩ → |x⟩, signs included, for a vector or a :class:`QramTree`.

    With a ``control`` wire, the state is loaded only where that wire is 1.
    """
    angles = (vector if isinstance(vector, QramTree) else QramTree(vector)).angles()
    if control is None:
        return Oracle(angles[..., None, :], list(wires))
    return Oracle(np.stack([np.zeros_like(angles), angles], axis=-2), [control, *wires])


def load_rows(matrix: ArrayLike | QramMatrix, index_wires: WiresLike, wires: WiresLike) -> Oracle:
    """The row oracle |p⟩|0⟩ → |p⟩|A_p⟩, for a matrix or a :class:`QramMatrix`."""
    return Oracle(pad(_stored(matrix).rows.angles(), axis=0), [*index_wires, *wires])


def load_norms(matrix: ArrayLike | QramMatrix, wires: WiresLike) -> Oracle:
    """The norm oracle |0⟩ → Σ ‖A_p‖ |p⟩ / ‖A‖, for a matrix or a :class:`QramMatrix`."""
    return load_state(_stored(matrix).norms, wires)


def _stored(matrix: ArrayLike | QramMatrix) -> QramMatrix:
    return matrix if isinstance(matrix, QramMatrix) else QramMatrix(matrix)


class MultiplexedRY(RealGate):
    """RY(angles[c]) on the last wire, where the other wires hold c.

    ``qml.SelectPauliRot`` is the same gate, but ``default.qubit`` takes minutes over it on 10
    wires, and milliseconds over this.
    """

    ndim_params = (1,)
    symbol = "MuxRY"

    def act(self, amplitudes: np.ndarray) -> np.ndarray:
        half = self.data[0][..., None] / 2
        cos, sin = np.cos(half), np.sin(half)
        zero, one = amplitudes[:, 0::2], amplitudes[:, 1::2]
        return np.stack([cos * zero - sin * one, sin * zero + cos * one], axis=2)

    @staticmethod
    def compute_decomposition(angles: np.ndarray, wires: WiresLike) -> list[qml.operation.Operator]:
        """One RY and one CNOT for each angle, in Gray-code order (Möttönen et al., 2004)."""
        *controls, target = wires
        if not controls:
            return [qml.RY(angles[..., 0], target)]
        steps, codes, gates = compute_theta(angles), gray_code(len(controls)), []
        for index, flipped in enumerate((codes ^ np.roll(codes, -1)).tolist()):
            gates.append(qml.RY(steps[..., index], target))
            gates.append(qml.CNOT([controls[-flipped.bit_length()], target]))
        return gates

    def adjoint(self) -> "MultiplexedRY":
        return MultiplexedRY(-self.data[0], self.wires)


class JointStates(qml.operation.StatePrepBase):
    """``StatePrep`` of the joint state of ``first[first_rows]`` and ``second[second_rows]``.

    ``qcnn.qubit`` writes the states out a few at a time. The narrower table is padded with zeros.
    """

    num_params = 4
    ndim_params = (2, 1, 2, 1)

    @property
    def batch_size(self) -> int:
        return len(self.data[1])

    def branches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each value of the first wire: a table of vectors, and the rows that are picked."""
        return list(zip(self.data[0::2], self.data[1::2], strict=True))

    @qml.QueuingManager.stop_recording()
    def state_vector(self, wire_order: Any = None) -> np.ndarray:
        size = 2 ** (len(self.wires) - 1)
        first, second = (pad(table, size=size)[rows] for table, rows in self.branches())
        return qml.StatePrep(joint_amplitudes(first, second), self.wires).state_vector(wire_order)


def load_branches(first: Any, second: Any) -> qml.operation.StatePrepBase:
    """(|0⟩|first⟩ + |1⟩|second⟩)/√2. Rows that are not yet written out stay so."""
    if isinstance(first, PickedRows):
        wires = range(1 + register_size(max(first.table.shape[1], second.table.shape[1])))
        return JointStates(first.table, first.rows, second.table, second.rows, wires=wires)
    state = joint_amplitudes(as_rows(first), as_rows(second))
    return qml.StatePrep(state, wires=range(register_size(state.shape[-1])))


def reflect_about_zero(wires: WiresLike, control: WiresLike = ()) -> list[qml.operation.Operator]:
    """S₀ = 1 − 2|0⟩⟨0|, where every control wire is 1.

    ``qml.FlipSign`` is the same gate, but ``default.qubit`` applies it as a dense matrix: 0.7 s
    against 3 ms on 12 wires. It also fails on one wire.
    """
    *others, target = wires
    if not others and not control:
        return [qml.X(target), qml.Z(target), qml.X(target)]
    values = [1] * len(control) + [0] * len(others)
    return [
        qml.X(target),
        qml.Hadamard(target),
        qml.MultiControlledX([*control, *others, target], control_values=values),
        qml.Hadamard(target),
        qml.X(target),
    ]
