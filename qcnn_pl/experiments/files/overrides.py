"""Change the tables of an experiment by dotted keys, such as ``layers.1.channels``."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data.named import NAMES
from qcnn_pl.experiments.data.own import OwnData
from qcnn_pl.experiments.files.own_objects import is_note
from qcnn_pl.experiments.files.tables import names_a_profile
from qcnn_pl.formats.textfiles import OFF, Document, user_path
from qcnn_pl.subroutines.settings import DEPENDENCES, OPTION_NAMES, alternatives_to

Overrides = Mapping[str, object] | None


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
        _displace(table, key.split("."), value)
    for key, value in changes.items():
        if key in OPTION_NAMES:
            raise InputError(f"{key} is an option of the layers. Write quantum.{key}.")
        if "model" in table and key.startswith("layers.") and not key.startswith("layers.*."):
            raise InputError(f"{key}: a model has no listed layers. Set all with layers.*.")
        path = key.replace("layers.*.", "quantum.").split(".")
        _assign(table, path, _anchored(key, value, folder), key)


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


def anchor(table: Document, folder: Path) -> None:
    """Make every path absolute, so that a run opens from any working directory."""
    table["data"]["source"] = _anchored("data.source", table["data"]["source"], folder)
    for holder in (table, *table.get("layers", ())):
        if "backend" in holder:
            holder["backend"] = _anchored("backend", holder["backend"], folder)


def _anchored(key: str, value: object, folder: Path) -> object:
    if is_note(value):
        return value
    names_data_files = key == "data.source" and isinstance(value, str) and value not in NAMES
    if isinstance(value, PathLike) or names_data_files or names_a_profile(key, value):
        return str((folder / user_path(str(value))).resolve())
    return value


def _displace(table: Document, path: list[str], value: object) -> None:
    """Remove the values that an override of this key would otherwise lose to, or clash with."""
    *parents, name = path
    turns_on = value not in (None, OFF)
    if path == ["training", "epochs"]:
        table["training"].pop("steps", None)
    elif path == ["training", "steps"] and turns_on:
        table["training"].pop("epochs", None)
    elif name in OPTION_NAMES or name == "backend":
        value = value if turns_on else None
        displaced = [name, *alternatives_to({name: value})]
        for each in DEPENDENCES:
            if name == each.switch == "product" and each.leaves_idle(value):
                displaced += each.options
        for options in _tables_under(table, parents):
            for key in displaced:
                options.pop(key, None)


def _tables_under(table: Document, parents: list[str]) -> list[Document]:
    """The tables of quantum options that a key with these first parts reaches."""
    layers = table.get("layers", [])
    match parents:
        case [] | ["layers", "*"]:
            return [table["quantum"], *layers]
        case ["quantum"]:
            return [table["quantum"]]
        case ["layers", wanted]:
            return [layer for number, layer in enumerate(layers, 1) if str(number) == wanted]
    return []


def _assign(holder: object, path: list[str], value: object, key: str) -> None:
    step, *rest = path
    if isinstance(holder, list):
        if not (step.isdecimal() and 1 <= int(step) <= len(holder) and rest):
            raise InputError(
                f"{key}: name a key of a layer from 1 to {len(holder)}: layers.1.sigma."
            )
        _assign(holder[int(step) - 1], rest, value, key)
    elif not isinstance(holder, dict):
        raise InputError(f"{key}: {step!r} is not inside a table.")
    elif rest:
        _assign(holder.setdefault(step, {}), rest, value, key)
    else:
        holder[step] = OFF if value is None and step in OPTION_NAMES else value
