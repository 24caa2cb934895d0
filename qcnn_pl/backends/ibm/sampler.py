"""IBM's Sampler service, with its limits, bills and accounts, and the device that reaches it."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pennylane as qml
import qiskit_ibm_runtime as runtime
from numpy.random import Generator
from qiskit.circuit import Measure
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qcnn_pl.backends import ibm
from qcnn_pl.backends.ibm.fakes import Snapshot
from qcnn_pl.backends.processors.device import ProcessorDevice
from qcnn_pl.backends.processors.journal import ask
from qcnn_pl.backends.processors.packing import PackedJob
from qcnn_pl.backends.processors.provider import Layout, Processor, Program, RoundPlan
from qcnn_pl.core.errors import InputError, suggest

#: Fractional gates are left out, because they take only some angles.
_OPERATIONS = ("rz", "sx", "x", "u1", "u2", "u3", "cz", "cx", "ecr", "measure")
# From IBM's guide to job limits. A backend's max_experiments and max_shots are not enforced.
_MOST_INSTRUCTIONS = 26_800_000
_MOST_GATES = {"rz": 30_000_000, "sx": 20_000_000, "two-qubit": 5_000_000}
#: What an operation takes of a qubit's control memory. A two-qubit gate takes 5, and a start 50.
_INSTRUCTIONS = {"rz": 1, "sx": 2, "x": 2, "measure": 10}
#: The pause between two shots, for a backend that does not state its own.
_REPETITION_DELAY = 250e-6
#: A real processor's error rates are fetched again after a job, or when they are this old.
_FRESH_SECONDS = 60
#: IBM fixes no rate for resource units. This one is that of the example in its guide.
_SECONDS_OF_A_UNIT = 60


class IbmSampler(ProcessorDevice):
    """Runs QNodes on an IBM processor or its offline snapshot, with many circuits in each job.

    Each shape of circuit is transpiled once, with symbols for its angles, and the rows of a
    broadcast QNode become one array of their values. Every measurement is computed from measured
    bits. Measurements within a circuit are deferred, and an operation that has no gates is
    refused by its name. ``qml.Tracker`` counts the ``jobs``.

    Args:
        backend: A name such as ``"ibm.fake_guadalupe"`` or ``"ibm.kingston"``, or a Qiskit backend.
        wires: The wires, or ``None`` to take them from each circuit.
        seed: For the noise of an offline backend. Without one, it follows torch's seed.
        account: The name of a saved IBM account, if not the default one.
        instance: The name or CRN of the account's instance that pays for the jobs.

    Raises:
        InputError: If the backend cannot be found or reached.
    """

    def __init__(
        self,
        backend: str | BackendV2,
        wires: qml.wires.WiresLike = None,
        seed: int | None = None,
        account: str | None = None,
        instance: str | None = None,
    ) -> None:
        if isinstance(backend, str):
            processor: Processor = find_processor(backend, account, instance)
        elif account or instance:
            raise InputError("A Qiskit backend has its account and instance already. Give neither.")
        else:
            is_ibms = isinstance(backend, runtime.IBMBackend | FakeBackendV2)
            processor = IbmProcessor(backend) if is_ibms else Processor(backend)
        super().__init__(processor, wires, seed)


class IbmProcessor(Processor):
    """One of IBM's processors, through one instance of an account, or its offline snapshot."""

    bills_seconds = True

    def __init__(self, backend: BackendV2) -> None:
        super().__init__(backend)
        self.name, self.offline = ibm.from_qiskit(backend.name), isinstance(backend, FakeBackendV2)
        self.takes_extra_noise, self.max_shots = self.offline, None
        self._fresh_until, self._snapshot = 0.0, cache(partial(Snapshot, backend))
        if self.offline:
            _complete_measurements(backend)

    def layout(self) -> Layout:
        """The programs of an earlier layout are kept until the error rates change."""
        if self._layout is None or time.monotonic() > self._fresh_until:
            if not self.offline:
                ask(self.backend.refresh, f"{self.name} could not be read", "Nothing was sent.")
            self._fresh_until = time.monotonic() + _FRESH_SECONDS
            now = Layout(self.name, self.backend.target, _OPERATIONS)
            if self._layout is None or now.errors != self._layout.errors:
                self._layout = now
        return self._layout

    def account(self) -> str:
        """Unless an instance is named, IBM's client takes the first that has the processor."""
        if self.offline:
            return ""
        client, payer, left = self.backend.service, "an instance whose plan could not be read", ""
        with suppress(Exception):  # A job needs neither IBM's catalogue nor the allowance.
            plans = {x["crn"]: f'"{x["name"]}" ({x["plan"]} plan)' for x in client.instances()}
            payer = f"instance {plans.pop(client.active_instance())}"
            if plans:
                payer += f"; the option `instance` can choose {' or '.join(plans.values())}"
        with suppress(Exception):
            usage = client.usage()
            for key, unit in (("ru", "resource units"), ("seconds", "seconds")):
                if most := usage.get(f"usage_limit_{key}") or usage.get(f"usage_allocation_{key}"):
                    rest = max(0, most - usage.get(f"usage_consumed_{key}", 0))
                    left = f". Its allowance has {rest:g} of {most:g} {unit} left"
        return payer + left

    @staticmethod
    @lru_cache(maxsize=64)
    def max_sets(programs: tuple[Program, ...]) -> int:
        """As many as the busiest qubit's memory allows, and the limit on each kind of gate."""
        instructions, gates = Counter[int](), Counter[str]()
        for each, qubits in (operation for program in programs for operation in program.operations):
            instructions.update(dict.fromkeys(qubits, _INSTRUCTIONS.get(each.name, 5)))
            gates["two-qubit" if len(qubits) == 2 else each.name] += 1
        by_gates = (most // max(1, gates[kind]) for kind, most in _MOST_GATES.items())
        return max(1, min(_MOST_INSTRUCTIONS // (50 + max(instructions.values())), *by_gates))

    def shot_seconds(self, programs: Sequence[Program]) -> float:
        delay = getattr(self.backend.configuration(), "default_rep_delay", None)
        durations = (program.circuit.estimate_duration(program.target) for program in programs)
        return (delay or _REPETITION_DELAY) + max(durations)

    def simulate(self, plan: RoundPlan, job: PackedJob, rng: Generator) -> Iterator[np.ndarray]:
        crosstalk = plan.profile.crosstalk * any(len(batch.lanes) > 1 for batch in job.batches)
        return self._snapshot(plan.profile.coherent_error, crosstalk).simulate(plan, job, rng)

    def submit(self, plan: RoundPlan, job: PackedJob, tag: str, most_seconds: int) -> Any:
        self._fresh_until = 0.0
        options = {"environment": {"job_tags": [tag]}, "max_execution_time": most_seconds}
        return runtime.SamplerV2(self.backend, options).run(list(plan.pubs(job)), shots=job.shots)

    def retrieve(self, job_id: str | None, tag: str) -> Any:
        """The tag finds a job whose id never came back."""
        if job_id is None:
            return next(iter(self.backend.service.jobs(job_tags=[tag])), None)
        with suppress(runtime.RuntimeJobNotFound):
            return self.backend.service.job(job_id)
        return None

    def bits(self, result: Any, job: PackedJob) -> list[np.ndarray]:
        return [each.data.c.to_bool_array(order="little") for each in result or []]

    def bill(self, sent: Any) -> float | None:
        """The client's own ``usage()`` reads another field in each release, and 0 if pending."""
        with suppress(Exception):  # A paid result must not be lost for want of its bill.
            usage = sent.metrics()["usage"]
            if usage.get("status") == "pending":
                return None
            for key in ("qpu_charge_time_seconds", "quantum_seconds"):
                if usage.get(key) is not None:
                    return usage[key]
            metered = [each["metric"]["value"] for each in usage.get("details") or []]
            return sum(metered) if metered else usage["value"] * _SECONDS_OF_A_UNIT
        return None


@cache
def find_processor(
    device: str, account: str | None = None, instance: str | None = None
) -> IbmProcessor:
    """The processor of this name. A real one is reached through a saved account."""
    if (name := device.removeprefix(ibm.PREFIX)).startswith("fake_"):
        if device not in (known := fakes()):
            raise InputError(
                f"IBM has no offline backend {device}. {suggest(device, sorted(known))}"
            )
        return IbmProcessor(known[device]())

    def reach() -> BackendV2:
        service = runtime.QiskitRuntimeService(name=account, instance=instance)
        return service.backend("ibm_" + name.removeprefix("ibm_"))

    return IbmProcessor(ask(reach, f"{device} could not be reached", ibm.HOW_TO_REACH, InputError))


def fakes() -> dict[str, type[FakeBackendV2]]:
    """IBM's offline backends, by our names. Its own lookup would read the snapshots of all."""
    kinds = (kind for kind in vars(fake_provider).values() if isinstance(kind, type))
    named = {getattr(x, "backend_name", None): x for x in kinds if issubclass(x, FakeBackendV2)}
    return {ibm.from_qiskit(name): kind for name, kind in named.items() if name}


def _complete_measurements(fake: FakeBackendV2) -> None:
    """The oldest snapshots leave out the measurement, or its duration, depending on the client."""
    if "measure" not in fake.target:
        errors = map(fake.properties().readout_error, range(fake.num_qubits))
        stated = {(qubit,): InstructionProperties(0, error) for qubit, error in enumerate(errors)}
        fake.target.add_instruction(Measure(), stated)
    for qubits, properties in list(fake.target["measure"].items()):
        if properties.duration is None:
            timed = InstructionProperties(0, properties.error)
            fake.target.update_instruction_properties("measure", qubits, timed)
