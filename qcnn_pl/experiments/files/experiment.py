"""An experiment: loaded from a preset or a file, and changed by keys like ``layers.1.channels``."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, InstanceOf, field_validator, model_validator
from torch import nn

from qcnn_pl.backends.call import Backend
from qcnn_pl.backends.profile import Profile
from qcnn_pl.backends.registry import DEFAULT_BACKEND, is_processor, is_profile_path, load_backend
from qcnn_pl.compat.runs import ALWAYS_COUNTED, earlier_defaults
from qcnn_pl.conversion.copies import copy_of, quantum_layers
from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.core.options import AUTO
from qcnn_pl.experiments.data import Data
from qcnn_pl.experiments.data.named import NAMES
from qcnn_pl.experiments.data.own import OwnData
from qcnn_pl.experiments.files import tables
from qcnn_pl.experiments.files.own_objects import is_note, note, require, with_notes
from qcnn_pl.formats.textfiles import OFF, Document, Table, check_format, read_toml, user_path
from qcnn_pl.subroutines.settings import (
    EFFECTS_OFF,
    OPTION_NAMES,
    OPTIONS,
    Settings,
    alternatives_to,
    choose,
    options_of,
)

EXPERIMENT_FORMAT = 1
PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("presets").glob("*.toml"))}
_DECIDE_NOTHING = ("name", "format", "data.source", "training.checkpoint_seconds")
Overrides = Mapping[str, object] | None


class Experiment(Table):
    """A validated experiment file: data, layers, optimiser, backend and seed.

    From Python, ``backend`` may be a device object, ``quantum.estimator`` an estimator object, and
    ``model`` a torch module that takes the place of ``layers``. What is passed as ``data=`` is
    kept in ``dataset``, and takes the place of ``data.source``. ``chosen`` holds the options that
    a budget chose, by each layer's path.
    """

    format: Annotated[int, Field(ge=1, le=EXPERIMENT_FORMAT)] = EXPERIMENT_FORMAT
    name: str = "experiment"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    backend: Any = DEFAULT_BACKEND
    processor: dict[str, object] = Field(default_factory=dict)
    model: Any = None
    dataset: InstanceOf[OwnData] | None = None
    data: Data = Data()
    quantum: tables.QuantumOptions = tables.QuantumOptions()
    layers: list[tables.Layer] = Field(default_factory=list, max_length=1000)
    head: Literal["dense", "pool"] = "dense"
    training: tables.Training = tables.Training()
    chosen: dict[str, tables.QuantumOptions] = Field(default_factory=dict)

    @field_validator("processor")
    @classmethod
    def _check_processor(cls, keys: dict[str, object]) -> dict[str, object]:
        if "device" in keys:
            raise ValueError("name the device with backend.")
        Profile.from_table({"device": "processor", **keys}, "processor")
        return keys

    @model_validator(mode="after")
    def _check_network(self) -> Self:
        if not isinstance(self.backend, str):
            load_backend(self.backend)
        if not (self.model is None or isinstance(self.model, nn.Module) or is_note(self.model)):
            raise ValueError(f"model must be a torch module, from Python; got {self.model!r}.")
        if self.model is None and not self.layers:
            raise ValueError("layers: this key is required. Add a [[layers]] table.")
        if self.model is not None and self.layers:
            raise ValueError("give layers or a model, not both.")
        tables.check_order(self.layers)
        self.quantum_layers()
        return self

    def quantum_layers(self) -> list[tuple[object, Settings]]:
        """The backend and the settings that are in force on each listed quantum layer."""
        return [
            (layer.backend or self.backend, layer.settings(self.quantum))
            for layer in self.layers
            if isinstance(layer, tables.QuantumTable)
        ]

    def load_backend(self, backend: object) -> Backend:
        """The backend, with the keys of ``[processor]`` if it is a processor or a fake."""
        if self.processor and is_processor(backend):
            return load_backend(backend, executor=None, **self.processor)
        return load_backend(backend)

    def to_table(self) -> Document:
        """The experiment as TOML's tables, with every default written out."""
        table = {key: t for key, t in self._tables().items() if key != "dataset"}
        # A user's layers keep their own settings, as do those that a budget chose for.
        if self.model is None and not self.chosen:
            table["quantum"] = self.quantum.with_defaults()
        return with_notes(table)

    def with_notes(self) -> "Experiment":
        """A copy in which notes stand for the user's model and loss, as they are now."""
        notes = with_notes({"model": self.model, "loss": self.training.loss})
        training = self.training.model_copy(update={"loss": notes["loss"]})
        return self.model_copy(update={"model": notes["model"], "training": training})

    def updated(self, overrides: Mapping[str, object], folder: Path | None = None) -> "Experiment":
        """A copy with dotted keys set, such as ``{"quantum.sigma": 1.0, "layers.1.channels": 8}``.

        ``backend`` is set on every layer, as is an option under ``layers.*``. Paths are taken
        from ``folder``, or else from the working directory. A new budget drops ``chosen``.
        """
        table = self._tables()
        apply_overrides(table, overrides, folder or Path.cwd())
        if "dataset" in table:
            table["data"]["source"] = note("source", table["dataset"])
        new = Experiment.from_table(table, self.name)
        old, now = ((each.training.max_shots, each.training.max_seconds) for each in (self, new))
        return new.model_copy(update={"chosen": {}}) if any(now) and now != old else new

    def classical_baseline(self) -> "Experiment":
        """The same network, cap and training, with every quantum effect off."""
        table = self._tables()
        for options in (table["quantum"], *table.get("layers", ())):
            for name in {*OPTIONS, "backend"} - {*options_of("activation")}:
                options.pop(name, None)
        table["quantum"] |= dict.fromkeys(EFFECTS_OFF, OFF)
        # Nothing is read out, but stored baselines are recognised by this value.
        table["quantum"]["sign_rule"] = "paper"
        table["training"] |= {"mode": "classical", "baseline": False, "controls": []}
        table["training"] |= {"max_shots": None, "max_seconds": None, "test_shots": None}
        table |= {"backend": "emulator", "processor": {}, "chosen": {}}
        return Experiment.from_table(table, self.name)

    def with_earlier_defaults(self) -> "Experiment":
        """What the same file or module meant before precisions were chosen from a layer's shape."""
        if self.model is None:
            return self.updated({"quantum": earlier_defaults(choose(self.quantum.options).given)})
        model = copy_of(self.model)
        for layer in quantum_layers(model).values():
            layer.settings = layer.settings.updated(earlier_defaults(layer.settings.given))
        return self.model_copy(update={"model": model})

    def as_trained(self) -> "Experiment":
        """The experiment whose network is trained: in classical mode, one with no effects."""
        return self.classical_baseline() if self.training.mode == "classical" else self

    def dotted(self) -> dict[str, object]:
        """Every value, under the key that :meth:`updated` takes for it."""
        table = self.to_table()
        layers = enumerate(table.get("layers", ()), start=1)
        return dict(flatten(table | {"layers": {str(number): layer for number, layer in layers}}))

    def identity(self) -> dict[str, object]:
        """The dotted keys that decide the result, with a profile's content in place of its path.

        Runs and cells are recognised by these. A key at its default is left out, so that a new
        option leaves every stored result recognisable.
        """
        return {
            key: read_toml(Path(str(value))) if _names_a_profile(key, value) else value
            for key, value in _changed(self.to_table(), self, "")
            if key not in _DECIDE_NOTHING
        }

    def key(self, data_fingerprint: str) -> str:
        """A short hash that two experiments share only if they give the same result."""
        deciding: list[object] = [identity := self.identity(), data_fingerprint]
        if (self.training.max_shots or self.training.max_seconds) and AUTO in identity.values():
            deciding.append(sorted(self.quantum.options))  # A budget obeys a default that is given.
        content = json.dumps(deciding, sort_keys=True, default=str)
        return hashlib.sha256(content.encode()).hexdigest()[:12]

    def require_objects(self) -> None:
        """Refuse an experiment that was read from a run and lacks one of its Python objects."""
        table = self._tables()
        for holder in (table, table["quantum"], *table.get("layers", ())):
            for key, value in holder.items():
                require(key, value)

    def _tables(self) -> Document:
        """As :meth:`to_table`, but with Python objects themselves and only the given options."""
        table = _as_plain(self)
        for name in ("processor", "chosen"):
            if not table[name]:
                del table[name]
        if self.training.steps is not None:
            del table["training"]["epochs"]
        if self.model is None:
            return table
        del table["layers"]
        if "backend" not in self.model_fields_set:
            del table["backend"]
        return table


