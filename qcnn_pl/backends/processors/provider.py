"""Any Qiskit backend: circuits in its own gates on its working qubits, and its jobs."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from heapq import nsmallest
from itertools import islice, pairwise
from statistics import median
from typing import Any

import numpy as np
import rustworkx as rx
from numpy.random import Generator
from qiskit import QiskitError, QuantumCircuit, transpile
from qiskit.circuit import Gate, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, JobV1
from qiskit.transpiler import InstructionProperties, Target, TranspilerError

from qcnn_pl.backends.device.jobs import JobLimits
from qcnn_pl.backends.processors import packing
from qcnn_pl.backends.processors.packing import Batch, PackedJob, Request, Shape, Slot
from qcnn_pl.backends.profile import Profile
from qcnn_pl.core.cost import Quote
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.ledger import Ledger

GATES = get_standard_gate_name_mapping()
#: IBM marks a broken gate with an error of 1, and from this error a result is a coin flip.
_DEAD = 0.5
#: Below this fidelity, a second place is tried for a tile's circuit.
_POOR = 0.7
#: The two-qubit gates that Qiskit can turn round.
_TURNED = ("cx", "cz", "ecr", "rxx", "ryy", "rzx", "rzz", "swap")
#: A circuit uses each link of its line several times, and reads its qubits once.
_USES_OF_A_LINK = 4
#: The lines of one length that are extended. A square lattice has too many to try them all.
_LINES_KEPT = 3000
#: The backends of Qiskit, AQT and IQM that are known to run here. Any other may cost money.
_SIMULATOR = re.compile("(Aer|Basic)Simulator|GenericBackendV2|IQMFakeBackend|OfflineSimulator")
#: The most shots of a job, over all its sets of angles. It is IBM's limit, and bounds the memory.
_EXECUTIONS = 10**7


class Program:
    """A shape, transpiled for a region of a processor, with symbols for its angles.

    Attributes:
        region: The processor's qubit for each qubit of ``circuit`` and of ``target``.
        operations: Each gate and measurement, with the processor's qubits on which it acts.
        columns: The angles that the transpiler kept, in the order in which they are bound.
        fidelity: The chance that no operation errs, by the processor's own error rates.
    """

    def __init__(self, shape: Shape, region: Sequence[int], target: Target) -> None:
        try:  # A fixed seed keeps a shape on the same qubits, so that a calibration stays valid.
            circuit = transpile(
                _symbolic(shape), target=target, optimization_level=3, seed_transpiler=0
            )
        except TranspilerError as error:
            gates = ", ".join(sorted(target.operation_names))
            raise InputError(f"Qiskit cannot write this circuit with {gates}: {error}") from error
        circuit.global_phase = 0  # It could keep a symbol that no gate takes.
        self.circuit, self.region, self.target = circuit, region, target
        self.operations = [
            (each, tuple(region[circuit.find_bit(qubit).index] for qubit in each.qubits))
            for each in circuit.data
            if not each.is_directive()
        ]
        self.slot: Slot = tuple(sorted({qubit for _, on in self.operations for qubit in on}))
        self.columns = [angle.index for angle in circuit.parameters]
        self.two_qubit_gates = sum(len(qubits) == 2 for _, qubits in self.operations)
        self.depth = circuit.depth()
        self.fidelity = math.prod(self._survival(each.name, on) for each, on in self.operations)

    def _survival(self, name: str, on: tuple[int, ...]) -> float:
        """A qubit that has worsened since its gates were measured decays faster than they say."""
        qubits, undecayed = tuple(map(self.region.index, on)), 1.0
        stated = self.target[name].get(qubits) or InstructionProperties()
        if name != "measure" and stated.duration and self.target.qubit_properties:
            for times in (self.target.qubit_properties[qubit] for qubit in qubits):
                if times and times.t1 and times.t2:
                    energy, phase = (math.exp(-stated.duration / t) for t in (times.t1, times.t2))
                    undecayed *= (1 + energy + 2 * phase) / 4
        return min(1 - (stated.error or 0), undecayed)


class Layout:
    """The working qubits and gates of one state of a processor, and the programs made for it."""

    def __init__(self, name: str, target: Target, operations: Iterable[str]) -> None:
        self._name, self._target = name, target
        self._operations = [each for each in operations if each in target]
        #: The error of each operation on each of its places. What is out of service is missing.
        self.errors: dict[tuple[str, tuple[int, ...]], float] = {
            (each, qubits): (stated and stated.error) or 0.0
            for each in self._operations
            for qubits, stated in target[each].items()
            if qubits
        }
        self._programs: dict[tuple[Shape, int | None], list[Program]] = {}
        self._map = rx.PyGraph(multigraph=False)
        qubits = self._map.add_nodes_from(range(target.num_qubits or 0))
        self._links: dict[tuple[int, ...], float] = {}
        single = {name for name, qubits in self.errors if len(qubits) == 1}
        self._working = [x for x in qubits if all(self._works(name, (x,)) for name in single)]
        for (name, link), error in self.errors.items():
            if len(link) == 2:
                self._map.add_edge(*link, None)
                if self._works(name, link) and set(link) <= set(self._working):
                    self._links[link] = self._links[link[::-1]] = error

    def programs(self, shape: Shape, idle_qubits: int | None) -> list[Program]:
        """The shape on each of its slots, the best first. Without ``idle_qubits`` there is one."""
        if (shape, idle_qubits) not in self._programs:
            is_packed = idle_qubits is not None and self._map.num_edges() > 0
            lines = self._lines_apart(shape.qubits, idle_qubits or 0) if is_packed else []
            found = [self._transpiled(shape, line) for line in lines] or [self._alone(shape)]
            best = max(program.fidelity for program in found)
            # A slot far worse than the best would add more noise than its shots are worth.
            good = [each for each in found if each.fidelity >= best * min(0.9, best)]
            self._programs[shape, idle_qubits] = sorted(good, key=lambda each: -each.fidelity)
        return self._programs[shape, idle_qubits]

    @property
    def typical_error(self) -> float:
        """The median of the two-qubit gates that work."""
        return median(self._links.values() or [0.0])

    def _alone(self, shape: Shape) -> Program:
        if not self._map.num_edges():  # With no map, as on trapped ions, any two are linked.
            return Program(shape, range(shape.qubits), self._target)
        graph = self._map.copy()
        graph.remove_edges_from([link for link in graph.edge_list() if link not in self._links])
        largest = max(rx.connected_components(graph), key=len)
        region = sorted(largest) if shape.qubits > 1 else self._working
        if shape.qubits > len(region):
            raise InputError(
                f"This circuit needs {shape.qubits} linked qubits, but {self._name} has at most "
                f"{len(region)} that work together: of its {len(self._map)} qubits, "
                f"{len(self._working)} work, and so do {len(self._links) // 2} of its "
                f"{self._map.num_edges()} links. Choose another processor."
            )
        found = [self._transpiled(shape, region)]
        # Qiskit routes by distance alone, so where links differ much, the best line may do better.
        if found[0].fidelity < _POOR and shape.qubits == 3:
            for line in self._lines_apart(3, 0)[:1]:
                found.append(self._transpiled(shape, line, unlinked={line[0], line[2]}))
        return max(found, key=lambda each: each.fidelity)

    def _transpiled(
        self, shape: Shape, region: Sequence[int], unlinked: set[int] | None = None
    ) -> Program:
        """The transpiler is shown these qubits alone, and only the gates that work."""
        own = {qubit: index for index, qubit in enumerate(region)}
        times = self._target.qubit_properties
        own_times = times and [times[qubit] for qubit in region]
        target = Target(num_qubits=len(region), qubit_properties=own_times)
        for name in self._operations:
            # An operation that is stated for no qubits works on all.
            properties = {
                qubits and tuple(own[qubit] for qubit in qubits): stated
                for qubits, stated in self._target[name].items()
                if not qubits or (own.keys() >= set(qubits) and self._works(name, qubits))
                if set(qubits or ()) != unlinked
            }
            if properties:
                target.add_instruction(self._target.operation_from_name(name), properties)
        return Program(shape, region, target)

    def _lines_apart(self, length: int, idle_qubits: int) -> list[tuple[int, ...]]:
        """Lines of linked qubits, taken greedily from the one with the least error."""
        lines: list[tuple[int, ...]] = [(qubit,) for qubit in self._working]
        for _ in range(length - 1):
            longer = [
                (*line, qubit)
                for line in lines
                for qubit in sorted(set(self._map.neighbors(line[-1])) - set(line))
                if (line[-1], qubit) in self._links
            ]
            lines = nsmallest(_LINES_KEPT, longer, key=self._error_of)
        is_near = rx.floyd_warshall_numpy(self._map) <= idle_qubits
        chosen, taken = [], set[int]()
        for line in sorted(lines, key=self._error_of):
            if taken.isdisjoint(line):
                chosen.append(line)
                taken.update(is_near[list(line)].nonzero()[1])
        return chosen

    def _error_of(self, line: tuple[int, ...]) -> float:
        readout = sum(self.errors.get(("measure", (qubit,)), 0) for qubit in line) / len(line)
        return readout + _USES_OF_A_LINK * sum(self._links[link] for link in pairwise(line))

    def _works(self, name: str, qubits: tuple[int, ...]) -> bool:
        """A gate that Qiskit can turn round is used in its better direction. Others need both."""
        error = self.errors.get((name, qubits), _DEAD)
        backwards = self.errors.get((name, qubits[::-1]), error)
        return error < _DEAD and (error <= 2 * backwards if name in _TURNED else backwards < _DEAD)


class Processor:
    """A Qiskit backend. A provider that offers more than Qiskit's interface has a subclass.

    Attributes:
        offline: Whether it is known to be simulated here, for nothing.
        unbilled: By its tag, each job whose bill is not yet final, its quote and its ledgers.
    """

    bills_seconds = takes_extra_noise = False

    def __init__(self, backend: BackendV2) -> None:
        self.backend, self.name = backend, str(backend.name)
        self.offline = bool(_SIMULATOR.match(type(backend).__name__))
        # Qiskit has no name for the most shots of a circuit. These are AQT's and the older one.
        self.max_shots = getattr(backend, "MAX_SHOTS", getattr(backend, "max_shots", None))
        self.unbilled: dict[str, tuple[JobV1, float, list[Ledger]]] = {}
        self._layout: Layout | None = None

    def layout(self) -> Layout:
        """Its qubits and gates as they are now."""
        if self._layout is None:
            target = self.backend.target
            known = {name: target.operation_from_name(name) for name in target.operation_names}
            gates = [name for name, x in known.items() if isinstance(x, Gate) and x.num_qubits <= 2]
            self._layout = Layout(self.name, target, sorted({*gates, "measure"} - {"id"}))
        return self._layout

    def account(self) -> str:
        """Who pays."""
        return ""

    def max_sets(self, programs: tuple[Program, ...]) -> int:
        """How many sets of angles for these programs, side by side, a job can hold."""
        return self.backend.max_circuits or _EXECUTIONS

    def shot_seconds(self, programs: Sequence[Program]) -> float:
        """What one shot of these programs, side by side, adds to the bill."""
        return 0.0

    def simulate(self, plan: "RoundPlan", job: PackedJob, rng: Generator) -> Iterator[np.ndarray]:
        """The bits that each lane keeps. A simulator would be slow on all the slots together."""
        for batch in job.batches:
            for lane in batch.lanes:
                alone = PackedJob(job.shots, [batch._replace(lanes=[lane])])
                sent = self._run(plan, alone, seed_simulator=int(rng.integers(1, 2**31)))
                try:
                    result = sent.result()
                except QiskitError as error:
                    raise InputError(f"{self.name} cannot run this circuit: {error}") from error
                yield from alone.kept_bits(self.bits(result, alone))

    def submit(self, plan: "RoundPlan", job: PackedJob, tag: str, most_seconds: int) -> JobV1:
        """A provider that can use them is told the job's tag, and when to cut it off."""
        return self._run(plan, job)

    def retrieve(self, job_id: str | None, tag: str) -> JobV1 | None:
        """A job that was sent earlier, or ``None`` if the provider has none."""
        if job_id is None:
            raise LookupError("It may have arrived, but its id never came back")
        return self.backend.retrieve_job(job_id)

    def bits(self, result: Any, job: PackedJob) -> list[np.ndarray]:
        """Each batch's bits, shaped (sets, shots, measured). Some backends give only counts."""
        rng = np.random.default_rng([int(lane.rows.sum()) for _, lane in job.lanes])

        def shuffled(counts: dict[str, int]) -> np.ndarray:
            outcomes = [[bit == "1" for bit in reversed(outcome)] for outcome in counts]
            return rng.permutation(np.repeat(outcomes, list(counts.values()), axis=0))

        sets = (shuffled(result.get_counts(index)) for index in range(len(result.results)))
        return [np.stack(list(islice(sets, batch.sets))) for batch in job.batches]

    def bill(self, sent: JobV1) -> float | None:
        """The seconds that a job was billed, once that is final."""
        return None

    def _run(self, plan: "RoundPlan", job: PackedJob, **options: int) -> JobV1:
        circuits = [x.assign_parameters(row) for x, sets in plan.pubs(job) for row in sets]
        # Here a provider brings angles into its range, or moves qubits through a resonator.
        if hasattr(self.backend, "get_scheduling_stage_plugin"):
            as_placed = {"initial_layout": range(circuits[0].num_qubits), "optimization_level": 0}
            circuits = transpile(circuits, self.backend, num_processes=1, **as_placed)
        return self.backend.run(circuits, shots=job.shots, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.backend,)


