"""Modules under the names that an earlier release wrote into models that were saved whole."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MODULES = {
    "qcnn_pl.backends.device.runner": "qcnn_pl.backends.device.backend",
    "qcnn_pl.backends.device.workers": "qcnn_pl.core.workers",
    "qcnn_pl.backends.emulator.backend": "qcnn_pl.backends.emulation",
    "qcnn_pl.backends.emulator.noisy": "qcnn_pl.backends.emulation",
    "qcnn_pl.backends.ibm.processor": "qcnn_pl.compat.models",
    "qcnn_pl.backends.noisy.imitation": "qcnn_pl.backends.emulation",
    "qcnn_pl.backends.noisy.mitigation": "qcnn_pl.backends.mitigation",
    "qcnn_pl.backends.packing": "qcnn_pl.compat.models",
    "qcnn_pl.backends.processor.backend": "qcnn_pl.compat.models",
    "qcnn_pl.backends.processor.calibration": "qcnn_pl.backends.mitigation",
    "qcnn_pl.backends.runner": "qcnn_pl.backends.device.backend",
    "qcnn_pl.backends.tariff": "qcnn_pl.backends.profile",
    "qcnn_pl.conversion.calibration": "qcnn_pl.conversion.report",
    "qcnn_pl.conversion.folding": "qcnn_pl.conversion.replacement",
    "qcnn_pl.conversion.trial": "qcnn_pl.conversion.report",
    "qcnn_pl.experiments.data.guard": "qcnn_pl.experiments.data.preparation",
    "qcnn_pl.experiments.data.scale": "qcnn_pl.experiments.data.preparation",
    "qcnn_pl.experiments.networks.residual": "qcnn_pl.experiments.networks.assembly",
    "qcnn_pl.experiments.networks.units": "qcnn_pl.experiments.networks.assembly",
    "qcnn_pl.nn.activation": "qcnn_pl.nn.classical",
    "qcnn_pl.nn.transposed": "qcnn_pl.nn.conv",
    "qcnn_pl.settings": "qcnn_pl.subroutines.settings",
}
#: Classes whose names changed as well.
CLASSES: dict[str, str] = {
    "Imitation": "Emulator",
    "Limits": "Packing",
    "MitigatedBySlot": "Mitigated",
    "NoisyEmulator": "Emulator",
    "Trial": "Comparison",
}


class _MovedModules(MetaPathFinder, Loader):
    """Imports an old name as a module that hands on whatever the new one has."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        # Python imports a module's packages first, and they may be gone too.
        is_old = any(f"{old}.".startswith(f"{name}.") for old in MODULES)
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ not in MODULES:
            return
        new = import_module(MODULES[module.__name__])
        names = {name: value for name, value in vars(new).items() if not name.startswith("__")}
        renamed = {old: names[name] for old, name in CLASSES.items() if name in names}
        vars(module).update(names | renamed)


def install() -> None:
    sys.meta_path.append(_MovedModules())
