"""The PennyLane device."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import preprocess
from pennylane.devices.default_qubit import (
    accepted_analytic_measurement,
    accepted_sample_measurement,
    stopping_condition,
)
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.qubit import measure_final_state

from qcnn_pl.simulator.evolution import final_state
from qcnn_pl.simulator.readout import needs_only_counts, read_by_counts


@simulator_tracking
@single_tape_support
class QcnnQubit(qml.devices.Device):
    """A batched state-vector simulator that draws each circuit's counts in one step.

    ``probs``, ``counts``, ``expval`` and ``var`` take the same time at any number of shots.
    Other measurements, such as ``sample``, are drawn shot by shot as on ``default.qubit``.

    Args:
        wires: The wires, or ``None`` to take them from each circuit.
        seed: Anything that ``numpy.random.default_rng`` takes.

    >>> device = qml.device("qcnn.qubit", seed=0)
    >>> @qml.qnode(device, shots=10**12)
    ... def coin():
    ...     qml.Hadamard(0)
    ...     return qml.probs()
    >>> coin().round(4)
    array([0.5, 0.5])
    """

    name = "qcnn.qubit"

    def __init__(self, wires: Any = None, shots: Any = None, seed: Any = None) -> None:
        super().__init__(wires=wires, shots=shots)
        self._rng = np.random.default_rng(seed)

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(qml.defer_measurements, allow_postselect=False)
        pipeline.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(
            preprocess.decompose, stopping_condition=stopping_condition, name=self.name
        )
        pipeline.add_transform(
            preprocess.validate_measurements,
            analytic_measurements=accepted_analytic_measurement,
            sample_measurements=accepted_sample_measurement,
            name=self.name,
        )
        pipeline.add_transform(_expand_unbatchable)
        return pipeline

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        return tuple(self._simulate(circuit.map_to_standard_wires()) for circuit in circuits)

    def _simulate(self, circuit: qml.tape.QuantumScript) -> Any:
        state, batched = final_state(circuit)
        if needs_only_counts(circuit):
            return read_by_counts(circuit, state, batched, self._rng)
        return measure_final_state(circuit, state.astype(complex), batched, rng=self._rng)


@qml.transform
def _expand_unbatchable(tape: qml.tape.QuantumScript) -> Any:
    """Shadow measurements take one state at a time."""
    shadows = (qml.measurements.ClassicalShadowMP, qml.measurements.ShadowExpvalMP)
    if any(isinstance(measurement, shadows) for measurement in tape.measurements):
        return qml.transforms.broadcast_expand(tape)
    return (tape,), lambda results: results[0]
