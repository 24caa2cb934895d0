"""The PennyLane device. It measures from one multinomial draw, without listing the shots."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig, default_qubit, preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.qubit import measure_final_state, simulate
from pennylane.exceptions import DeviceError
from pennylane.measurements import (
    ClassicalShadowMP,
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    ShadowExpvalMP,
    VarianceMP,
)
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import PostprocessingFn, Result, ResultBatch

from qcnn_pl.simulator.evolution import Evolution, marginal

_MOST_DEFERRED = 12
#: Counts are float64, which is exact up to here.
_MOST_SHOTS = 2**53
_LEFT_TO_DEFAULT_QUBIT = qml.ops.MidMeasure, ClassicalShadowMP, ShadowExpvalMP


@simulator_tracking
@single_tape_support
class QcnnQubit(qml.devices.Device):
    """A batched state-vector simulator that draws each circuit's counts in one step.

    ``probs``, ``counts``, ``expval`` and ``var`` take the same time at any number of shots.
    Other measurements, such as ``sample``, and circuits that post-select, are drawn shot by shot
    as on ``default.qubit``. Mid-circuit measurements are deferred, which may double the state for
    each. With shots, a circuit that has more than 12 of them is left to ``default.qubit``.

    Args:
        wires: The wires, or ``None`` to take them from each circuit.
        seed: Anything that ``numpy.random.default_rng`` takes, or ``"global"`` for a seed from
            NumPy's global state.
        threads: How many threads share the circuits of a batch. Results do not depend on it.

    >>> device = qml.device("qcnn.qubit", seed=0)
    >>> @qml.qnode(device, shots=10**12)
    ... def coin():
    ...     qml.Hadamard(0)
    ...     return qml.probs()
    >>> coin().round(4)
    array([0.5, 0.5])
    """

    name = "qcnn.qubit"
    #: A device that was pickled before this argument existed has one.
    threads = 1

    def __init__(
        self,
        wires: qml.wires.WiresLike = None,
        shots: int | None = None,
        seed: Any = None,
        threads: int = 1,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        if not isinstance(threads, Integral) or threads < 1:
            raise ValueError(f"threads must be a whole number from 1; got {threads!r}.")
        if isinstance(seed, str) and seed == "global":
            seed = np.random.randint(2**31)
        self._rng: np.random.Generator = np.random.default_rng(seed)
        self.threads = int(threads)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = super().setup_execution_config(config, circuit)
        # PennyLane's preparation for a gradient fails on controlled gates with a batch of one.
        if circuit is None or circuit.batch_size != 1 or circuit.trainable_params:
            return config
        has_controls = any(isinstance(gate, qml.ops.Controlled) for gate in circuit.operations)
        return replace(config, gradient_method=None) if has_controls else config

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        pipeline = qml.CompilePipeline()
        decompose = {"stopping_condition": default_qubit.stopping_condition, "name": self.name}
        pipeline.add_transform(preprocess.decompose, **decompose)
        pipeline.add_transform(preprocess.device_resolve_dynamic_wires, wires=self.wires)
        # Deferring comes after the check, so the wires that it adds need not be the device's.
        pipeline.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(_defer_few_measurements)
        pipeline.add_transform(preprocess.decompose, **decompose)
        pipeline.add_transform(
            preprocess.validate_measurements,
            analytic_measurements=default_qubit.accepted_analytic_measurement,
            sample_measurements=default_qubit.accepted_sample_measurement,
            name=self.name,
        )
        return pipeline

    def execute(
        self, circuits: QuantumScriptBatch, execution_config: ExecutionConfig | None = None
    ) -> ResultBatch:
        mode = execution_config.mcm_config.postselect_mode if execution_config else None
        return tuple(self._simulate(circuit.map_to_standard_wires(), mode) for circuit in circuits)

    def _simulate(self, circuit: QuantumScript, postselect_mode: str | None) -> Result:
        check_circuit(circuit)
        if any(isinstance(each, _LEFT_TO_DEFAULT_QUBIT) for each in circuit):
            stock = qml.devices.DefaultQubit(seed=self._rng)
            return qml.execute([circuit], stock, None, None, postselect_mode=postselect_mode)[0]
        if any(isinstance(step, qml.Projector) for step in circuit.operations):
            return simulate(circuit, rng=self._rng, postselect_mode=postselect_mode)
        evolution = Evolution(circuit, self._rng, self.threads)
        if needs_only_counts(circuit):
            return read_by_counts(circuit, evolution)
        batched = circuit.batch_size is not None
        states = evolution.states().astype(complex).reshape(-1, *(2,) * evolution.wires)
        return measure_final_state(
            circuit, states if batched else states[0], batched, rng=self._rng
        )


@qml.transform
def _defer_few_measurements(tape: QuantumScript) -> tuple[QuantumScriptBatch, PostprocessingFn]:
    """Many would take too many wires. A measurement of all wires would include those added."""
    count = sum(isinstance(operation, qml.ops.MidMeasure) for operation in tape.operations)
    takes_all_wires = not all(measurement.wires for measurement in tape.measurements)
    if not count or (tape.shots and (count > _MOST_DEFERRED or takes_all_wires)):
        return (tape,), lambda results: results[0]
    return qml.defer_measurements(tape)


def check_circuit(circuit: QuantumScript) -> None:
    wires, rows = len(circuit.wires), circuit.batch_size or 1
    shots, is_counted = circuit.shots.total_shots or 0, needs_only_counts(circuit)
    if circuit.batch_size == 0:
        raise DeviceError("This circuit's batch of parameters is empty. Give it at least one row.")
    if shots > _MOST_SHOTS:
        raise DeviceError(f"qcnn.qubit takes at most {_MOST_SHOTS:,} shots; got {shots:,}.")
    for measurement in circuit.measurements if shots else ():
        is_constant = measurement.obs is not None and not measurement.wires
        if is_constant and not isinstance(measurement, ExpectationMP | ProbabilityMP):
            raise DeviceError(f"{measurement} acts on no wire. Give its observable one.")

    # A gate may take a copy of the complex amplitudes.
    if 32 * 2**wires * (1 if is_counted else rows) > _memory():
        raise DeviceError(
            f"The states of a circuit on {wires} wires exceed the memory. Use fewer wires or a "
            "smaller batch, or give it shots if qml.measure calls add the wires."
        )
    if not is_counted and 16 * rows * shots * wires > _memory():
        causes = [str(each) for each in circuit.measurements if not is_countable(each)]
        raise DeviceError(
            f"{', '.join(causes) or 'A circuit with qml.measure or a Projector'} is drawn shot by "
            f"shot, and {shots:,} shots exceed the memory. Use fewer."
        )


def _memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


class OutcomeCounts(ProbabilityMP):
    """The whole counts behind ``qml.probs``, as a circuit's one measurement.

    If some outcomes are ``kept``, the others are not told apart, and are left out of the result.
    """

    kept: Sequence[int] = ()


def needs_only_counts(circuit: qml.tape.QuantumScript) -> bool:
    """Whether every measurement is a function of how often each outcome came."""
    # Post-selection changes the number of shots on the way, which PennyLane keeps track of.
    if any(isinstance(step, qml.Projector | qml.ops.MidMeasure) for step in circuit.operations):
        return False
    has_outcomes = bool(circuit.shots and circuit.wires and circuit.measurements)
    return has_outcomes and all(map(is_countable, circuit.measurements))


def is_countable(measurement: MeasurementProcess) -> bool:
    if type(measurement) not in (CountsMP, ExpectationMP, OutcomeCounts, ProbabilityMP, VarianceMP):
        return False
    if measurement.mv is not None:
        return False
    return all(
        term.has_diagonalizing_gates and term.batch_size is None and _is_real(term)
        for _, term in _terms(measurement)
    )


def _is_real(observable: qml.operation.Operator) -> bool:
    return observable.is_verified_hermitian or np.allclose(np.imag(observable.eigvals()), 0)


def _terms(measurement: MeasurementProcess) -> list[tuple[float, qml.operation.Operator]]:
    """The weighted observables that a measurement reads."""
    observable = measurement.obs
    if isinstance(measurement, ExpectationMP) and isinstance(observable, qml.ops.Sum):
        return list(zip(*observable.terms(), strict=True))
    return [] if observable is None else [(1.0, observable)]


def read_by_counts(circuit: QuantumScript, evolution: Evolution) -> Result:
    """The circuit's results, in the layout that PennyLane expects."""
    results = []
    for shots in circuit.shots:
        rows = _read_all(circuit, evolution, shots)
        values = tuple(value if circuit.batch_size else value[0] for value in rows)
        results.append(values[0] if len(values) == 1 else values)
    return tuple(results) if circuit.shots.has_partitioned_shots else results[0]


