"""A Qiskit backend as a PennyLane device: from tapes to requests, and from bits to results."""

from collections.abc import Iterator, Sequence
from typing import NoReturn

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig, preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError, OperatorPropertyUndefined
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from qcnn_pl.backends.processors.journal import paid_round
from qcnn_pl.backends.processors.packing import Outcomes, Request, Shape
from qcnn_pl.backends.processors.provider import Processor, RoundPlan
from qcnn_pl.backends.profile import Profile
from qcnn_pl.circuits.lowering import Transformed, elementary_gates
from qcnn_pl.core.draws import new_rng
from qcnn_pl.core.ledger import Spender

#: Qiskit's names of the elementary gates. The others are PennyLane's, less "Pauli", in lower case.
_QISKIT_GATES = {"CNOT": "cx", "Hadamard": "h", "PhaseShift": "p"}


@simulator_tracking
@single_tape_support
class ProcessorDevice(qml.devices.Device):
    """Runs QNodes on a processor, with many circuits in each job."""

    def __init__(
        self, processor: Processor, wires: qml.wires.WiresLike = None, seed: int | None = None
    ) -> None:
        super().__init__(wires=wires)
        self.processor = processor
        #: Without a generator of its own, a simulation follows torch's seed.
        self.rng = None if seed is None else np.random.default_rng(seed)

    @property
    def name(self) -> str:
        return self.processor.name

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(preprocess.no_analytic, name=self.name)
        pipeline.add_transform(preprocess.device_resolve_dynamic_wires, wires=self.wires)
        pipeline.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(_name_all_wires)
        pipeline.add_transform(qml.defer_measurements, allow_postselect=False)
        pipeline.add_transform(preprocess.validate_measurements, name=self.name)
        pipeline.add_transform(qml.transforms.split_non_commuting)
        pipeline.add_transform(_to_processor_gates)
        return pipeline

    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> ResultBatch:
        profile = Profile(device=self.name, max_shots_per_job=None)
        plan = RoundPlan(self.processor, list(map(request_of, circuits)), profile)
        bits: list[list[list[np.ndarray]]] = [[[] for _ in each.shots] for each in plan.requests]
        for circuit, lane, measured in self.run(plan, int(new_rng().integers(2**63)), self.name):
            for row, own in zip(lane.rows, np.split(measured, lane.shots.cumsum()), strict=False):
                bits[circuit][row].append(own)
        joined = (np.stack([np.concatenate(row) for row in rows]) for rows in bits)
        return tuple(map(_results, circuits, joined))

    def run(self, plan: RoundPlan, seed: int, spender: Spender) -> Iterator[Outcomes]:
        """Every shot that a round wants, slot by slot. A journal knows the round by its seed."""
        if self.tracker.active:
            self.tracker.update(jobs=plan.quote().jobs)
        if not self.processor.offline:
            yield from paid_round(plan, seed, spender)
            return
        rng = self.rng or np.random.default_rng(seed)
        for job in plan.jobs(rng):
            bits = self.processor.simulate(plan, job, rng)
            yield from (Outcomes(*lane, own) for lane, own in zip(job.lanes, bits, strict=True))

    def __reduce__(self) -> NoReturn:
        raise TypeError("A processor's device is not pickled, as its backend may hold a token.")


def request_of(tape: QuantumScript, shots: np.ndarray | None = None) -> Request:
    """A tape of elementary gates, with its own shots unless others are given."""
    if shots is None:
        shots = np.full(tape.batch_size or 1, tape.shots.total_shots)
    qubit = {wire: index for index, wire in enumerate(tape.wires)}
    gates: list[tuple[str, tuple[int, ...]]] = []
    angles = []
    undoing = False
    for operation in [*tape.operations, *tape.diagonalizing_gates]:
        # Zero-noise extrapolation appends U†U, which the transpiler must not cancel.
        if isinstance(operation, qml.ops.Adjoint) != undoing:
            undoing = not undoing
            gates.append(("barrier", ()))
        for gate in _as_gates(operation):
            name = _QISKIT_GATES.get(gate.name, gate.name.removeprefix("Pauli").lower())
            gates.append((name, tuple(qubit[wire] for wire in gate.wires)))
            angles.extend(gate.data)
            if gate.data and not np.isfinite(gate.data[0]).all():
                raise DeviceError(f"An angle of {gate.name} is NaN or infinite.")
    table = np.empty((len(shots), len(angles)))
    for column, angle in enumerate(angles):
        table[:, column] = angle
    measured = tuple(qubit[wire] for wire in _measured(tape))
    return Request(Shape(len(qubit), tuple(gates), measured), table, shots, np.arange(len(shots)))


@qml.transform
def _name_all_wires(tape: QuantumScript) -> Transformed:
    """Give a measurement without wires all of them, in the order of ``default.qubit``."""
    standard = dict(zip(tape.wires, tape.map_to_standard_wires().wires, strict=True))
    wires = qml.wires.Wires(sorted(tape.wires, key=standard.__getitem__))
    return qml.devices.preprocess.validate_device_wires(tape, wires)


@qml.transform
def _to_processor_gates(tape: QuantumScript) -> Transformed:
    """Decompose any tape into elementary gates, or name the operation that cannot be."""
    try:
        lowered = tape.copy(operations=list(_gates_of(tape)))
        if lowered.batch_size == tape.batch_size:  # A batch of global phases leaves no gate.
            return [lowered], lambda results: results[0]
    except Exception:  # Some of PennyLane's decompositions fail on a batch, each in its own way.
        if tape.batch_size is None:
            raise
    rows, joined = qml.transforms.broadcast_expand(tape)
    return [row.copy(operations=list(_gates_of(row))) for row in rows], joined


def _results(tape: QuantumScript, bits: np.ndarray) -> Result:
    """The tape's measurements, from bits shaped (rows, shots, measured wires)."""
    wires = _measured(tape)

    def measure(start: int, stop: int) -> Result:
        samples = bits[:, start:stop].astype(int)
        samples = samples if tape.batch_size else samples[0]
        found = tuple(each.process_samples(samples, wires) for each in tape.measurements)
        return found[0] if len(found) == 1 else found

    by_bin = tuple(measure(*limits) for limits in tape.shots.bins())
    return by_bin if tape.shots.has_partitioned_shots else by_bin[0]


def _measured(tape: QuantumScript) -> qml.wires.Wires:
    return qml.wires.Wires.all_wires([each.wires or tape.wires for each in tape.measurements])


def _gates_of(tape: QuantumScript) -> Iterator[Operator]:
    used: set[object] = set()
    for operation in tape.operations:
        # Our loader agrees with PennyLane's only on wires that are still in |0⟩.
        is_reload = isinstance(operation, qml.StatePrep) and used & set(operation.wires)
        for part in operation.decomposition() if is_reload else [operation]:
            yield from _as_gates(part)
        used.update(operation.wires)


def _as_gates(operation: Operator) -> list[Operator]:
    try:
        return elementary_gates([operation])
    except (OperatorPropertyUndefined, NotImplementedError) as error:
        if operation.has_matrix and _is_unitary(matrix := operation.matrix(), len(operation.wires)):
            return elementary_gates([qml.QubitUnitary(matrix, operation.wires)])
        raise DeviceError(
            f"{operation.name} cannot run on a processor, because it does not decompose into "
            "gates. Leave it out, or use a simulator."
        ) from error


def _is_unitary(matrix: np.ndarray, qubits: int) -> bool:
    identity = np.eye(2**qubits)
    return matrix.shape == identity.shape and np.allclose(matrix @ matrix.conj().T, identity)