ExperimentLike = Experiment | str | PathLike[str]


def load_experiment(source: ExperimentLike = "digits", overrides: Overrides = None) -> Experiment:
    """Load a preset or a TOML file, and apply overrides as :meth:`Experiment.updated` does.

    Raises:
        InputError: The file cannot be read, or a key or value is wrong. All are listed at once.

    >>> from qcnn_pl.experiments import load_experiment
    >>> load_experiment("paper-mnist", {"quantum.sigma": 0.3}).quantum.sigma
    0.3
    """
    overrides = overrides or {}
    if isinstance(source, Experiment):
        return source.updated(overrides)
    path = PRESETS.get(source) if isinstance(source, str) else None
    path = path or user_path(source)
    if not path.exists() and path.suffix.lower() != ".toml":
        raise InputError(
            f"{str(source)!r} is neither a preset nor a file. {suggest(source, PRESETS)}"
        )
    table = {"name": path.stem} | read_toml(path)
    check_format(table, EXPERIMENT_FORMAT, path)
    if "model" in overrides:  # Such a file need list no layers.
        apply_overrides(table, {"model": overrides["model"]}, path.parent)
    return experiment_in(table, path, path.parent).updated(overrides)


def experiment_in(table: Document, source: object, folder: Path) -> Experiment:
    """The experiment of a file in ``folder``. Its paths become absolute, so it opens anywhere."""
    table = Experiment.from_table(table, source)._tables()
    table["data"]["source"] = _anchored("data.source", table["data"]["source"], folder)
    for holder in (table, *table.get("layers", ())):
        if "backend" in holder:
            holder["backend"] = _anchored("backend", holder["backend"], folder)
    return Experiment.from_table(table, source)