def _read_all(circuit: QuantumScript, evolution: Evolution, shots: int) -> list[Result]:
    def wires_of(measurement: MeasurementProcess) -> list[int]:
        return measurement.wires.tolist() or list(range(evolution.wires))

    if isinstance(lone := circuit.measurements[0], OutcomeCounts):
        counts = evolution.counts(wires_of(lone), shots, lone.kept)
        return [counts[:, :-1] if lone.kept else counts]

    # Whatever is read in the computational basis shares its shots, as it would on hardware.
    wires = sorted({wire for each in circuit.measurements for wire in wires_of(each)})
    shared_counts = cache(partial(evolution.counts, wires, shots))

    def read(measurement: MeasurementProcess) -> Result:
        if isinstance(measurement, ExpectationMP) and not measurement.wires:
            return np.full(evolution.rows, measurement.obs.matrix().item().real)
        if rotation := measurement.diagonalizing_gates():
            own = evolution.then(rotation).counts(wires_of(measurement), shots)
        else:
            own = marginal(shared_counts(), [wires.index(wire) for wire in wires_of(measurement)])
        return _statistic(measurement, own, shots)

    def read_terms(measurement: MeasurementProcess) -> Result:
        if type(measurement) is not ExpectationMP or not isinstance(measurement.obs, qml.ops.Sum):
            return read(measurement)
        means = (weight * read(ExpectationMP(obs=term)) for weight, term in _terms(measurement))
        return sum(means, np.zeros(evolution.rows))

    return list(map(read_terms, circuit.measurements))


def _statistic(measurement: MeasurementProcess, counts: np.ndarray, shots: int) -> Result:
    if isinstance(measurement, ProbabilityMP):
        return counts / shots
    if isinstance(measurement, CountsMP):
        return [_tally(measurement, row) for row in counts.astype(np.int64)]
    eigenvalues = np.real(measurement.eigvals())
    mean = counts @ eigenvalues / shots
    if isinstance(measurement, ExpectationMP):
        return mean
    return (counts * (eigenvalues - mean[:, None]) ** 2).sum(axis=1) / shots


def _tally(measurement: MeasurementProcess, counts: np.ndarray) -> dict[str | float, int]:
    bits = len(counts).bit_length() - 1
    eigenvalues = measurement.eigvals()
    tally: dict[str | float, int] = {}
    for outcome in range(len(counts)) if measurement.all_outcomes else np.flatnonzero(counts):
        key = f"{outcome:0{bits}b}" if eigenvalues is None else eigenvalues[outcome]
        tally[key] = tally.get(key, 0) + counts[outcome]
    return tally
