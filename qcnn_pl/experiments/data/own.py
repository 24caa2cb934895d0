"""The user's own torch ``Dataset``, or pair of arrays, as parts that are read on demand."""

import hashlib
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, StackDataset

from qcnn_pl.core.draws import numpy_seeded, seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data.labels import MAX_CLASSES
from qcnn_pl.experiments.data.layout import distinct, in_order
from qcnn_pl.experiments.data.parts import Names, Part, some, spread

_ROLES = ("train", "test", "validation")
#: Of a longer ``Dataset``, only so many samples are read to recognise it and to find its classes.
_MOST_SURVEYED = 10_000
#: The scale and the layout are decided from this many samples, and at most this many values.
_PROBED, _PROBED_VALUES = 2000, 2**22
AT_ONCE = 32


class OwnData:
    """The argument ``data=``: one part, or (train, test), or (train, test, validation)."""

    def __init__(self, given: object) -> None:
        if hasattr(given, "train_images"):  # What load_data gives.
            pairs = {r: (vars(given)[f"{r}_images"], vars(given)[f"{r}_labels"]) for r in _ROLES}
            given = {role: pair for role, pair in pairs.items() if pair[0] is not None}
        elif isinstance(given, tuple | list) and 0 < len(given) <= 3 and not _is_pair(given):
            given = dict(zip(_ROLES, given, strict=False))
        parts = given if isinstance(given, Mapping) else {"train": given}
        self.given = {role: parts[role] for role in _ROLES if parts.get(role) is not None}
        if not self.given or not set(parts) <= set(_ROLES):
            raise InputError(f"The parts of data= are {', '.join(_ROLES)}; got {[*parts]}.")
        self._sizes = {role: _size(part, self._name(role)) for role, part in self.given.items()}
        if len(set(map(id, self.given.values()))) < len(self.given):
            raise InputError("data= repeats a part, so nothing would be held out. Give it once.")

    @cached_property
    def parts(self) -> dict[str, Part]:
        """The parts by their roles, matched to the first by their names."""
        return self.matched_to(_names_of(next(iter(self.given.values()))))

    def matched_to(self, names: Names) -> dict[str, Part]:
        return {role: OwnPart(part, self._name(role), names) for role, part in self.given.items()}

    def _name(self, role: str) -> str:
        return f"The {role} part of data=" if len(self.given) > 1 else "data="

    def __repr__(self) -> str:
        return ", ".join(f"{role} of {size:,}" for role, size in self._sizes.items())


