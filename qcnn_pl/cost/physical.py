"""Physical qubits and seconds on a fault-tolerant machine, from Microsoft's ``qdk`` estimator."""

import io
import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from dataclasses import astuple, dataclass
from functools import cache
from itertools import chain

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from qcnn_pl.backends.registry import load_backend
from qcnn_pl.circuits.estimation import GroverPower
from qcnn_pl.circuits.loading import JointStates, Oracle
from qcnn_pl.circuits.lowering import exclusively, traced
from qcnn_pl.circuits.matrix import Reflections
from qcnn_pl.core.circuit import Circuit
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.core.tables import Tabular, bulleted, number
from qcnn_pl.cost.counts import Observation, forward_cost
from qcnn_pl.subroutines.methods import Methods

LOADINGS = ("gates", "QRAM")
_RANGES = {
    "error_rate": (1e-12, 1e-3),
    "error_budget": (1e-12, 0.5),
    "lookup_seconds": (0, 1),
    "multiply_adds_per_second": (1, 1e30),
}
#: Wider than the estimator's own ranges, which the longest circuits would pass.
_DISTANCES, _T_PER_ROTATION = range(3, 52, 2), range(5, 41)
_PAULI = {"GlobalPhase", "Identity", "PauliX", "PauliY", "PauliZ"}
_CLIFFORD = {*_PAULI, "CNOT", "CZ", "SWAP", "Hadamard", "S", "SX"}
_ROTATIONS = {"RX", "RY", "RZ", "PhaseShift"}


@dataclass(frozen=True)
class Machine:
    """The computers that are assumed. The quantum one has superconducting qubits' usual figures.

    Attributes:
        error_rate: Of a physical gate or measurement, at most 0.001.
        gate_seconds: The time of a physical gate.
        measurement_seconds: The time of a physical measurement.
        error_budget: The chance that one shot fails, through a fault or an inexact rotation.
        lookup_seconds: The time in which the QRAM returns one angle, in superposition.
        multiply_adds_per_second: Of the classical computer. The default is about one CPU core's.
    """

    error_rate: float = 1e-3
    gate_seconds: float = 50e-9
    measurement_seconds: float = 100e-9
    error_budget: float = 1e-3
    lookup_seconds: float = 1e-6
    multiply_adds_per_second: float = 1e10

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            low, high = _RANGES.get(name, (1e-9, 1))
            if not (isinstance(value, int | float) and low <= value <= high):
                raise InputError(
                    f"{name} must be a number from {low:g} to {high:g}; got {value!r}."
                )


@dataclass(frozen=True)
class Resources:
    """What the forward pass of one input takes, if shots run one after another.

    Attributes:
        name: The layer's path in the model, or ``"total"``.
        loading: ``"gates"`` or ``"QRAM"``.
        logical_qubits: Those of the widest circuit.
        physical_qubits: With the magic-state factories, and without the QRAM.
        code_distance: Of the surface code.
        rotation_error: The finest precision to which a rotation is made, or 0 if none is.
        qram_angles: The most angles that one lookup chooses among.
        lookups: Of angles in the QRAM.
        shots: Of all circuits.
        seconds: Of all shots.
        classical_seconds: Of the same layer's multiply-adds.
    """

    name: str
    loading: str
    logical_qubits: int
    physical_qubits: int
    code_distance: int
    rotation_error: float
    qram_angles: int
    lookups: float
    shots: float
    seconds: float
    classical_seconds: float = 0.0


@dataclass(frozen=True, repr=False)
class PhysicalCost(Tabular):
    """The ``physical`` part of a :class:`CostEstimate`. It prints as a table.

    Attributes:
        layers: For ``"gates"`` and for ``"QRAM"``, the :class:`Resources` of each layer's call.
        total: For each of those, the largest machine that any layer needs, and the summed time.
        machine: What was assumed.
    """

    layers: dict[str, list[Resources]]
    total: dict[str, Resources]
    machine: Machine

    text_columns = 2

    def table(self) -> list[list[str]]:
        header = ["layer", "loading", "logical qubits", "physical qubits", "code distance"]
        rows = [[*header, "shots", "seconds", "classical seconds"]]
        for loading, layers in self.layers.items():
            for row in [*layers, self.total[loading]] if len(layers) > 1 else layers:
                sizes = [f"{n:,}" for n in (row.logical_qubits, row.physical_qubits)]
                times = map(number, (row.shots, row.seconds, row.classical_seconds))
                rows.append([row.name, loading, *sizes, str(row.code_distance), *times])
        return rows

    def notes(self) -> list[str]:
        machine, by_gates, by_qram = self.machine, self.total["gates"], self.total["QRAM"]
        ratios = [number(row.seconds / row.classical_seconds) for row in (by_gates, by_qram)]
        notes = (
            f"One input's forward pass takes {ratios[0]} times the classical time with loading by "
            f"gates, and {ratios[1]} times with a QRAM. To draw level, that many machines would "
            f"have to share the shots. The classical time is at "
            f"{number(machine.multiply_adds_per_second)} multiply-adds a second.",
            "The layers' own circuits were counted, and Microsoft's qdk gave the surface code and "
            "the factories (Litinski, 2019) with the least product of qubits and time. An adaptive "
            "estimator is priced at its upper bound.",
            f"Physical gates take {number(machine.gate_seconds)} s, measurements "
            f"{number(machine.measurement_seconds)} s, and each fails with probability "
            f"{number(machine.error_rate)}. The error budget is {number(machine.error_budget)} for "
            f"each shot, for which rotations are made to a precision of up to "
            f"{number(by_gates.rotation_error)}.",
            "The QRAM is an assumed bucket brigade (Giovannetti, Lloyd and Maccone, 2008) with no "
            f"errors. Its {number(by_qram.lookups)} lookups are counted, at "
            f"{number(machine.lookup_seconds)} s each. It needs a cell and a router for each of "
            f"{by_qram.qram_angles:,} angles. Those, and the time to write them for each circuit, "
            "are not counted.",
        )
        return bulleted(notes)


