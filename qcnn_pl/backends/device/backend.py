"""Run circuits on a PennyLane device, as QNodes with finite shots, one job at a time."""

import inspect
import pickle
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.exceptions import DeviceError, OperatorPropertyUndefined
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript
from torch import Tensor

from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.device import plugins
from qcnn_pl.backends.device.jobs import BlockTotals, DeviceJob, JobLimits
from qcnn_pl.backends.profile import Noise, Profile
from qcnn_pl.circuits.lowering import LOADERS, Transformed, exclusively, exportable, traced
from qcnn_pl.compat.models import reopen
from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.draws import numpy_seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.workers import Workers

#: The rows of a block that qcnn.qubit loads lazily: in pairs, or in ordinary jobs.
_LAZY_PAIRS, _LAZY_JOBS = 2**17, 8
#: Small enough to stay in a processor's cache, large enough to hide the cost of a QNode call.
_AMPLITUDES_PER_JOB = 2**19
#: Where the state is not held here, only the table of counts bounds a job.
_OUTCOMES_PER_JOB = 2**24


class DeviceBackend(Backend):
    """Every count comes from the shots of a QNode."""

    emulated = False
    workers = Workers()
    __setstate__ = reopen

    def __init__(self, name: str, profile: Profile, device: Device | None = None):
        if profile.response or profile.noise.scrambling:
            raise InputError(f'{name}: scrambling or [[response]] is for device = "emulator".')
        self.name, self.runner = name, Runner(profile, device)
        self.runner.check_device()
        limits = profile.max_wires, device and len(device.wires or ())
        self.max_wires = min(filter(None, limits), default=None)
        self.max_shots_per_call = profile.max_shots_per_call
        self.paid, self.tariff = self.runner.is_paid, profile.tariff
        self.is_transformed = hasattr(device, "original_device")

    def price(self, circuit: Circuit) -> Cost:
        circuit = self.as_loaded(circuit)
        circuit.check_gates()
        cost = circuit.cost + circuit.shot_cost * self.runner.limits.surplus(circuit)
        runs, length = self.runner.folding
        return replace(cost * runs, two_qubit_gates=round(cost.two_qubit_gates * length))

    def counts(self, circuit: Circuit, call: Call) -> Tensor:
        circuit = self.as_loaded(circuit)
        with closing(self._counted(circuit, call)) as counted:
            return call.tallies(circuit, counted)

    def quote(self, circuits: Sequence[Circuit]) -> Quote:
        return sum((self.runner.quote(self.as_loaded(each)) for each in circuits), Quote())

    def qnode(self, circuit: Circuit, seed: int) -> qml.QNode:
        loaded = self.as_loaded(circuit)
        shots = max(circuit.cost.shots // circuit.cost.circuits, self.runner.limits.min_shots)
        with exclusively():
            qnode = self.runner.qnode(loaded.on_vectors, loaded.cost.wires, shots, seed)
            return exportable(qnode)

    def as_loaded(self, circuit: Circuit) -> Circuit:
        """Unary loading is for pairs. Sampling and readouts keep their binary registers."""
        if self.runner.profile.loading != "unary" or circuit.pairs is None:
            return circuit
        unary = circuit.unary()
        if (wires := unary.shot_cost.wires) > (self.max_wires or wires):
            raise InputError(
                f"With loading='unary', vectors of {circuit.pairs.dimension} entries need {wires} "
                f"qubits, over the {self.max_wires} that this backend allows. Use loading='gates', "
                f"which needs {circuit.shot_cost.wires}, or smaller kernels."
            )
        return unary

    def _counted(self, circuit: Circuit, call: Call) -> Generator[tuple[Block, np.ndarray]]:
        with closing(self.workers.finished(self._jobs(circuit, call.rng))) as jobs:
            for (job, totals), run in jobs:
                totals.add(job, run())
                call.progress.advance(len(job.rows) * self.runner.folding.runs, job.shots)
                if not totals.jobs_left:
                    yield totals.block, totals.of_wanted_shots()

    def _jobs(
        self, circuit: Circuit, rng: np.random.Generator
    ) -> Iterator[tuple[tuple[DeviceJob, BlockTotals], Callable[[], np.ndarray]]]:
        """The jobs and their seeds do not depend on the workers, and so the counts do not."""
        runner, wires = self.runner, circuit.cost.wires
        size = runner.rows_per_job(wires)
        is_lazy = runner.is_own_simulator and circuit.takes_picked_rows
        if is_lazy:  # Only the counts of such a block are ever whole.
            size = _LAZY_JOBS * size if circuit.joins_kernels else _LAZY_PAIRS
        # Surplus shots are discarded at random, which takes the counts of all outcomes.
        kept = circuit.kept_outcomes if runner.limits.min_shots == 1 else ()
        for block in circuit.blocks(size):
            operands = (block if is_lazy else block.written_out()).operands
            jobs = list(runner.limits.jobs(len(block.places), block.shots))
            seeds = [int(rng.integers(2**31)) for _ in jobs]
            totals = BlockTotals(block, runner.limits, len(jobs), seeds[-1])
            for job, seed in zip(jobs, seeds, strict=True):
                # An operand with one row is broadcast, and a job of all the rows needs no copy.
                own = (x if len(x) in (1, len(job.rows)) else x[job.rows] for x in operands)
                function = partial(circuit.function, *own)
                if self.workers.are_used:  # It travels as its gates, without the layer's tensors.
                    function = partial(_replay, traced(function))
                yield (job, totals), partial(runner.counts, function, wires, job, seed, kept)


class Folding(NamedTuple):
    """What zero-noise extrapolation makes of one circuit: how many, and how long in all."""

    runs: int = 1
    length: float = 1.0


class Runner:
    """Makes a profile's devices, or holds a user's own. It sees only their outcomes."""

    #: Set on a pickled copy that could not take its device along.
    lost_device = ""

    def __init__(self, profile: Profile, device: Device | None = None) -> None:
        self.profile, self.device = profile, device
        self.is_paid = plugins.is_paid(profile, device)

    @cached_property
    def limits(self) -> JobLimits:
        if self.lost_device:  # A call is priced before its first shot, so it is refused here.
            raise InputError(self.lost_device)
        most = self.profile.max_shots_per_job or sys.maxsize
        limits = JobLimits(self.profile.min_shots, most, most)
        if self.profile.device == plugins.BRAKET_SERVICE:
            return plugins.within_braket_limits(limits, self.device_for(1, 0))
        return limits

    @property
    def is_own_simulator(self) -> bool:
        """Whether circuits reach ``qcnn.qubit`` as they are, in jobs of any size."""
        profile = self.profile
        is_plain = not hasattr(self.device, "original_device")
        is_unchanged = profile.loading == "native" and not profile.noise.is_on and is_plain
        return profile.device == "qcnn.qubit" and is_unchanged and not profile.max_circuits_per_job

    @cached_property
    def folding(self) -> Folding:
        """Found by sending a probe through the device's transforms, and not running it."""
        if self.device is None or (plain := plugins.unwrapped(self.device)) is self.device:
            return Folding()
        with exclusively():
            wire = self.device.wires[0] if self.device.wires else 0
            probe = QuantumScript([qml.RY(1.0, wire)] * 100, [qml.probs(wire)], shots=1)
            folded, unfolded = (dev.preprocess()[0]([probe])[0] for dev in (self.device, plain))
        return Folding(len(folded), _gate_count(folded) / _gate_count(unfolded))

    def rows_per_job(self, wires: int) -> int:
        """How many circuits of this width to broadcast together."""
        if self.is_paid:
            rows = _OUTCOMES_PER_JOB >> wires
        else:
            rows = _AMPLITUDES_PER_JOB >> wires * (2 if self.profile.density_matrix else 1)
        return max(1, min(rows, self.profile.max_circuits_per_job or rows))

    @cached_property
    def seeding(self) -> str:
        if self.device is not None:
            return "none"
        if self.profile.seeding != "auto":
            return self.profile.seeding
        parameters = inspect.signature(qml.plugin_devices[self.profile.device].load()).parameters
        return "argument" if self.profile.seed_argument in parameters else "numpy"

    def device_for(self, wires: int, seed: int) -> Device:
        """A device for one job. Some plugins repeat their noise if a seeded device is reused."""
        if self.device is not None:
            return self.device
        options: dict[str, Any] = dict(self.profile.options)
        if self.seeding == "argument":
            is_stock = self.profile.device == "default.qubit"
            options[self.profile.seed_argument] = plugins.LeanGenerator(seed) if is_stock else seed
        elif self.seeding == "cirq":
            import cirq

            kind = cirq.DensityMatrixSimulator if self.profile.density_matrix else cirq.Simulator
            options["simulator"] = kind(seed=seed)
        if self.profile.device == "qcnn.qubit":
            options.setdefault("threads", torch.get_num_threads())
        return qml.device(self.profile.device, wires=wires, **options)

    def qnode(self, circuit: Callable[..., Any], wires: int, shots: int, seed: int) -> qml.QNode:
        """The circuit on this device, with the profile's way of loading states, and its noise."""
        device = self.device_for(wires, seed)
        qnode = qml.QNode(circuit, device, shots=shots, diff_method=None, interface=None)
        # StatePrep stands for many gates, and gate noise must follow each of them.
        loading = "gates" if self.profile.noise.reaches_gates else self.profile.loading
        qnode = LOADERS[loading](qnode)
        if self.profile.noise.is_on:
            qnode = _with_noise(qnode, self.profile.noise)
        if device.wires and (labels := device.wires.tolist()[:wires]) != list(range(wires)):
            qnode = qml.map_wires(qnode, dict(enumerate(labels)))
        # Samples cannot be extrapolated, so a device that folds its circuits is asked as it is.
        if plugins.needs_samples(qnode.device) and self.folding.runs == 1:
            qnode = plugins.from_samples(qnode)
        return qnode

    @exclusively()
    def check_device(self) -> None:
        """Refuse a device that cannot take shots, or the profile's noise. Nothing is run."""
        name = self.profile.device
        plugins.refuse_unusable(self.profile, self.device)
        try:
            with numpy_seeded(0):
                qnode = self.qnode(_coin, wires=1, shots=self.limits.min_shots, seed=0)
        except InputError:
            raise
        except ImportError as error:
            raise InputError(f"{name} needs a package that is not installed: {error}") from error
        except (TypeError, ValueError, DeviceError) as error:
            raise InputError(f"{name} could not be made: {error}. Check [options].") from error
        try:
            plugins.check_channels(qnode)
            qml.workflow.construct_batch(qnode, level="device")()
        except (ValueError, DeviceError, NotImplementedError, OperatorPropertyUndefined) as error:
            if self.profile.noise.is_on:
                raise InputError(
                    f"{name} cannot run noise channels. Remove [noise], or use default.mixed."
                ) from error
            raise InputError(
                f"{name} cannot run circuits with finite shots ({error}). Use default.qubit."
            ) from error

    def counts(
        self,
        circuit: Callable[[], ProbabilityMP],
        wires: int,
        job: DeviceJob,
        seed: int,
        kept: Sequence[int],
    ) -> np.ndarray:
        """Run one job. How often each row gave each outcome, or each of those that are ``kept``."""
        if self.is_own_simulator:
            circuit = partial(_in_whole_counts, circuit, kept)
        global_seed = seed if self.seeding in ("numpy", "cirq") else None
        try:
            with (
                exclusively(),
                numpy_seeded(global_seed),
                plugins.fresh_aer_seed(self.device, seed),
            ):
                qnode = self.qnode(circuit, wires, job.shots, seed)
                if type(qnode.device) is qml.devices.DefaultQubit:
                    qnode = plugins.from_samples(qnode)  # Only because it is faster.
                result = qnode()
        except DeviceError as error:
            raise InputError(
                f"{self.profile.device} rejected a circuit: {error} "
                'Try loading="gates", in a profile or in qc.load_backend().'
            ) from error
        table = np.asarray(result, dtype=np.float64).reshape(len(job.rows), -1)
        if self.is_own_simulator:
            return table
        columns = kept or slice(None)
        if self.folding.runs > 1:
            # Extrapolation may overshoot, and no estimator can use a negative count.
            table = table.clip(min=0)
            return table[:, columns] * (job.shots / table.sum(axis=1, keepdims=True))
        totals = table[:, columns] * job.shots
        if plugins.gives_histogram(qnode.device):
            return totals
        whole = np.rint(totals)
        if not np.all(abs(totals - whole) <= 1e-6 * job.shots):
            raise InputError(
                f"{self.profile.device} returned values that {job.shots} shots cannot give, so it "
                "does not sample. Use a device with finite shots, such as default.qubit."
            )
        return whole

    @exclusively()
    def quote(self, circuit: Circuit) -> Quote:
        """What its jobs would submit. A block is judged by its first row, not transpiled."""
        total, wires = Quote(), circuit.cost.wires
        for block in circuit.blocks(self.rows_per_job(wires)):
            qnode = self.qnode(circuit.function, wires, self.limits.min_shots, seed=0)
            first_row = [each[:1] for each in block.written_out().operands]
            tapes, _ = qml.workflow.construct_batch(qnode, level="device")(*first_row)
            gates = max(sum(len(gate.wires) == 2 for gate in tape.operations) for tape in tapes)
            depth = max(tape.graph.get_depth() for tape in tapes)
            for job in self.limits.jobs(len(block.places), block.shots):
                circuits = len(job.rows) * len(tapes)
                jobs = plugins.billed_jobs(qnode.device, circuits)
                total += Quote(jobs, circuits, circuits * job.shots, gates, depth, wires)
        return total

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A copied device would repeat the original's noise, and escape its tracker.
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.device is None or not self.is_paid:
            with suppress(TypeError, AttributeError, pickle.PicklingError):
                pickle.dumps(self.device)
                return type(self), (self.profile, self.device)
        reason = "may hold a token" if self.is_paid else "cannot be pickled"
        lost = (
            f"This {self.profile.device} object {reason}, so a layer is saved, or sent to a "
            "worker, without it. Set the layer's backend again, or give a profile in its place."
        )
        warnings.warn(lost, stacklevel=2)
        return type(self), (self.profile,), {"lost_device": lost}


def _replay(tape: QuantumScript) -> ProbabilityMP:
    for operation in tape.operations:
        qml.apply(operation)
    return qml.apply(tape.measurements[0])


def _in_whole_counts(circuit: Callable[[], ProbabilityMP], kept: Sequence[int]) -> ProbabilityMP:
    """For ``qcnn.qubit``, whose millions of counts take longer to check than to draw."""
    from qcnn_pl.simulator.device import OutcomeCounts

    qml.QueuingManager.remove(probabilities := circuit())
    counts = OutcomeCounts(wires=probabilities.wires)
    counts.kept = kept
    return counts


def _coin() -> ProbabilityMP:
    qml.Hadamard(0)
    return qml.probs(wires=[0])


@qml.transform
def _with_noise(tape: QuantumScript, noise: Noise) -> Transformed:
    """Add channels after every gate, on each of its wires, and bit flips at readout."""
    strengths = {
        qml.DepolarizingChannel: noise.depolarizing,
        qml.AmplitudeDamping: noise.amplitude_damping,
        qml.PhaseDamping: noise.phase_damping,
    }
    operations = []
    for gate in tape.operations:
        operations.append(gate)
        for channel, strength in strengths.items():
            operations += [channel(strength, wire) for wire in gate.wires if strength]
    if noise.readout:
        operations += [qml.BitFlip(noise.readout, wire) for wire in tape.measurements[0].wires]
    return [tape.copy(operations=operations)], lambda results: results[0]


def _gate_count(tapes: Sequence[QuantumScript]) -> int:
    operations = (operation for tape in tapes for operation in tape.operations)
    return sum(not isinstance(operation, qml.operation.Channel) for operation in operations)
