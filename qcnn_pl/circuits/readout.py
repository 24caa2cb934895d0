"""Circuits that read a vector or a matrix product out of its state: sampling and Algorithm 3."""

from itertools import count, islice

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from qcnn_pl.circuits.estimation import interfere
from qcnn_pl.circuits.loading import Oracle, load_state
from qcnn_pl.circuits.vectors import QramTree, amplitudes, as_real, pad
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.precision import register_size


def importance_sampling(values: ArrayLike) -> qml.measurements.ProbabilityMP:
    """Measure a state with amplitudes ∝ √f, so that pixel i comes with probability f_i / Σf."""
    if np.any((values := as_real(values)) < 0):
        raise InputError("values must not be negative; apply the activation first.")
    return tomography_magnitudes(np.sqrt(values))


def tomography_magnitudes(vector: ArrayLike) -> qml.measurements.ProbabilityMP:
    """Stage one of Algorithm 3: measure |x⟩. The frequencies p_i estimate x_i²."""
    state = amplitudes(vector)
    loaded = qml.StatePrep(state, wires=range(register_size(state.shape[-1])))
    return qml.probs(wires=loaded.wires)


def tomography_signs(vector: ArrayLike, frequencies: ArrayLike) -> qml.measurements.ProbabilityMP:
    """Stage two of Algorithm 3: interfere |x⟩ with Σ √p_i |i⟩.

    Outcome (0, i) has probability (x_i + √p_i)²/4: about p_i if x_i is positive, else about 0.
    """
    return qml.probs(wires=interfere(vector, np.sqrt(as_real(frequencies))).wires)


def product_state(left: ArrayLike, right: ArrayLike) -> qml.measurements.ProbabilityMP:
    """Measure (k, i, j), for factors shaped (K, I) and (K, J). Keep the shots with k = 0.

    With w_k = ‖L_k‖‖R_k‖ and λ = Σ w_k, it prepares Σ √(w_k/λ) |k⟩, loads both rows k, and undoes
    the first step. Where k then reads 0, the amplitudes are (LᵀR)_ij / λ. That happens with
    probability ‖LᵀR‖² / λ², which gives the norm.
    """
    k, i, j = _multiply(left, right, branch=[])
    return qml.probs(wires=k + i + j)


def product_signs(
    left: ArrayLike, right: ArrayLike, frequencies: ArrayLike, success_rate: float
) -> qml.measurements.ProbabilityMP:
    """The sign stage of Algorithm 3 for the product. Measure (b, k, i, j) and keep k = 0.

    Only a share ``success_rate`` of the product's branch survives, so the branch of the (I, J)
    ``frequencies`` starts that much smaller, and the two interfere with equal weight.
    """
    qml.RY(2 * np.arctan(np.sqrt(success_rate)), 0)
    k, i, j = _multiply(left, right, branch=[0])
    load_state(np.sqrt(pad(pad(as_real(frequencies)), axis=0)).ravel(), i + j, control=0)
    qml.Hadamard(0)
    return qml.probs(wires=[0, *k, *i, *j])


def product_registers(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[int, int, int]:
    """The sizes of the registers k, i and j, for factors of these shapes."""
    return register_size(left[0]), register_size(left[1]), register_size(right[1])


def _multiply(left: ArrayLike, right: ArrayLike, branch: list[int]) -> list[list[int]]:
    """Prepare the product where the branch wire, if there is one, is 0. Give its registers."""
    left, right = as_real(left), as_real(right)
    if left.ndim != 2 or right.ndim != 2 or len(left) != len(right):
        raise InputError(f"Expected factors (K, I) and (K, J); got {left.shape} and {right.shape}.")
    free = count(len(branch))
    k, i, j = (list(islice(free, size)) for size in product_registers(left.shape, right.shape))

    def oracle(angles: np.ndarray, wires: list[int]) -> Oracle:
        idle = [np.zeros_like(angles)] * len(branch)
        return Oracle(np.concatenate([angles, *idle]), branch + wires)

    left_rows, right_rows = QramTree(pad(left, axis=0)), QramTree(pad(right, axis=0))
    weights = QramTree(np.sqrt(left_rows.norm * right_rows.norm)).angles()[None]
    oracle(weights, k)
    oracle(left_rows.angles(), k + i)
    oracle(right_rows.angles(), k + j)
    qml.adjoint(oracle(weights, k))
    return [k, i, j]
