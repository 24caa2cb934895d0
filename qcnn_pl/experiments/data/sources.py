"""Choose the reader for a source, find its splits, and point out what was not read."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.experiments.data import arrays
from qcnn_pl.experiments.data.files import OR_ARRAYS, visible_entries
from qcnn_pl.experiments.data.images import HOW_TO_LABEL, ImageReader, is_image
from qcnn_pl.experiments.data.labels import spelt_rows
from qcnn_pl.experiments.data.named import NAMES, read_named
from qcnn_pl.experiments.data.parts import Data, Part, Role, role_of, some, warn
from qcnn_pl.experiments.data.tables import TABLE_SUFFIXES, Known, read_table
from qcnn_pl.formats.textfiles import user_path

_DOCUMENT = re.compile(r"(?i)(readme|licen[cs]e|citation).*|.*\.(md|html|pdf)")
_CONTAINER = re.compile(r"(?i)(jpe?g|png|all|raw)?[-_ ]?(images?|imgs?)|annotations|labels")
_PART = re.compile(r"(?i)(.*[-_ ])?(part|fold|batch|chunk|shard|images)[-_ ]?\d+")
_WHAT_IS_READ = f"Give folders of images, or .npz, .csv, IDX or CIFAR-10 files. {OR_ARRAYS}"


class Reader:
    """Reads ``keys.source``: a name, a file or a folder."""

    def __init__(self, keys: Data, known: Known, images: ImageReader | None = None) -> None:
        self._keys, self._known, self._images = keys, known, images or ImageReader(keys)

    def parts(self) -> list[Part]:
        """Every part of the source, labelled or not."""
        if self._keys.source in NAMES:
            return read_named(self._keys.source, self._keys.shape)
        path = user_path(self._keys.source)
        try:
            if not path.exists():
                advice = suggest(path.name, NAMES)
                raise InputError(f"{path} does not exist, and names no data set. {advice}")
            parts = self._read(path)
            if path.is_dir():
                _warn_of_unread(path, parts)
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"Cannot read {error.filename or path}: {reason}.") from error
        return parts

    def _read(self, path: Path) -> list[Part]:
        suffix = _unpacked_name(path).suffix.lower()
        if path.is_dir():
            return self._read_folder(path)
        if suffix in TABLE_SUFFIXES:
            return read_table(path, self._keys, self._known)
        if suffix == ".npz":
            return arrays.read_npz(path)
        if suffix == ".npy":
            return arrays.read_npy({path.name: path}, path.parent)
        if suffix in (".tar", ".tgz"):
            return arrays.read_cifar_archive(path)
        if arrays.CIFAR_NAME.fullmatch(path.name):
            return arrays.read_cifar_files([path])
        if arrays.IDX_NAME.search(path.name):
            return [arrays.read_idx(path)]
        if is_image(path):
            return [self._images.read([path], path)]
        raise InputError(f"{path} is in a format that is not read. {_WHAT_IS_READ}")

    def _read_folder(self, folder: Path) -> list[Part]:
        entries = visible_entries(folder)
        subfolders, files = list(filter(Path.is_dir, entries)), list(filter(_is_data_file, entries))
        if arrays.find_idx(folder):
            return arrays.read_idx_folder(folder)
        if len(subfolders) == 1 and _is_wrapped(subfolders[0], files):
            return self._read_folder(subfolders[0])
        if batches := [path for path in entries if arrays.CIFAR_NAME.fullmatch(path.name)]:
            return arrays.read_cifar_files(batches)
        if splits := _splits(subfolders, files):
            return [self._read_split(role, path) for role, path in splits.items()]
        images = [image.relative_to(folder).parts[:-1] for image in self._images.find(folder)]
        if not images and (npy := {p.name: p for p in entries if p.suffix.lower() == ".npy"}):
            return arrays.read_npy(npy, folder)
        if len(files) == 1 and not any(images):
            return self._read(files[0])
        if not images:
            raise InputError(f"{folder} is not one data set that is read. {_WHAT_IS_READ}")
        if self._known.names is None:
            _check_classes(folder, {place[:2] for place in images if place}, self._keys)
        return [self._images.read_folder(folder)]

    def _read_split(self, role: Role, path: Path) -> Part:
        part, *others = self._read(path)
        if others:
            raise InputError(f"{path} holds several splits itself. Give it as the source.")
        part.role = role
        if role == "train":
            size = part.values.shape[1] if part.values.ndim == 2 else self._known.size
            self._known = self._known._replace(names=self._known.names or part.names, size=size)
        return part


def by_role(parts: list[Part], trained_labels: Collection[str] = ()) -> dict[str, Part]:
    """The parts with labels, by the role that they will play, training first.

    A lone part is for training, whatever its name. Without a test part, the validation part is
    the one held out.
    """
    labelled = [part for part in parts if part.labels is not None and part.role != "unlabelled"]
    found: dict[str, Part] = {part.role or "train": part for part in labelled}
    training = next((part for part in parts if part.role == "train"), None)
    if not found or (training is not None and training.labels is None):
        unlabelled = parts[0] if training is None else training
        raise InputError(f"{unlabelled.source} has no labels. {unlabelled.how_to_label}")
    for role, accepted in (("test", ()), ("validation", trained_labels)):
        labels = found[role].labels if role in found else None
        if training and labels is not None and np.all(labels == labels[:1]):
            (mark,) = spelt_rows(found[role].read(np.arange(1)))
            if mark not in {*spelt_rows(training), *accepted}:
                source = found.pop(role).source
                warn(f"All of {source} is labelled {mark!r}, so it counts as unlabelled.")
    notes = next(iter(found.values())).notes
    for part in parts:
        if all(part is not used for used in found.values()):
            notes.append(f"{part.source} has {len(part):,} unlabelled samples, for predict.")
    if len(found) == 1:
        return {"train": found.popitem()[1]}
    if "test" not in found:
        found["test"] = found.pop("validation")
        notes.append("The source has no labelled test part, so its validation part is the test.")
    return {role: found[role] for role in ("train", "test", "validation") if role in found}


def _check_classes(folder: Path, places: set[tuple[str, ...]], keys: Data) -> None:
    """Refuse subfolders that cannot be meant as the classes. ``places`` go two levels deep."""
    names = sorted({place[0] for place in places})
    inner = Counter(place[1] for place in places if len(place) > 1)
    common = sorted(name for name in inner if inner[name] > len(names) / 2)
    if len(names) < 2:
        raise InputError(f"{folder} has no labels. {HOW_TO_LABEL} {OR_ARRAYS}")
    if set(names) <= set(keys.classes or ()):
        return
    if common[1:] or any(map(_CONTAINER.fullmatch, names)) or all(map(_PART.fullmatch, names)):
        inside = f", with {some(common)} inside most" if common[1:] else ""
        raise InputError(
            f"{folder} would have the classes {some(names)}{inside}. {HOW_TO_LABEL} If these are "
            "the classes, list them in data.classes."
        )
    if suspects := list(filter(role_of, names)):
        warn(f"{folder}: {some(suspects)} is read as a class. Splits are called train and test.")


def _unpacked_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _is_data_file(path: Path) -> bool:
    name = _unpacked_name(path)
    if name.suffix.lower() == ".txt":
        # Most text files in a folder are notes.
        return path.is_file() and role_of(name.stem) is not None
    return path.is_file() and name.suffix.lower() in (*TABLE_SUFFIXES, ".npz", ".tar")


def _subfolder_names(folder: Path) -> set[str]:
    return {path.name for path in visible_entries(folder) if path.is_dir()}


def _is_wrapped(inner: Path, beside: list[Path]) -> bool:
    """Whether the data lie in this lone subfolder, as in an archive. One of images is a class."""
    if _by_role(beside):
        return False
    has_classes = len(_subfolder_names(inner)) > 1
    return has_classes or not (beside or any(map(is_image, visible_entries(inner))))


def _splits(subfolders: list[Path], files: list[Path]) -> dict[Role, Path]:
    """The subfolders or the files that are named as splits, training first; or none."""
    folders_by_role, files_by_role = _by_role(subfolders), _by_role(files)
    training = folders_by_role.get("train", [])
    has_classes = any(map(_subfolder_names, training))
    # A train is also a thing to photograph: alone, the name makes a split only if it is the one
    # folder that has classes in it.
    is_only_nested = has_classes and sum(bool(_subfolder_names(f)) for f in subfolders) == 1
    are_folders_split = is_only_nested or (bool(training) and len(folders_by_role) > 1)
    if are_folders_split and (has_classes or "train" not in files_by_role):
        found = folders_by_role
    elif "train" in files_by_role:
        found = files_by_role
    else:
        return {}
    for role, paths in found.items():
        if len(paths) > 1:
            raise InputError(f"{some(paths)} are each a {role} part. Join them, or keep only one.")
    return {role: found[role][0] for role in sorted(found, key=lambda role: role != "train")}


def _by_role(paths: list[Path]) -> dict[Role, list[Path]]:
    found: dict[Role, list[Path]] = {}
    for path in paths:
        if role := role_of(path.name if path.is_dir() else _unpacked_name(path).stem):
            found.setdefault(role, []).append(path)
    return found


def _warn_of_unread(folder: Path, parts: list[Part]) -> None:
    """One check for every reader: whatever no part came from is named."""
    read = {path for part in parts for path in part.files}
    entered = {
        above for parent in {path.parent for path in read} for above in (parent, *parent.parents)
    }

    def unread(folder: Path) -> Iterator[Path]:
        for path in visible_entries(folder):
            if path in entered:
                yield from unread(path)
            elif path not in read and (path.is_dir() or not _DOCUMENT.fullmatch(path.name)):
                yield path

    # Folders first, since each may be a whole class.
    paths = sorted(unread(folder), key=lambda path: not path.is_dir())
    if names := [path.relative_to(folder).as_posix() for path in paths]:
        warn(f"In {folder}, these were passed over, as no data were read from them: {some(names)}.")