def _changed(table: Document, model: BaseModel, kind: str) -> Iterator[tuple[str, object]]:
    """The entries of ``table``, which is ``model`` written out, that are not at their defaults."""
    always = ["type", *ALWAYS_COUNTED.get(kind, "").split()]
    for name, value in table.items():
        inner = getattr(model, name)
        default = type(model).model_fields[name].get_default(call_default_factory=True)
        if kind == "quantum":
            default = OFF if OPTIONS[name].default is None else OPTIONS[name].default
        if isinstance(inner, BaseModel):
            yield from ((f"{name}.{key}", entry) for key, entry in _changed(value, inner, name))
        elif name == "layers":
            for number, (row, layer) in enumerate(zip(value, inner, strict=True), start=1):
                for key, entry in _changed(row, layer, f"{row['type']} layer"):
                    yield f"layers.{number}.{key}", entry
        elif name in always or value != default:
            yield name, value


def _as_plain(value: object) -> Any:
    """Like pydantic's ``model_dump``, which would take an estimator that is a dataclass apart."""
    if isinstance(value, BaseModel):
        return {name: _as_plain(entry) for name, entry in value if entry is not None}
    if isinstance(value, dict):
        return {name: _as_plain(entry) for name, entry in value.items()}
    return [_as_plain(entry) for entry in value] if isinstance(value, list) else value


def apply_overrides(table: Document, overrides: Mapping[str, object], folder: Path) -> None:
    """Change ``table`` in place. Paths are taken from ``folder``."""
    changes = dict(flatten(overrides))
    if "model" in changes and table.pop("layers", None):
        # A user's module takes the place of the file's layers, and of what was meant for them.
        for name in ("backend", "head", "chosen"):
            table.pop(name, None)
        table["quantum"] = {}
    if "data.source" in changes:
        table.pop("dataset", None)
    for key, value in changes.items():
        _displace(table, key, value)
    for key, value in changes.items():
        if key in OPTION_NAMES:
            raise InputError(f"{key} is an option of the layers. Write quantum.{key}.")
        if "model" in table and key.startswith("layers.") and not key.startswith("layers.*."):
            raise InputError(f"{key}: a model has no listed layers. Set all with layers.*.")
        holder, name = _table_of(table, key), key.rpartition(".")[2]
        if holder is None:
            count = len(table.get("layers", ()))
            raise InputError(f"{key} is in no table. Layers count from 1 to {count}: layers.1.cap.")
        is_off = value is None and name in OPTION_NAMES
        holder[name] = OFF if is_off else _anchored(key, value, folder)


def with_objects(
    overrides: Overrides, model: object = None, data: object = None, loss: object = None
) -> dict[str, object]:
    """The overrides, and among them the objects that are given."""
    objects = {"model": model, "training.loss": loss}
    if isinstance(data, str | PathLike):
        objects["data.source"] = data
    elif data is not None:
        objects["dataset"] = OwnData(data)
    if data is not None and "data.source" in keys_of(overrides):
        raise InputError("Give data= or data.source, not both.")
    return {**(overrides or {}), **{k: value for k, value in objects.items() if value is not None}}


def flatten(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """The values of nested tables, under dotted keys."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def keys_of(overrides: Overrides) -> list[str]:
    return [key for key, _ in flatten(overrides or {})]


def _names_a_profile(key: str, value: object) -> bool:
    return key.endswith("backend") and isinstance(value, str) and is_profile_path(value)


def _anchored(key: str, value: object, folder: Path) -> object:
    if is_note(value):
        return value
    names_data_files = key == "data.source" and isinstance(value, str) and value not in NAMES
    if isinstance(value, PathLike) or names_data_files or _names_a_profile(key, value):
        return str((folder / user_path(str(value))).resolve())
    return value


def _displace(table: Document, key: str, value: object) -> None:
    """Remove the values that an override of this key would otherwise lose to, or clash with."""
    name = key.rpartition(".")[2]
    value = None if value == OFF else value
    if key == "training.epochs":
        table["training"].pop("steps", None)
    elif key == "training.steps" and value is not None:
        table["training"].pop("epochs", None)
    elif name in OPTION_NAMES or name == "backend":
        displaced = [name, *alternatives_to({name: value})]
        if name == "product":
            displaced += options_of("readout") if value == "estimator" else ["gradient_shots"]
        reached = [_table_of(table, key) or {}]
        if key in ("backend", f"layers.*.{name}"):
            reached = [table["quantum"], *table.get("layers", ())]
        for options in reached:
            for each in displaced:
                options.pop(each, None)


def _table_of(table: Document, key: str) -> Document | None:
    """The table that a dotted key belongs in, if there can be one. A missing one is made."""
    inner: object = table
    for step in key.replace("layers.*.", "quantum.").split(".")[:-1]:
        if isinstance(inner, list):
            inner = {str(number): layer for number, layer in enumerate(inner, start=1)}.get(step)
        elif isinstance(inner, dict):
            inner = inner.setdefault(step, {})
    return inner if isinstance(inner, dict) else None