class LogicalCounts:
    """One shot of a circuit, with its loading kept apart so that it can be priced two ways.

    Attributes:
        qubits: Its wires, and the spare ones of its gate with the most controls.
        measurements: The wires that it measures.
        rotations: Those by arbitrary angles, outside loading.
        t: T gates.
        toffoli: Toffoli gates.
        angles: The angles that it loads. By gates, each is one rotation.
        levels: The levels of the trees that it loads. From a QRAM, each is one angle.
        largest_table: The angles of its largest load.
    """

    def __init__(self, circuit: Circuit) -> None:
        tape = traced(circuit.function, *next(circuit.blocks(1)).written_out().operands)
        self.rotations = self.t = self.toffoli = self._spare_qubits = 0
        self.angles = self.levels = self.largest_table = 0
        with exclusively(), qml.QueuingManager.stop_recording():
            self._add(tape.operations, times=1)
        self.qubits = max(tape.wires) + 1 + self._spare_qubits
        self.measurements = len(tape.measurements[0].wires)

    def _add(self, gates: Iterable[Operator], times: int) -> None:
        for gate in gates:
            if isinstance(gate, qml.ops.Adjoint):
                self._add([gate.base], times)
            elif isinstance(gate, Oracle):
                rows, nodes = gate.data[0].shape[-2:]
                self._add_load(rows * nodes, nodes.bit_length(), times)
            elif isinstance(gate, qml.StatePrep | JointStates | qml.MottonenStatePreparation):
                self._add_load(2 ** len(gate.wires) - 1, len(gate.wires), times)
            elif isinstance(gate, GroverPower):
                once = GroverPower(gate.data[0], gate.wires, 1, gate.hyperparameters["controlled"])
                self._add(once.decomposition(), times * abs(gate.hyperparameters["power"]))
            elif isinstance(gate, Reflections):
                first = Reflections(gate.data[0][:1], gate.wires)
                self._add(first.decomposition(), times * len(gate.data[0]))
            elif isinstance(gate, qml.MultiControlledX | qml.Toffoli):
                # A ladder of Toffoli gates through spare qubits, up and down again.
                controls = len(gate.control_wires)
                self.toffoli += times * max(0, 2 * controls - 3)
                self._spare_qubits = max(self._spare_qubits, controls - 2)
            elif gate.name in _ROTATIONS:
                eighths = float(np.ravel(gate.data[0])[0]) / (math.pi / 4)
                if not math.isclose(eighths, round(eighths), abs_tol=1e-12):
                    self.rotations += times
                elif round(eighths) % 2:
                    self.t += times
            elif gate.name not in _CLIFFORD:
                self._add(gate.decomposition(), times)

    def _add_load(self, angles: int, levels: int, times: int) -> None:
        self.angles += times * angles
        self.levels += times * levels
        self.largest_table = max(self.largest_table, angles)


def physical_cost(calls: Sequence[Observation], batch_size: int, machine: Machine) -> PhysicalCost:
    require_qdk()
    layers: dict[str, list[Resources]] = {loading: [] for loading in LOADINGS}
    for seen in calls:
        counted, images = _counted_shots(seen), len(seen.maps)
        classical = seen.multiply_adds * images / batch_size / machine.multiply_adds_per_second
        for loading, rows in layers.items():
            parts = [_resources(c, n / batch_size, loading, machine) for c, n in counted.items()]
            rows.append(_in_turn(parts, seen.name, loading, classical))
    total = {
        loading: _in_turn(rows, "total", loading, sum(row.classical_seconds for row in rows))
        for loading, rows in layers.items()
    }
    return PhysicalCost(layers, total, machine)


