"""What PennyLane's plugins do differently from its own devices, as their sources show."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import ceil
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, LegacyDeviceFacade
from pennylane.exceptions import DeviceError

from qcnn_pl.backends.device.jobs import JobLimits
from qcnn_pl.backends.profile import Profile
from qcnn_pl.core.errors import InputError

#: Refused by name: one needs a package before it can say so, and the other never says so.
_WITHOUT_SHOTS = ("default.tensor", "null.qubit")
_PAID_PREFIXES = ("braket.aws.", "ionq.", "aqt.", "honeywell.", "rigetti.qpu")
_QISKIT_SIMULATORS = ("Fake", "Aer", "BasicSimulator", "GenericBackend")
BRAKET_SERVICE = "braket.aws.qubit"
_IONQ_DISTORTIONS = {
    "sharpen": "favours the commonest outcome, which biases every estimate",
    "dry_run": "returns no outcomes",
}


def unwrapped(device: Device) -> Device:
    """The device under any transforms, such as ``qml.add_noise``, that a user has put on it."""
    while "_original_device" in vars(device):
        device = device.original_device
    return device


def refuse_unusable(profile: Profile, device: Device | None) -> None:
    """Refuse the devices that would fail late, obscurely or silently."""
    if profile.device in _WITHOUT_SHOTS:
        raise InputError(
            f"{profile.device} cannot take shots. Use a device that can, such as default.qubit."
        )
    if device is None and profile.device == "qiskit.remote":
        raise InputError(
            "A profile cannot make qiskit.remote. Pass its Qiskit backend as backend=, or name a "
            "processor as `qcnn-pl devices list` shows."
        )
    for option, effect in _IONQ_DISTORTIONS.items() if profile.device.startswith("ionq.") else ():
        if profile.options.get(option) or getattr(device, option, None):
            raise InputError(f"With {option}, {profile.device} {effect}. Leave it out.")
    given = device._kwargs if device is not None and is_qiskit_remote(device) else {}
    seeds = [place.get("seed_simulator") for place in (given, given.get("simulator", {}))]
    if any(seed is not None for seed in (*seeds, getattr(device, "noise_seed", None))):
        raise InputError(
            f"With seed_simulator or noise_seed, {profile.device} repeats the same noise in every "
            "job. Leave it out. A backend that is given by name follows torch.manual_seed."
        )


def is_qiskit_remote(device: Device) -> bool:
    return any(kind.__name__ == "QiskitDevice" for kind in type(device).__mro__)


def is_paid(profile: Profile, device: Device | None) -> bool:
    """Whether running this device may cost money, or the time of a real processor."""
    if profile.paid is not None:
        return profile.paid
    if device is not None and is_qiskit_remote(device):
        return not type(device.backend).__name__.startswith(_QISKIT_SIMULATORS)
    return profile.device.startswith(_PAID_PREFIXES)


def within_braket_limits(limits: JobLimits, device: Device) -> JobLimits:
    """The limits, narrowed to those that the service states for this device."""
    stated = unwrapped(device)._device.properties
    fewest, most = stated.service.shotsRange
    total = limits.executions
    if program_sets := stated.action.get("braket.ir.openqasm.program_set"):
        fewest = max(fewest, getattr(program_sets, "minimumTotalShots", None) or 1)
        total = min(total, program_sets.maximumTotalShots or total)
    fewest = max(fewest, limits.min_shots)
    if fewest > min(most, total):
        raise InputError(
            f"This Braket device takes {stated.service.shotsRange[0]:,} to {most:,} shots for a "
            "circuit. Set min_shots and max_shots_per_job so that they allow such a number."
        )
    return JobLimits(fewest, min(most, total), total)


def billed_jobs(device: Device, circuits: int) -> int:
    """How many jobs, or tasks, a plugin makes of one batch of circuits."""
    device = unwrapped(device)
    if isinstance(device, LegacyDeviceFacade):
        batches = type(device.target_device).batch_execute.__module__
        # PennyLane's own method sends the circuits one by one.
        return circuits if batches.startswith("pennylane.") else 1
    if device.name == BRAKET_SERVICE:
        return ceil(circuits / (device._max_program_set_executables or 1))
    return circuits if is_qiskit_remote(device) else 1


def gives_histogram(device: Device) -> bool:
    """IonQ's processors return shares of their shots, which debiasing leaves as no whole numbers.

    The plugin rounds them to make samples, and so gives too many or too few.
    """
    return getattr(unwrapped(device), "short_name", None) == "ionq.qpu"


def needs_samples(device: Device) -> bool:
    """Whether ``probs`` or ``expval`` might not be the statistics of shots.

    IonQ's simulator answers ``probs`` with exact values, as any device of the old interface may.
    ``qiskit.remote`` sends ``expval`` to IBM's Estimator, which mitigates and picks its own shots.
    """
    if gives_histogram(device):
        return False
    return isinstance(device, LegacyDeviceFacade) or is_qiskit_remote(device)


@qml.transform
def from_samples(tape: qml.tape.QuantumScript) -> Any:
    """Ask for the bits of each shot, and compute the tape's one measurement from them here."""
    (measurement,) = tape.measurements
    wires = measurement.wires or tape.wires

    def measure(results: Sequence[np.ndarray]) -> np.ndarray:
        batch = () if tape.batch_size is None else (tape.batch_size,)
        bits = np.reshape(results[0], (*batch, -1, len(wires))).astype(np.int64, copy=False)
        if not isinstance(measurement, qml.measurements.ProbabilityMP):
            return measurement.process_samples(bits, wires)
        # PennyLane would sort each row's shots in turn, which takes longer than simulating them.
        rows, size = tape.batch_size or 1, 2 ** len(wires)
        outcomes = (bits @ 2 ** np.arange(len(wires))[::-1]).reshape(rows, -1)
        outcomes += size * np.arange(rows)[:, None]
        counts = np.bincount(outcomes.ravel(), minlength=rows * size)
        return counts.reshape(*batch, size) / outcomes.shape[1]

    operations = tape.operations + tape.diagonalizing_gates
    return [tape.copy(operations=operations, measurements=[qml.sample(wires=wires)])], measure


