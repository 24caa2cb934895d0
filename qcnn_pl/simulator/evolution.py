"""Apply a circuit's gates to a state vector, which stays real for as long as they are."""

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import apply_operation, create_initial_state


def final_state(circuit: qml.tape.QuantumScript) -> tuple[np.ndarray, bool]:
    """The state after a circuit on wires 0…n−1, and whether its first axis is a batch."""
    operations = list(circuit.operations)
    preparation = None
    if operations and isinstance(operations[0], qml.operation.StatePrepBase):
        preparation = operations.pop(0)
    state = _initial_state(preparation, len(circuit.wires))
    batched = preparation is not None and preparation.batch_size is not None
    for operation in operations:
        state = apply(operation, state, batched)
        batched = batched or operation.batch_size is not None
    return state, batched


def _initial_state(preparation: qml.operation.Operator | None, wires: int) -> np.ndarray:
    if preparation is None:
        state = np.zeros((2,) * wires)
        state[(0,) * wires] = 1
        return state
    if (
        type(preparation) is qml.StatePrep
        and isinstance(vector := preparation.data[0], np.ndarray)
        and vector.dtype == np.float64
        and preparation.wires.tolist() == list(range(wires))
    ):
        return vector.reshape(vector.shape[:-1] + (2,) * wires)
    return create_initial_state(range(wires), preparation).astype(complex)


def apply(operation: qml.operation.Operator, state: np.ndarray, batched: bool) -> np.ndarray:
    """One gate. An operator whose own rule takes real states says so with ``keeps_real``."""
    if len(operation.wires) == 1 and operation.batch_size is None and operation.has_matrix:
        matrix = operation.matrix()
        matrix = matrix if matrix.imag.any() else matrix.real
        pairs = state.reshape(-1, 2, 2 ** (state.ndim - batched - 1 - operation.wires[0]))
        # BLAS is the faster once the rows are long enough to pay for a call on each.
        if pairs.shape[2] >= 8:
            return (matrix @ pairs).reshape(state.shape)
        return (matrix[:, :1] * pairs[:, :1] + matrix[:, 1:] * pairs[:, 1:]).reshape(state.shape)
    # PennyLane's rules may cast a gate to the state's type, which would drop its imaginary part.
    if not getattr(operation, "keeps_real", False):
        state = state.astype(complex, copy=False)
    return apply_operation(operation, state, is_state_batched=batched)