class OwnPart(Part):
    """``values`` are its first samples, and ``labels`` those of as many as were surveyed."""

    def __init__(self, given: Any, source: str, names: Names) -> None:
        super().__init__(np.empty(0), None, source, names=names)
        self._items = given
        if _is_pair(given):
            arrays = (in_order(a, c, source) for a, c in zip(given, names[:2], strict=True))
            self._items = StackDataset(*arrays)
        own = _names_of(given).classes if names.classes else ()
        if unknown := [name for name in own if name not in names.classes]:
            raise InputError(f"{source} has classes that training lacks: {some(unknown)}.")
        self._renumbered = {place: names.classes.index(name) for place, name in enumerate(own)}

        places = np.arange(len(self))
        if len(self) > _MOST_SURVEYED and not _is_pair(given):
            # Evenly spaced places could miss a class, where the classes take turns.
            places = np.sort(np.random.default_rng(0).choice(len(self), _MOST_SURVEYED, False))
        with seeded(0):
            self._survey(places)

    def __len__(self) -> int:
        return len(self._items)

    def read(self, places: np.ndarray) -> Part:
        return Part(*self._arrays(places), self.source)

    def probe(self, places: np.ndarray) -> Part:
        count = min(_PROBED, 1 + _PROBED_VALUES // max(1, self.values[0].size))
        with seeded(0):
            return self.read(places[spread(len(places), count).numpy()])

    def _survey(self, places: np.ndarray) -> None:
        """One pass, for the labels and for a digest of whatever is the same on every reading."""
        first, again = self._arrays(places[:AT_ONCE]), self._arrays(places[:AT_ONCE])
        self.values, self.checksums = first[0], []
        repeats = [a.tobytes() == b.tobytes() for a, b in zip(first, again, strict=True)]
        digest = hashlib.sha256(f"{len(self)}{[array.shape for array in first]}".encode())
        found: list[np.ndarray] = []
        for start in range(0, len(places), AT_ONCE):
            inputs, targets = self._arrays(places[start : start + AT_ONCE])
            for array, is_fixed in zip((inputs, targets), repeats, strict=True):
                digest.update(array.tobytes() if is_fixed else b"")
            self.checksums += Part(inputs, None, self.source).checksums
            if not (found and are_maps(targets)):
                found.append(targets)
        self.labels, self.digest = np.concatenate(found), digest.hexdigest()
        if not all(repeats):
            self.notes.append(
                f"{self.source} differs each time it is read, so a resumed run will not be exact. "
                "Let it draw from the global generator of torch, NumPy or Python."
            )

    def _arrays(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and the targets of these samples. torch's seed decides any augmentation."""
        with _all_seeded((torch.initial_seed() + int(places[0])) % 2**32):
            inputs, targets = zip(*map(self._sample, places.tolist()), strict=True)
        return self._stacked(inputs, "inputs"), self._stacked(targets, "targets")

    def _sample(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        item = self._items[place]
        if not (isinstance(item, tuple | list) and len(item) == 2):
            raise InputError(
                f"{self.source} must give a pair (input, target), not a {type(item).__name__}."
            )
        sample, target = map(_as_array, item)
        if target.size == 1 and target.item() in self._renumbered:
            target = np.full_like(target, self._renumbered[target.item()])
        return sample, target

    def _stacked(self, arrays: tuple[np.ndarray, ...], what: str) -> np.ndarray:
        if len(shapes := {array.shape for array in arrays}) > 1:
            raise InputError(
                f"{self.source} has {what} of {min(shapes)} and {max(shapes)}. Give them one shape."
            )
        stacked = np.stack(arrays)
        if stacked.dtype.kind not in ("biuf" if what == "inputs" else "biufUS"):
            raise InputError(
                f"{self.source} has {what} such as {repr(arrays[0].tolist())[:60]}. Each must be "
                "one tensor or array of real numbers."
            )
        if stacked.dtype.kind == "f" and not np.isfinite(stacked).all():
            raise InputError(f"{self.source} has {what} that are NaN or infinite. Mend them.")
        return stacked


def are_maps(targets: np.ndarray) -> bool:
    return targets.ndim > 2 or targets[0].size > MAX_CLASSES


def _size(given: Any, name: str) -> int:
    """How many samples a part has, if it is one."""
    is_indexed = hasattr(given, "__getitem__") and hasattr(given, "__len__")
    if not is_indexed or _is_array(given) or isinstance(given, IterableDataset | str):
        advice = " Give its .dataset instead." if isinstance(given, DataLoader) else ""
        raise InputError(
            f"{name} must be a pair of arrays (X, y), or a Dataset with __len__ and "
            f"__getitem__; got {type(given).__name__}.{advice}"
        )
    size = len(given[0] if _is_pair(given) else given)
    if not size:
        raise InputError(f"{name} has no samples.")
    if _is_pair(given) and not (hasattr(given[1], "__len__") and len(given[1]) == size):
        raise InputError(f"{name} needs one target for each of its {size:,} inputs.")
    return size


def _names_of(given: Any) -> Names:
    if _is_pair(given):
        return Names(*(distinct(getattr(table, "columns", ())) for table in given))
    return Names(classes=distinct(map(str, getattr(given, "classes", ()))))


def _is_array(value: object) -> bool:
    return hasattr(value, "__array__") and hasattr(value, "shape")


def _is_pair(value: object) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and _is_array(value[0])


def _as_array(value: object) -> np.ndarray:
    if isinstance(value, Tensor):
        value = value.float() if value.dtype == torch.bfloat16 else value
        return value.numpy(force=True)
    try:
        return np.asarray(value)
    except ValueError:  # Arrays of several shapes, which the caller refuses.
        return np.array(repr(value), dtype=object)


@contextmanager
def _all_seeded(seed: int) -> Iterator[None]:
    """Seed the three global generators that transforms draw from, and then put them back."""
    python_state = random.getstate()
    random.seed(seed)
    try:
        with seeded(seed), numpy_seeded(seed):
            yield
    finally:
        random.setstate(python_state)
