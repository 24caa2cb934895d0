"""From what a user passes as ``backend=`` to a profile, and from a profile to a backend."""

import sys
from concurrent.futures import Executor
from functools import partial
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import pennylane as qml

from qcnn_pl.backends import ibm
from qcnn_pl.backends.call import Backend
from qcnn_pl.backends.device import DeviceBackend
from qcnn_pl.backends.emulation import Emulator
from qcnn_pl.backends.gaussian import Gaussian
from qcnn_pl.backends.mitigation import Mitigated
from qcnn_pl.backends.profile import PROFILE_FORMAT, Profile
from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.core.options import Option
from qcnn_pl.core.workers import Workers
from qcnn_pl.formats.textfiles import Document, check_format, read_toml, user_path

DEFAULT_BACKEND = "default.qubit"
BACKEND_OPTION = Option(
    DEFAULT_BACKEND,
    "A profile's name, a PennyLane device's name, the path of a TOML profile, or a device object.",
)
#: How to name a processor that has no profile of its own.
NAMES_OF_PROCESSORS = ibm.HOW_TO_REACH
_EMULATIONS = {"emulator": Emulator, "gaussian": Gaussian}


def load_backend(
    backend: Any = DEFAULT_BACKEND, *, executor: Executor | None = None, **profile_keys: Any
) -> Backend:
    """Make a backend that layers can share, with some keys of its profile changed.

    Args:
        backend: A profile's name, a PennyLane device's name, the path of a TOML profile, a
            Qiskit backend, or a device object, which its owner seeds. IBM's backends are named like
            ``"ibm.fake_guadalupe"`` or ``"ibm.kingston"``.
        executor: Runs a simulator's jobs, such as Dask's ``Client.get_executor()``. The key
            ``workers=2`` starts two processes instead. Neither changes the counts.
        **profile_keys: Keys of a profile, which replace those that it has.

    >>> patient = qc.load_backend("default.qubit", max_shots_per_call=10**11)
    >>> qc.QuantumConv2d(1, 4, 3, backend=patient).backend.max_shots_per_call
    100000000000
    """
    is_changed = bool(profile_keys) or executor is not None
    if isinstance(backend, Backend):
        if is_changed:
            raise InputError("This backend is made already. Pass its name or file to change keys.")
        return backend
    name, profile, device = read_profile(backend, profile_keys)
    made = _make(name, profile, device)
    made.is_named = isinstance(backend, str) and not (is_profile_path(backend) or is_changed)
    if profile.workers > 1 or executor is not None:
        if not isinstance(made, DeviceBackend) or made.paid or device is not None:
            raise InputError(
                f"{name} takes no workers and no executor. Only a free simulator that is given by "
                "name does: an emulation uses torch's threads, a processor's or a paid job must "
                "never be repeated, and copies of a device object would repeat its noise."
            )
        made.workers = Workers(profile.workers, executor)
    return made if profile.mitigation == "none" else Mitigated(made, profile)


def read_profile(backend: Any, profile_keys: Document) -> tuple[str, Profile, Any]:
    """The backend's name, its whole profile, and the device object if it is one."""
    shipped = shipped_profiles()
    name, table, device = _find(backend, shipped)
    check_format(table, PROFILE_FORMAT, name)
    if str(table.get("device")).startswith(ibm.PREFIX):
        table = read_toml(shipped.pop(ibm.BASE_PROFILE)) | {"description": ""} | table
    # What a profile leaves out comes from the shipped profile of the same device.
    while (base := shipped.pop(str(table.get("device")), None)) is not None:
        inherited = read_toml(base)
        table = inherited | table | {"device": inherited["device"]}
    return name, Profile.from_table(table | profile_keys, name), device


def shipped_profiles() -> dict[str, Path]:
    """The profiles that come with the package, by name."""
    package = Path(__file__).parents[1]
    # A wheel holds them inside the package; a checkout, beside it.
    folder = package / "devices" if (package / "devices").is_dir() else package.parent / "devices"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def is_installed(device: str) -> bool:
    if device.startswith(ibm.PREFIX):
        return all(map(find_spec, ("qiskit_ibm_runtime", "qiskit_aer")))
    return device in _EMULATIONS or device in qml.plugin_devices