class LeanGenerator(np.random.Generator):
    """``default_rng(seed)``, for ``default.qubit`` to take as its seed. The samples are the same.

    The device calls ``choice`` once for each circuit, with probabilities that it has checked.
    NumPy would take several times as long to check them again as to draw.
    """

    def __init__(self, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def choice(self, a: Any, size: Any = None, *others: Any, p: Any = None, **options: Any) -> Any:
        if p is None or others or options or not isinstance(a, np.ndarray):
            options |= {} if p is None else {"p": p}
            return super().choice(a, size, *others, **options)
        sums = p.cumsum()
        sums /= sums[-1]
        return a[sums.searchsorted(self.random(size), "right")]


def check_channels(qnode: qml.QNode) -> None:
    """A device of the old interface lets a channel through, and fails on it only when it runs."""
    if not isinstance(qnode.device, LegacyDeviceFacade):
        return
    for operation in qml.workflow.construct_tape(qnode)().operations:
        is_channel = isinstance(operation, qml.operation.Channel)
        if is_channel and operation.name not in qnode.device.operations:
            raise DeviceError(f"{operation.name} is not supported.")


@contextmanager
def fresh_aer_seed(device: Any, seed: int) -> Iterator[None]:
    """A seeded Aer object would start every job from the same seed, and repeat its noise."""
    arguments = getattr(device, "run_args", {})
    own = dict(arguments)
    if hasattr(device, "run_args"):
        fixed = own.get("seed_simulator", getattr(device.backend.options, "seed_simulator", None))
        if fixed is not None:
            arguments["seed_simulator"] = int(np.random.default_rng([fixed, seed]).integers(2**31))
    try:
        yield
    finally:
        arguments.clear()
        arguments.update(own)
