"""The backend that runs the circuits on a PennyLane device."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pennylane as qml
from torch import Tensor

from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.device.jobs import BlockTotals, DeviceJob
from qcnn_pl.backends.device.runner import Runner
from qcnn_pl.backends.profile import Profile
from qcnn_pl.circuits.lowering import exclusively, exportable, traced
from qcnn_pl.compat.models import reopen
from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.workers import Workers

#: The rows of a block that qcnn.qubit loads lazily: in pairs, or in ordinary jobs.
_LAZY_PAIRS, _LAZY_JOBS = 2**17, 8


class DeviceBackend(Backend):
    """Every count comes from the shots of a QNode."""

    emulated = False
    workers = Workers()
    __setstate__ = reopen

    def __init__(self, name: str, profile: Profile, device: qml.devices.Device | None = None):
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
        total = Quote()
        for circuit in map(self.as_loaded, circuits):
            wires = circuit.cost.wires
            for block in circuit.blocks(self.runner.rows_per_job(wires)):
                first_row = [each[:1] for each in block.written_out().operands]
                for job in self.runner.limits.jobs(len(block.places), block.shots):
                    total += self.runner.quote(partial(circuit.function, *first_row), wires, job)
        return total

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
                own = (each if len(each) == 1 else each[job.rows] for each in operands)
                function = partial(circuit.function, *own)
                if self.workers.are_used:  # It travels as its gates, without the layer's tensors.
                    function = partial(_replay, traced(function))
                yield (job, totals), partial(runner.counts, function, wires, job, seed, kept)


def _replay(tape: qml.tape.QuantumScript) -> qml.measurements.ProbabilityMP:
    for operation in tape.operations:
        qml.apply(operation)
    return qml.apply(tape.measurements[0])
