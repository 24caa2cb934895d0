"""From a quantum function to the gates that a device or a file takes."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator

from qcnn_pl.circuits.loading import OwnGate, load_state
from qcnn_pl.circuits.matrix import Reflections
from qcnn_pl.core.errors import InputError

_MOST_WIRES_FOR_A_MATRIX = 9
_ELEMENTARY = {"CNOT", "Hadamard", "PauliX", "PauliY", "PauliZ", "RX", "RY", "RZ", "PhaseShift"}
Transformed = tuple[qml.tape.QuantumScriptBatch, qml.typing.PostprocessingFn]

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # Otherwise a child could inherit the lock from a thread that it does not have.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def exclusively() -> Iterator[None]:
    """Build and run circuits apart from other threads, and from any circuit being recorded.

    PennyLane records every new operator in one list for the whole process. Two threads that used
    it at once would add gates to each other's circuits, or wait for each other for ever.
    """
    with _lock, qml.QueuingManager.stop_recording():
        yield


def traced(function: Callable[..., object], *operands: object) -> qml.tape.QuantumScript:
    """The circuit that a quantum function makes."""
    with exclusively():
        return qml.tape.make_qscript(function)(*operands)


def traced_probabilities(
    function: Callable[..., object], *operands: object
) -> qml.tape.QuantumScript:
    """The circuit of a user's function, which must be one that any backend can run."""
    tape, name = traced(function, *operands), function.__qualname__
    measured = [m for m in tape.measurements if isinstance(m, ProbabilityMP) and m.wires]
    if len(measured) != 1 or len(tape.measurements) != 1:
        raise InputError(f"{name} must return qml.probs(wires=...).")
    if not all(isinstance(wire, int) for wire in tape.wires):
        raise InputError(f"{name} must act on wires 0, 1, 2, ….")
    return tape


@qml.transform
def to_gates(tape: qml.tape.QuantumScript) -> Transformed:
    """A transform to one-qubit gates and CNOTs. Real states are loaded from their QRAM trees."""
    return _with_operations(tape, elementary_gates(tape.operations))


def elementary_gates(operations: Iterable[Operator]) -> list[Operator]:
    """The operations as one-qubit gates and CNOTs, up to a global phase."""
    return _expanded(operations, lambda operation: operation.name in _ELEMENTARY)


@qml.transform
def to_standard_operators(tape: qml.tape.QuantumScript) -> Transformed:
    """A transform that expands our own operators, which most devices would apply as matrices."""

    def as_small_matrix(gate: Operator) -> Operator:
        """A simulator applies one small matrix much faster than the gates that make it up."""
        is_small = isinstance(gate, Reflections) and len(gate.wires) <= _MOST_WIRES_FOR_A_MATRIX
        return qml.QubitUnitary(gate.matrix(), gate.wires) if is_small else gate

    def is_standard(gate: Operator) -> bool:
        return not isinstance(getattr(gate, "base", gate), OwnGate)

    return _with_operations(tape, _expanded(map(as_small_matrix, tape.operations), is_standard))


@qml.transform
def exportable(tape: qml.tape.QuantumScript) -> Transformed:
    """A transform that changes nothing on a simulator, and lets ``qml.to_openqasm`` work.

    PennyLane decomposes states and matrices with a global phase, which OpenQASM 2 cannot express.
    """

    def without_phase(gate: Operator) -> Operator:
        ours = {qml.StatePrep: StatePrep, qml.QubitUnitary: QubitUnitary}.get(type(gate))
        return ours(gate.data[0], gate.wires) if ours else gate

    with qml.QueuingManager.stop_recording():
        return _with_operations(tape, list(map(without_phase, tape.operations)))


# These keep the names of PennyLane's operators, because plugins know an operator by its name.
class StatePrep(qml.StatePrep):
    def decomposition(self) -> list[Operator]:
        return elementary_gates([qml.StatePrep(self.data[0], self.wires)])


class QubitUnitary(qml.QubitUnitary):
    def decomposition(self) -> list[Operator]:
        return elementary_gates([qml.QubitUnitary(self.data[0], self.wires)])


@qml.QueuingManager.stop_recording()
def _expanded(
    operations: Iterable[Operator], accepted: Callable[[Operator], bool]
) -> list[Operator]:
    gates = []
    for operation in operations:
        if accepted(operation):
            gates.append(operation)
        elif isinstance(operation, qml.StatePrep) and np.isrealobj(operation.data[0]):
            gates += _expanded([load_state(operation.data[0], operation.wires)], accepted)
        # Controls are expanded before their targets, so a phase that is left is global.
        elif not isinstance(operation, qml.GlobalPhase | qml.Identity):
            gates += _expanded(operation.decomposition(), accepted)
    return gates


def _with_operations(tape: qml.tape.QuantumScript, operations: list[Operator]) -> Transformed:
    return (tape.copy(operations=operations),), lambda results: results[0]


#: What a profile's ``loading`` does to a QNode.
LOADERS: dict[str, Callable[[qml.QNode], qml.QNode]] = {
    "native": lambda qnode: qnode,
    "state": to_standard_operators,
    "gates": to_gates,
    # The backend asks each circuit for its unary form, and any other state stays binary.
    "unary": to_gates,
}


def to_openqasm(circuit: Callable[..., object], *operands: object, **options: object) -> str:
    """A circuit as an OpenQASM 2 program of one-qubit gates and CNOTs.

    Wire i is ``q[i]``. The first measured wire goes to the highest bit of ``c``, so a bit string
    from Qiskit, read as a binary number, is the index of that outcome in ``qml.probs``.

    Args:
        circuit: A quantum function, such as those of :mod:`qcnn_pl.circuits`, or a QNode.
        *operands: Its arguments, for one circuit rather than a batch.
        **options: Its keyword arguments.

    Raises:
        InputError: If the arguments make a batch of circuits.

    >>> print(qc.circuits.to_openqasm(qc.circuits.tomography_magnitudes, [1.0, 1.0]))
    OPENQASM 2.0;
    include "qelib1.inc";
    qreg q[1];
    creg c[1];
    ry(1.5707963267948966) q[0];
    measure q[0] -> c[0];
    """
    function = circuit.func if isinstance(circuit, qml.QNode) else circuit
    with exclusively():
        tape = qml.tape.make_qscript(function)(*operands, **options)
        if (tape.batch_size or 1) > 1:
            raise InputError(
                f"These arguments make {tape.batch_size} circuits, and a program holds one. "
                "Export one row at a time."
            )
        gates = qml.tape.QuantumScript(elementary_gates(tape.operations + tape.diagonalizing_gates))
        (unbatched,), _ = qml.transforms.broadcast_expand(gates)
        wires = qml.wires.Wires(range(max(tape.wires) + 1))
        program = qml.to_openqasm(unbatched, wires, measure_all=False)

    # PennyLane would number the bits the other way, and the measured qubits by their first use.
    measured = qml.wires.Wires.all_wires([each.wires or wires for each in tape.measurements])
    lines = program.splitlines()
    lines.insert(lines.index(f"qreg q[{len(wires)}];") + 1, f"creg c[{len(measured)}];")
    lines += [f"measure q[{wire}] -> c[{bit}];" for bit, wire in enumerate(measured[::-1])]
    return "\n".join(lines) + "\n"