def _counted_shots(seen: Observation) -> Counter[LogicalCounts]:
    """The shots of each kind of circuit. Tiles have very many circuits, of few kinds."""
    methods, pairs = Methods(seen.layer.settings, load_backend("emulator")), seen.convolution
    if seen.layer.settings.coherent:  # Every try is the amplitude estimation of one pixel.
        (circuit,) = methods.estimation.step(seen.ones).circuits
        return Counter({LogicalCounts(circuit): forward_cost(seen).shots})
    with seeded(0):
        estimation = methods.estimation.step(pairs).circuits
    circuits = chain(estimation, methods.planned_sampling(len(seen.maps), pairs.pixels))
    kinds: dict[object, LogicalCounts] = {}
    shots: Counter[LogicalCounts] = Counter()
    for circuit in circuits:
        if circuit.cost.shots:
            if (kind := (type(circuit), astuple(circuit.shot_cost))) not in kinds:
                kinds[kind] = LogicalCounts(circuit)
            shots[kinds[kind]] += circuit.cost.shots
    return shots


def _in_turn(parts: list[Resources], name: str, loading: str, classical: float) -> Resources:
    """One machine runs them all, so sizes take the largest, and counts and times add up."""
    sizes = ("logical_qubits", "physical_qubits", "code_distance", "qram_angles")
    return Resources(
        name,
        loading,
        **{size: max((getattr(part, size) for part in parts), default=0) for size in sizes},
        **{n: sum(getattr(part, n) for part in parts) for n in ("lookups", "shots", "seconds")},
        rotation_error=min((p.rotation_error for p in parts if p.rotation_error), default=0.0),
        classical_seconds=classical,
    )


def _resources(counts: LogicalCounts, shots: float, loading: str, machine: Machine) -> Resources:
    qubits, rotations, toffoli = counts.qubits, counts.rotations, counts.toffoli
    budget, lookups = machine.error_budget, 0
    if loading == "gates":
        rotations += counts.angles
    elif counts.levels:
        # Each level looks its angle up, adds it into a phase-gradient register through as many
        # carries (Gidney, 2018), and looks it up again to erase it. Rounding takes half the budget.
        budget /= 2
        bits = math.ceil(math.log2(math.pi * counts.levels / budget))
        qubits += 3 * bits
        toffoli += bits * counts.levels
        lookups = 2 * counts.levels
    # The rotations of a multiplexer share their target, so they come one after another.
    gates = {"rotationCount": rotations, "rotationDepth": rotations}
    gates |= {"tCount": counts.t, "cczCount": toffoli, "measurementCount": counts.measurements}
    physical, distance, error, each = _one_shot(machine, budget, qubits, **gates)
    seconds = shots * (each + lookups * machine.lookup_seconds)
    sizes = qubits, physical, distance, error, counts.largest_table if lookups else 0
    return Resources("", loading, *sizes, shots * lookups, shots, seconds)


def require_qdk() -> None:
    """Import the estimator with its telemetry off, even if it was imported before."""
    os.environ["QDK_PYTHON_TELEMETRY"] = "none"
    try:
        from qdk import qre, telemetry  # noqa: F401
    except ImportError:
        raise QcnnError(
            "Physical costs need Microsoft's qdk. Install it with: pip install 'qdk>=1.33'"
        ) from None
    telemetry.TELEMETRY_ENABLED = False


@cache
def _one_shot(
    machine: Machine, budget: float, qubits: int, **gates: int
) -> tuple[int, int, float, float]:
    """The physical qubits, the code distance, a rotation's error, and the seconds."""
    from qdk import estimator, qre
    from qdk.qre import instruction_ids, models, property_keys
    from qdk.qre.application import QSharpApplication

    def program(**counts: int) -> QSharpApplication:
        return QSharpApplication(estimator.LogicalCounts({"numQubits": qubits, **counts}))

    rotations, toffoli = gates["rotationCount"], gates["cczCount"]
    hardware = models.GateBased(
        error_rate=machine.error_rate,
        gate_time=round(1e9 * machine.gate_seconds),
        measurement_time=round(1e9 * machine.measurement_seconds),
    )
    with redirect_stdout(io.StringIO()):  # It prints its own advice where it finds nothing.
        designs = qre.estimate(
            program(**gates),
            hardware,
            models.SurfaceCode.q(distance=list(_DISTANCES)) * models.Litinski19Factory.q(),
            qre.PSSPC.q(num_ts_per_rotation=list(_T_PER_ROTATION)) * qre.LatticeSurgery.q(),
            max_error=budget,
        )
    if not len(designs):
        raise InputError(
            f"qdk finds no machine that runs {rotations:,} rotations and {toffoli:,} Toffoli gates "
            f"within error_budget={machine.error_budget:g}. Raise it, or use a coarser precision."
        )
    best = min(designs, key=lambda design: design.qubits * design.runtime)
    code = best.source[instruction_ids.LATTICE_SURGERY].instruction
    synthesis = qre.PSSPC(num_ts_per_rotation=best.properties[property_keys.NUM_TS_PER_ROTATION])
    one_rotation = synthesis.transform(program(rotationCount=1, rotationDepth=1).get_trace())
    error = one_rotation.base_error if rotations else 0.0
    return best.qubits, code.get_property(property_keys.DISTANCE), error, best.runtime / 1e9
