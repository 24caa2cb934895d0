"""Finite-shot measurements from one multinomial draw, without listing the shots."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP, ExpectationMP, ProbabilityMP, VarianceMP

from qcnn_pl.simulator.evolution import apply

_SUMS = (qml.ops.Sum, qml.ops.LinearCombination)


def needs_only_counts(circuit: qml.tape.QuantumScript) -> bool:
    """Whether every measurement is a function of how often each outcome came."""
    return bool(circuit.shots) and all(map(_is_countable, circuit.measurements))


def _is_countable(measurement: Any) -> bool:
    if type(measurement) not in (CountsMP, ExpectationMP, ProbabilityMP, VarianceMP):
        return False
    if measurement.mv is not None:
        return False
    return all(
        term.has_diagonalizing_gates and term.batch_size is None and len(term.wires) > 0
        for _, term in _terms(measurement)
    )


def _terms(measurement: Any) -> list[tuple[Any, Any]]:
    """The weighted observables that a measurement reads, each from shots of its own."""
    observable = measurement.obs
    if isinstance(measurement, ExpectationMP) and isinstance(observable, _SUMS):
        return list(zip(*observable.terms(), strict=True))
    return [] if observable is None else [(1.0, observable)]


def read_by_counts(
    circuit: qml.tape.QuantumScript, state: np.ndarray, batched: bool, rng: np.random.Generator
) -> Any:
    """The circuit's results, in the layout that PennyLane expects."""
    states = state if batched else state[None]
    results = []
    for shots in circuit.shots:
        rows = _read_all(circuit.measurements, states, shots, rng)
        values = tuple(value if batched else value[0] for value in rows)
        results.append(values[0] if len(values) == 1 else values)
    return tuple(results) if circuit.shots.has_partitioned_shots else results[0]


def _read_all(
    measurements: list[Any], states: np.ndarray, shots: int, rng: np.random.Generator
) -> list[Any]:
    def wires_of(measurement: Any) -> list[int]:
        return measurement.wires.tolist() or list(range(states.ndim - 1))

    def read_rotated(measurement: Any) -> Any:
        rotated = states
        for gate in measurement.diagonalizing_gates():
            rotated = apply(gate, rotated, batched=True)
        return _statistic(measurement, _draw(rotated, wires_of(measurement), shots, rng), shots)

    # Measurements in the computational basis share their shots, as they would on hardware.
    shared = [
        not isinstance(measurement.obs, _SUMS) and not measurement.diagonalizing_gates()
        for measurement in measurements
    ]
    wires = sorted(
        {w for m, joins in zip(measurements, shared, strict=True) if joins for w in wires_of(m)}
    )
    counts = _draw(states, wires, shots, rng) if wires else np.empty(0)

    results = []
    for measurement, joins in zip(measurements, shared, strict=True):
        if joins:
            axes = [wires.index(wire) for wire in wires_of(measurement)]
            marginal = _leading(counts.reshape(-1, *(2,) * len(wires)), axes).sum(axis=-1)
            results.append(_statistic(measurement, marginal, shots))
        elif isinstance(measurement, ExpectationMP):
            terms = _terms(measurement)
            results.append(sum(w * read_rotated(ExpectationMP(obs=term)) for w, term in terms))
        else:
            results.append(read_rotated(measurement))
    return results


def _leading(tensor: np.ndarray, wires: list[int]) -> np.ndarray:
    """Reshape (batch, 2, …, 2) to (batch, these wires, the other wires)."""
    moved = np.moveaxis(tensor, [wire + 1 for wire in wires], range(1, len(wires) + 1))
    return moved.reshape(len(tensor), 2 ** len(wires), -1)


def _draw(states: np.ndarray, wires: list[int], shots: int, rng: np.random.Generator) -> np.ndarray:
    amplitudes = _leading(states, wires)
    probabilities = np.vecdot(amplitudes, amplitudes).real
    norms = probabilities.sum(axis=1, keepdims=True)
    if not np.all(abs(norms - 1) < 1e-6):
        raise ValueError("The state's probabilities do not sum to 1. Normalise the input state.")
    return rng.multinomial(shots, probabilities / norms)


def _statistic(measurement: Any, counts: np.ndarray, shots: int) -> Any:
    if isinstance(measurement, ProbabilityMP):
        return counts / shots
    if isinstance(measurement, CountsMP):
        return [_tally(measurement, row) for row in counts]
    eigenvalues = np.real(measurement.eigvals())
    mean = counts @ eigenvalues / shots
    if isinstance(measurement, ExpectationMP):
        return mean
    return (counts * (eigenvalues - mean[:, None]) ** 2).sum(axis=1) / shots


def _tally(measurement: Any, counts: np.ndarray) -> dict[Any, int]:
    bits = len(counts).bit_length() - 1
    eigenvalues = measurement.eigvals()
    tally: dict[Any, int] = {}
    for outcome in range(len(counts)) if measurement.all_outcomes else np.flatnonzero(counts):
        key = f"{outcome:0{bits}b}" if eigenvalues is None else eigenvalues[outcome]
        tally[key] = tally.get(key, 0) + counts[outcome]
    return tally
