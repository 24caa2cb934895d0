"""Circuits that estimate the cosine between two vectors: step 1 of Algorithm 1.

``inputs`` and ``weight`` are vectors, or batches of them along a first axis.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.wires import WiresLike

from qcnn_pl.circuits.loading import Oracle, RealGate, load_branches, reflect_about_zero
from qcnn_pl.circuits.vectors import QramTree, as_rows, joint_amplitudes


def interfere(inputs: Any, weight: Any) -> qml.operation.StatePrepBase:
    """Prepare (|0⟩|a⟩ + |1⟩|f⟩)/√2 and interfere the branches: the gates of the Hadamard test.

    Wire 0 then reads 0 with probability P = (1 + cos(a, f))/2. The preparation is returned.
    """
    preparation = load_branches(inputs, weight)
    qml.Hadamard(0)
    return preparation


def hadamard_test(inputs: Any, weight: Any) -> qml.measurements.ExpectationMP:
    """:func:`interfere`, and then measure ⟨Z⟩ of wire 0, which is the cosine."""
    interfere(inputs, weight)
    return qml.expval(qml.Z(0))


def amplified_test(inputs: Any, weight: Any, power: int) -> qml.measurements.ExpectationMP:
    """The Hadamard test after ``power`` Grover iterations (Suzuki et al., 2020).

    With P = sin²θ, wire 0 reads 0 with probability sin²((2·power + 1)θ).
    """
    amplify(inputs, weight, power)
    return qml.expval(qml.Z(0))


def amplify(inputs: Any, weight: Any, power: int) -> None:
    """The gates of :func:`amplified_test`, with no measurement."""
    loaded = interfere(inputs, weight)
    if power:
        GroverPower(loaded.data[0][..., None, :], loaded.wires, power, controlled=False)


def amplitude_estimation(inputs: Any, weight: Any, bits: int) -> qml.measurements.ProbabilityMP:
    """Phase estimation on the Grover operator of the Hadamard test (Brassard et al., 2002).

    The last ``bits`` wires read y, and sin²(πy / 2^bits) estimates P = (1 + cos(a, f))/2.
    """
    loaded = interfere(inputs, weight)
    phase_wires = range(len(loaded.wires), len(loaded.wires) + bits)
    estimate_phase(loaded.data[0][..., None, :], loaded.wires, phase_wires)
    return qml.probs(wires=phase_wires)


def estimate_phase(states: np.ndarray, wires: Sequence[int], phase_wires: Sequence[int]) -> None:
    """Write the eigenphase of the Grover operator on ``wires`` to ``phase_wires``."""
    for wire in phase_wires:
        qml.Hadamard(wire)
    for significance, wire in enumerate(reversed(phase_wires)):
        GroverPower(states, [wire, *wires], 2**significance, controlled=True)
    qml.adjoint(qml.QFT(phase_wires))


def outcome_cosines(bits: int) -> np.ndarray:
    """The cosine 2·sin²(πy/T) − 1 for each folded outcome y = 0 … T/2. It is exactly 0 at T/4."""
    size = 2**bits
    return np.sin(2 * np.pi * (np.arange(size // 2 + 1) - size / 4) / size)


class GroverPower(RealGate):
    """Q^power with Q = −U S₀ U† S_good, where U is a Hadamard test and "good" is its outcome 0.

    ``states`` holds, for each value of an index register, the joint state that U loads before
    its Hadamard gate. The wires are the control if there is one, the index, then U's wires.
    """

    ndim_params = (2,)

    def __init__(self, states: np.ndarray, wires: WiresLike, power: int, controlled: bool) -> None:
        self._hyperparameters = {"power": power, "controlled": controlled}
        self.symbol = f"Q^{power}"
        super().__init__(states, wires=wires)

    def act(self, amplitudes: np.ndarray) -> np.ndarray:
        power, controlled = self.hyperparameters["power"], self.hyperparameters["controlled"]
        rows, size = self.data[0].shape[-2:]
        result = np.array(amplitudes, order="C").reshape(
            len(amplitudes), 1 + controlled, rows, size, -1
        )
        zero, one = np.split(self.data[0], 2, axis=-1)
        prepared = np.concatenate([zero + one, zero - one], axis=-1) / np.sqrt(2)
        signs = np.repeat([1.0, -1.0], size // 2)
        # Q = (1 − 2|ψ⟩⟨ψ|) Z = Z − 2|left⟩⟨right|, and its inverse is its transpose.
        left, right = (prepared, prepared * signs) if power > 0 else (prepared * signs, prepared)
        left, right = 2 * left[..., :, None], right[..., None, :]

        block = result[:, -1]
        # Squaring the matrix of Q pays for small registers; repeating its reflections for large.
        if size**2 * abs(power).bit_length() < 32 * abs(power) * block.shape[-1]:
            block[...] = np.linalg.matrix_power(np.diag(signs) - left * right, abs(power)) @ block
        else:
            for _ in range(abs(power)):
                overlap = right @ block
                block[..., size // 2 :, :] *= -1
                block -= left * overlap
        return result

    @staticmethod
    def compute_decomposition(
        states: np.ndarray, wires: WiresLike, power: int, controlled: bool
    ) -> list[qml.operation.Operator]:
        control, loaded = list(wires[: int(controlled)]), list(wires[int(controlled) :])
        test_wires = loaded[states.shape[-2].bit_length() - 1 :]
        flag = test_wires[0]
        angles = QramTree(states).angles()

        def mark() -> list[qml.operation.Operator]:
            # −S_good is Z. The minus matters under a control: without it the estimate is 1 − P.
            return [qml.CZ([*control, flag]) if controlled else qml.Z(flag)]

        def reflect() -> list[qml.operation.Operator]:
            return [
                qml.Hadamard(flag),
                qml.adjoint(Oracle(angles, loaded)),
                *reflect_about_zero(test_wires, control),
                Oracle(angles, loaded),
                qml.Hadamard(flag),
            ]

        steps = (mark, reflect) if power > 0 else (reflect, mark)
        return [gate for _ in range(abs(power)) for step in steps for gate in step()]

    def adjoint(self) -> "GroverPower":
        power, controlled = self.hyperparameters["power"], self.hyperparameters["controlled"]
        return GroverPower(self.data[0], self.wires, -power, controlled)


def unary_test(inputs: ArrayLike, weight: ArrayLike) -> qml.measurements.ProbabilityMP:
    """The signed cosine c of two vectors, on a flag qubit and one qubit for each entry.

    The excitation is split between the flag and the register. The register loads ``inputs`` and
    unloads ``weight``, and the two parts are joined again. The excitation is then on wire 1 with
    probability (1 + c)²/4, and on wire 0 with probability (1 − c)²/4, so their difference is c.
    An outcome without exactly one excitation can only come from an error. This is how such
    algorithms have run on hardware (Johri et al., arXiv:2012.04145).

    Args:
        inputs: A vector, or a batch of them along a first axis.
        weight: The same, with as many entries.

    >>> qnode = qml.QNode(qc.circuits.unary_test, qml.device("default.qubit"))
    >>> probabilities = qnode([3.0, -4.0], [0.0, 1.0])
    >>> round(float(probabilities[0b010] - probabilities[0b100]), 6)
    -0.8
    """
    inputs, weight = as_rows(inputs), as_rows(weight)
    wires = range(unary_wires(inputs.shape[-1]))
    # This checks and scales both vectors. Its padding takes no qubits here.
    loaded, unloaded = np.split(joint_amplitudes(inputs, weight), 2, axis=-1)
    register = wires[1:]

    qml.Hadamard(0)
    qml.CNOT([0, 1])
    qml.X(1)
    for angle, pair in _tree(loaded[..., : len(register)], register):
        qml.SingleExcitation(angle, pair)
    for angle, pair in reversed(list(_tree(unloaded[..., : len(register)], register))):
        qml.SingleExcitation(-angle, pair)
    qml.SingleExcitation(np.pi / 2, [1, 0])
    return qml.probs(wires=wires)


def unary_wires(dimension: int) -> int:
    """The flag and the register. A single entry needs a second qubit to carry its sign."""
    return 1 + max(dimension, 2)


def _tree(vectors: np.ndarray, wires: Sequence[int]) -> Iterator[tuple[np.ndarray, list[int]]]:
    """The rotations that spread an excitation on the first wire, by halves, into the vector."""
    if len(wires) == 1:
        return
    half = len(wires) // 2
    left, right = vectors[..., :half], vectors[..., half:]
    yield 2 * np.arctan2(_amplitude(right), _amplitude(left)), [wires[half], wires[0]]
    yield from _tree(left, wires[:half])
    yield from _tree(right, wires[half:])


def _amplitude(part: np.ndarray) -> np.ndarray:
    """A part's norm. A single entry keeps its sign, since no later rotation could give it one."""
    return part[..., 0] if part.shape[-1] == 1 else np.linalg.norm(part, axis=-1)