class RoundPlan:
    """A round's requests on one state of a processor.

    Attributes:
        slots: For each request, its program on each of its slots, the best first.
        wanted: For each request, the shots that its rows still lack.
    """

    def __init__(self, processor: Processor, requests: Sequence[Request], profile: Profile) -> None:
        self.processor, self.requests, self.profile = processor, requests, profile
        idle_qubits = profile.idle_qubits if profile.pack else None
        programs = (processor.layout().programs(each.shape, idle_qubits) for each in requests)
        self.slots = [{program.slot: program for program in each} for each in programs]
        self.wanted = [each.shots.copy() for each in requests]

    def jobs(self, rng: Generator) -> list[PackedJob]:
        processor, profile, demands = self.processor, self.profile, []
        for shots, slots in zip(self.wanted, self.slots, strict=True):
            most = processor.max_sets(tuple(slots.values()))
            most = min(most, profile.max_circuits_per_job or most)
            demands.append(packing.Demand(shots, list(slots), most))
        executions = min(_EXECUTIONS, profile.max_shots_per_job or _EXECUTIONS)
        max_shots = min(executions, processor.max_shots or executions)
        return packing.pack(demands, JobLimits(profile.min_shots, max_shots, executions), rng)

    def pubs(self, job: PackedJob) -> Iterator[tuple[QuantumCircuit, np.ndarray]]:
        """Each batch as one circuit, and its sets of angles."""
        for batch in job.batches:
            programs, angles = self._programs(batch), self.requests[batch.circuit].angles
            values = [
                angles[lane.row_of_each_set(job.shots)][:, program.columns]
                for lane, program in zip(batch.lanes, programs, strict=True)
            ]
            qubits = self.processor.backend.num_qubits or len(programs[0].region)
            yield side_by_side(programs, qubits), np.hstack(values)

    def quote(self, jobs: Sequence[PackedJob] | None = None) -> Quote:
        """Of these jobs, or of all that the round needs."""
        total = Quote()
        for job in self.jobs(np.random.default_rng(0)) if jobs is None else jobs:
            total += Quote(jobs=1, padding=job.padding)
            for batch in job.batches:
                programs, shots = self._programs(batch), batch.sets * job.shots
                total += Quote(
                    circuits=batch.sets,
                    shots=shots,
                    two_qubit_gates=sum(program.two_qubit_gates for program in programs),
                    depth=max(program.depth for program in programs),
                    qubits=sum(len(program.slot) for program in programs),
                    seconds=shots * self.processor.shot_seconds(programs),
                )
        return total + Quote(seconds=self.profile.tariff.fees(total) * self.processor.bills_seconds)

    def _programs(self, batch: Batch) -> list[Program]:
        return [self.slots[batch.circuit][lane.slot] for lane in batch.lanes]


def side_by_side(programs: Sequence[Program], qubits: int) -> QuantumCircuit:
    """One circuit on all the qubits. Its angles and bits are those of each program in turn."""
    bits = programs[0].circuit.num_clbits
    whole = QuantumCircuit(qubits, bits * len(programs))
    angles = iter(ParameterVector("angle", sum(len(program.columns) for program in programs)))
    for index, program in enumerate(programs):
        renamed = program.circuit.assign_parameters([next(angles) for _ in program.columns])
        own_bits = range(index * bits, (index + 1) * bits)
        whole.compose(renamed, list(program.region), own_bits, inplace=True)
    return whole


def _symbolic(shape: Shape) -> QuantumCircuit:
    circuit = QuantumCircuit(shape.qubits, len(shape.measured))
    # Symbols that no gate takes are left out of the circuit.
    angles = iter(ParameterVector("θ", len(shape.gates)))
    for name, qubits in shape.gates:
        if name == "barrier":
            circuit.barrier()
            continue
        gate = GATES[name]
        circuit.append(gate.base_class(*(next(angles) for _ in gate.params)), qubits)
    circuit.measure(shape.measured, range(len(shape.measured)))
    return circuit