def is_processor(backend: Any) -> bool:
    """Whether this name, file or object stands for a Qiskit backend."""
    return not isinstance(backend, Backend) and _is_processor(*read_profile(backend, {})[1:])


def is_profile_path(backend: str | PathLike[str]) -> bool:
    return isinstance(backend, PathLike) or backend.lower().endswith(".toml")


def is_device(candidate: Any) -> bool:
    return isinstance(candidate, qml.devices.Device | qml.devices.LegacyDevice)


def _find(backend: Any, shipped: dict[str, Path]) -> tuple[str, Document, Any]:
    """The backend's name, its profile's own keys, and the device object if it is one."""
    qiskit = sys.modules.get("qiskit.providers")
    if qiskit and isinstance(backend, qiskit.BackendV2):
        backend = _device_of(backend)
    if is_device(backend):
        name = getattr(backend, "short_name", None) or backend.name
        keys = {"max_shots_per_job": "none"} if hasattr(backend, "processor") else {}
        # The noise of qml.add_noise does not reach StatePrep, so a wrapped device is given gates.
        if keys or hasattr(backend, "original_device"):
            keys["loading"] = "gates"
        return name, {"device": name, **keys}, backend
    if not isinstance(backend, str | PathLike):
        raise InputError(
            "backend must be a name, the path of a TOML profile, or a PennyLane device; "
            f"got {backend!r}."
        )
    if is_profile_path(backend):
        path = user_path(backend)
        return path.name, read_toml(path), None
    name = str(backend)
    return name, read_toml(shipped[name]) if name in shipped else {"device": name}, None


def _device_of(qiskit_backend: Any) -> qml.devices.Device:
    """Another vendor's backend must work where IBM's client is not installed."""
    from qcnn_pl.backends.processors.device import ProcessorDevice
    from qcnn_pl.backends.processors.provider import Processor

    if any(x.__module__.startswith("qiskit_ibm_runtime.") for x in type(qiskit_backend).__mro__):
        from qcnn_pl.backends.ibm.sampler import IbmSampler

        return IbmSampler(qiskit_backend)
    return ProcessorDevice(Processor(qiskit_backend))


def _make(name: str, profile: Profile, device: Any) -> Backend:
    if device is None and not is_installed(profile.device):
        raise InputError(_why_missing(profile))
    if _is_processor(profile, device):
        return _on_processor(name, profile, device)
    if keys := profile.processor_keys:
        raise InputError(
            f"{name}: {keys[0]} needs a processor's map of qubits and its error rates. Leave it "
            "out, or use a processor such as 'ibm.fake_marrakesh'."
        )
    if profile.device in _EMULATIONS:
        return _EMULATIONS[profile.device](name, profile)
    return DeviceBackend(name, profile, device)


def _on_processor(name: str, profile: Profile, device: Any) -> Backend:
    from qcnn_pl.backends.processors.backend import ProcessorBackend
    from qcnn_pl.backends.processors.device import ProcessorDevice

    options: dict[str, Any] = profile.options
    if unknown := options.keys() - ({"account", "instance"} if device is None else set()):
        raise InputError(
            f"{name} takes no {min(unknown)}. Check [options]: a processor that is given by name "
            "takes account and instance, and an object takes none."
        )
    if profile.device.startswith(ibm.PREFIX):
        from qcnn_pl.backends.ibm.sampler import IbmSampler

        make = partial(IbmSampler, profile.device, **options)
    else:
        make = partial(ProcessorDevice, device.processor)
    # Made again from its name alone, a real processor's object could charge another account.
    remake = make if device is None or device.processor.offline else None
    return ProcessorBackend(name, profile, device or make(), remake)


def _is_processor(profile: Profile, device: object) -> bool:
    return hasattr(device, "processor") or profile.device.startswith(ibm.PREFIX)


def _why_missing(profile: Profile) -> str:
    name = profile.device
    if profile.package:
        return f"{name} needs a plugin that is not installed. Run: {profile.install_command}"
    advice = suggest(name, dict.fromkeys([*shipped_profiles(), *sorted(qml.plugin_devices)]))
    if name.startswith(("ibm_", "ibmq_", "fake_")):
        advice = f"Write {ibm.from_qiskit(name)} for it. {ibm.HOW_TO_REACH}"
    return f"No backend or installed device is called {name!r}. {advice}"
