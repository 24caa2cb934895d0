"""How many CNOT gates :func:`to_gates` would make, without making them.

The counts assume that any two qubits can interact. A device's own layout only adds to them.
"""

from functools import cache

import pennylane as qml

from qcnn_pl.circuits.coherent import Registers
from qcnn_pl.circuits.estimation import GroverPower
from qcnn_pl.circuits.loading import Oracle, reflect_about_zero
from qcnn_pl.circuits.lowering import elementary_gates, exclusively
from qcnn_pl.core.cost import Cost


@cache
def loading_gates(wires: int, index_wires: int = 0) -> int:
    """Loading a state, or one of the states that an index register chooses among."""
    return sum(_multiplexer_gates(index_wires + level) for level in range(wires))


def grover_gates(wires: int, controlled: bool, index_wires: int = 0) -> int:
    """One Grover iteration of a Hadamard test on this many wires."""
    control = 1 if controlled else 0
    # PennyLane makes the CZ that marks the good outcome from two CNOTs.
    return 2 * control + 2 * loading_gates(wires, index_wires) + _flip_gates(wires + control)


def reflection_gates(wires: int) -> int:
    """One reflection about a state: unload it, flip the sign of |0⟩, and load it."""
    return 2 * loading_gates(wires) + _flip_gates(wires)


def fourier_gates(wires: int) -> int:
    """A Fourier transform or its inverse: two for each pair of wires, and three for each swap."""
    return wires * (wires - 1) + 3 * (wires // 2)


def coherent_gates(layout: Registers, bits: int, rounds: int) -> int:
    """The whole of Algorithm 1 in one circuit, with its rounds of amplitude amplification."""
    index = layout.patch + layout.kernel
    iterations = (2**bits - 1) * grover_gates(layout.test, controlled=True, index_wires=index)
    preparation = (
        loading_gates(layout.patch)
        + loading_gates(layout.kernel)
        + loading_gates(layout.test, index)
        + layout.phases // bits * (iterations + fourier_gates(bits))
        + layout.value * _multiplexer_gates(index + layout.phases)
        + _multiplexer_gates(layout.value)
    )
    flips = rounds * _flip_gates(sum(layout)) if rounds else 0
    return (2 * rounds + 1) * preparation + flips


def shot_cost(circuit: qml.tape.QuantumScript) -> Cost:
    """What one shot of any circuit takes."""
    with exclusively():
        gates = sum(map(_gates_in, circuit.operations))
        queries = sum(map(_queries_in, circuit.operations))
    return Cost(0, 1, queries, max(circuit.wires) + 1, gates)


def _gates_in(operation: qml.operation.Operator) -> int:
    if type(operation) is qml.StatePrep:
        return loading_gates(len(operation.wires))
    ours = operation.base if isinstance(operation, qml.ops.Adjoint) else operation
    if isinstance(ours, GroverPower):
        power, controlled = ours.hyperparameters["power"], ours.hyperparameters["controlled"]
        index_wires, wires = (size.bit_length() - 1 for size in ours.data[0].shape[-2:])
        return abs(power) * grover_gates(wires, controlled, index_wires)
    if isinstance(ours, Oracle):
        index_wires = ours.data[0].shape[-2].bit_length() - 1
        return loading_gates(len(ours.wires) - index_wires, index_wires)
    return sum(gate.name == "CNOT" for gate in elementary_gates([operation]))


def _queries_in(operation: qml.operation.Operator) -> int:
    while hasattr(operation, "base"):
        operation = operation.base
    if isinstance(operation, GroverPower):
        return 2 * abs(operation.hyperparameters["power"])
    return int(isinstance(operation, Oracle | qml.StatePrep | qml.MottonenStatePreparation))


def _multiplexer_gates(controls: int) -> int:
    return 2**controls if controls else 0


@cache
def _flip_gates(wires: int) -> int:
    """PennyLane chooses how to decompose a gate with many controls, so this one is counted."""
    with exclusively():
        return sum(map(_gates_in, reflect_about_zero(range(wires))))
