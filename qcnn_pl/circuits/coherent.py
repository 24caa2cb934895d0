"""The whole of Algorithm 1 as one circuit, with no measurement until the end."""

from typing import NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from qcnn_pl.circuits.estimation import estimate_phase, outcome_cosines
from qcnn_pl.circuits.loading import MultiplexedRY, Oracle, load_state, reflect_about_zero
from qcnn_pl.circuits.vectors import QramTree, as_real, joint_amplitudes, pad
from qcnn_pl.core.errors import InputError, check_whole
from qcnn_pl.core.precision import register_size

_WIDEST = 30


class Registers(NamedTuple):
    """The size of each register, in the order of the wires."""

    flag: int
    patch: int
    kernel: int
    value: int
    test: int
    phases: int

    @classmethod
    def of(cls, patches: int, kernels: int, dimension: int, phases: int, value: int) -> "Registers":
        test = 1 + register_size(dimension)
        return cls(1, register_size(patches), register_size(kernels), value, test, phases)


def coherent_layer(
    patches: ArrayLike,
    kernels: ArrayLike,
    *,
    cap: float,
    bits: int,
    bias: ArrayLike | None = None,
    copies: int = 1,
    value_bits: int = 3,
    rounds: int = 0,
) -> qml.measurements.ProbabilityMP:
    """Steps 1 and 2 of Algorithm 1. Measure (flag, p, q, v) and keep the shots whose flag is 1.

    The kept shots follow Pr(p, q, v) ∝ π_pq(v)·v, where π_pq is the law of the pixel's estimate.

    Args:
        patches: The patch matrix A, shaped (P, d).
        kernels: The kernels, shaped (Q, d).
        cap: C of capReLU. The pixel's value is C·v / (2^value_bits − 1).
        bits: The size of each phase register.
        bias: One number for each kernel.
        copies: Phase registers, an odd number, whose median is the estimate.
        value_bits: The size of the value register.
        rounds: Rounds of amplitude amplification.
    """
    patches, kernels = as_real(patches), as_real(kernels)
    check_whole("bits", bits, 1)
    check_whole("value_bits", value_bits, 1)
    if copies < 1 or copies % 2 == 0:
        raise InputError(f"copies must be odd, so that they have a median; got {copies}.")
    layout = Registers.of(len(patches), len(kernels), patches.shape[1], bits * copies, value_bits)
    if sum(layout) > _WIDEST:
        raise InputError(
            f"This circuit needs {sum(layout)} qubits, and its tables fit in memory up to "
            f"{_WIDEST}. Use fewer bits or copies, or a smaller image."
        )
    flag, p, q, value, test, phases = map(list, qml.registers(layout._asdict()).values())
    states = joint_amplitudes(_loadable(patches)[:, None], _loadable(kernels)[None])
    states = states.reshape(-1, states.shape[-1])
    pixels = _estimates(patches, kernels, bits, copies)
    if bias is not None:
        pixels += pad(as_real(bias))[:, None]
    top = 2**value_bits - 1
    levels = np.rint(np.clip(pixels / cap, 0, 1) * top).astype(int).ravel()

    def prepare() -> None:
        for count, wires in ((len(patches), p), (len(kernels), q)):
            # The uniform superposition depends on no data, so it is gates and not a query.
            with qml.QueuingManager.stop_recording():
                uniform = load_state(np.ones(count), wires)
            uniform.decomposition()
        Oracle(QramTree(states).angles(), p + q + test)
        qml.Hadamard(test[0])
        # The copies share one test register: each leaves it in an eigenstate of the next.
        for start in range(0, len(phases), bits):
            estimate_phase(states, p + q + test, phases[start : start + bits])
        for significance, wire in enumerate(reversed(value)):
            MultiplexedRY(np.pi * (levels >> significance & 1), [*p, *q, *phases, wire])
        MultiplexedRY(2 * np.arcsin(np.sqrt(np.arange(top + 1) / top)), value + flag)

    prepare()
    for _ in range(rounds):
        qml.Z(flag)
        qml.adjoint(prepare)()
        reflect_about_zero(range(sum(layout)))
        prepare()
    return qml.probs(wires=flag + p + q + value)


def _loadable(rows: np.ndarray) -> np.ndarray:
    """Pad the index, and stand any state in for a zero row: its norm makes its pixel 0 anyway."""
    padded = pad(rows, axis=0)
    return np.where(padded.any(axis=1, keepdims=True), padded, 1.0)


def _estimates(patches: np.ndarray, kernels: np.ndarray, bits: int, copies: int) -> np.ndarray:
    """Ȳ for each p, q and reading of the phase registers.

    It stands for the reversible arithmetic of step 1.2, and uses only the norms.
    """
    outcomes = np.arange(2**bits)
    folded = np.minimum(outcomes, 2**bits - outcomes)
    medians = np.median(np.meshgrid(*[folded] * copies, indexing="ij"), axis=0).astype(int)
    norms = np.outer(*(pad(np.linalg.norm(rows, axis=1)) for rows in (patches, kernels)))
    return norms[..., None] * outcome_cosines(bits)[medians.ravel()]
