"""Files of arrays: NumPy's, MNIST's IDX and CIFAR-10's binary records."""

import math
import re
import struct
import tarfile
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.lib import format as npy

from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data.files import check_size, unpacked, visible_entries
from qcnn_pl.experiments.data.labels import naturally_sorted
from qcnn_pl.experiments.data.parts import ROLE_WORDS, Part, Role, role_of, some, warn

#: What NumPy's arrays are called, the preferred names first.
_VALUE_NAMES = ("x", "images", "data", "image", "imgs", "inputs", "features", "arr_0")
_LABEL_NAMES = ("y", "labels", "target", "label", "targets", "arr_1")
IDX_NAME = re.compile(r"(?i)(train|val|t10k|test)-(images|labels)[-.]idx\d-(ubyte|int)(\.gz)?$")
_IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
CIFAR_NAME = re.compile(r"(data_batch_\d+|test_batch)\.bin")
_CIFAR_CLASSES = "batches.meta.txt"
#: One byte for the class, then the red, the green and the blue plane.
_CIFAR_RECORD = 1 + 3 * 32 * 32


def read_npz(path: Path) -> list[Part]:
    with unpacked(path) as file, zipfile.ZipFile(file) as archive:
        return read_npy({name: zipfile.Path(archive, name) for name in archive.namelist()}, path)


def read_npy(files: Mapping[str, Path | zipfile.Path], source: Path) -> list[Part]:
    """The parts that the named arrays of an archive or a folder make, training first."""
    names = list(files)
    pairs: dict[Role | None, tuple[str, str | None]] = {}
    for role in (*ROLE_WORDS, None):
        if values := _find(names, _VALUE_NAMES, role):
            pairs[role] = (values, _find(names, _LABEL_NAMES, role))
    # Beside x_test, a plain x is the training part. Beside x_train, it is the parts over again.
    if None in pairs and len(pairs) > 1:
        plain = pairs.pop(None)
        pairs = {"train": plain, **pairs}
    if not pairs and len(names) != 1:
        raise InputError(f"{source} holds {some(sorted(names))}. Name its arrays x and y.")
    parts, unused = [], set(names)
    for role, pair in (pairs or {None: (names[0], None)}).items():
        place = f"{source} ({pair[0].removesuffix('.npy')})"
        part = _paired(place, role, *(_read_array(files[name], place) for name in pair if name))
        part.files = [source / name for name in pair if name] if source.is_dir() else [source]
        part.how_to_label = "Save them as an array called y, in one .npz file or folder with x."
        parts.append(part)
        unused -= set(pair)
    if unused and source.is_file():
        warn(f"These arrays of {source} were passed over: {some(sorted(unused))}.")
    return parts


def _find(names: list[str], words: Iterable[str], role: Role | None) -> str | None:
    for word in words:
        split = role and f"({ROLE_WORDS[role]})"
        pattern = f"{word}[-_]?{split}|{split}[-_]?{word}" if split else word
        for name in names:
            if re.fullmatch(pattern, name.removesuffix(".npy"), re.IGNORECASE):
                return name
    return None


def _read_array(path: Path | zipfile.Path, place: str) -> np.ndarray:
    with unpacked(path) as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(f"{place} holds pickled objects. Save plain arrays instead.")
        check_size((*shape, max(1, dtype.itemsize // 8)), place)
        file.seek(0)
        return np.atleast_1d(npy.read_array(file, allow_pickle=False))


def _paired(
    source: Path | str, role: Role | None, values: np.ndarray, labels: np.ndarray | None = None
) -> Part:
    if not values.size:
        raise InputError(f"{source} holds no images. Check how it was saved.")
    if labels is not None and labels.size == len(values):
        labels = labels.ravel()
    if labels is not None and len(labels) != len(values):
        raise InputError(
            f"{source} has {len(values):,} images but {len(labels):,} labels. Put the samples on "
            "the first axis, with one label for each."
        )
    return Part(values, labels, source, role)


def find_idx(folder: Path) -> dict[tuple[Role | None, str], Path]:
    """The folder's IDX files, by their role and by "images" or "labels"."""
    found: dict[tuple[Role | None, str], Path] = {}
    prefixes = set()
    for path in visible_entries(folder) if folder.is_dir() else ():
        if (match := IDX_NAME.search(path.name)) and path.is_file():
            found.setdefault((role_of(match[1]), match[2].lower()), path)
            prefixes.add(path.name[: match.start()])
    if len(prefixes) > 1:
        raise InputError(f"{folder} holds the IDX files of several data sets. Give each a folder.")
    return found


def read_idx_folder(folder: Path) -> list[Part]:
    files = find_idx(folder)
    if lacking := [role for role, _ in files if (role, "images") not in files]:
        raise InputError(f"{folder} lacks the IDX file of its {lacking[0]} images. Add it.")
    roles = [role for role in ROLE_WORDS if (role, "images") in files]
    return [read_idx(files[role, "images"], files.get((role, "labels")), role) for role in roles]


def read_idx(images: Path, labels: Path | None = None, role: Role | None = None) -> Part:
    targets = _read_idx_array(labels) if labels else None
    # QMNIST follows each class with seven numbers on the writer and the origin of the digit.
    if targets is not None and targets.shape[1:] == (8,) and targets.max() > 1:
        targets = targets[:, 0]
    part = _paired(images, role, _read_idx_array(images), targets)
    part.files = [images, labels] if labels else [images]
    part.how_to_label = "Give the folder that holds both it and the IDX file of its labels."
    return part


def _read_idx_array(path: Path) -> np.ndarray:
    with unpacked(path) as file:
        zeros, code, axes = struct.unpack(">HBB", file.read(4))
        if zeros or code not in _IDX_DTYPES or not 1 <= axes <= 5:
            raise InputError(f"{path} is not an IDX file. Download it again.")
        shape, dtype = struct.unpack(f">{axes}I", file.read(4 * axes)), np.dtype(_IDX_DTYPES[code])
        check_size(shape, path)
        content = file.read(math.prod(shape) * dtype.itemsize + 1)
        return np.frombuffer(content, dtype).reshape(shape)


def read_cifar_files(paths: list[Path]) -> list[Part]:
    folder = paths[0].parent
    paths = [*paths, *folder.glob(_CIFAR_CLASSES)]
    check_size([sum(path.stat().st_size for path in paths)], folder)
    return _cifar_parts({path.name: path.read_bytes() for path in paths}, folder, paths)


def read_cifar_archive(path: Path) -> list[Part]:
    contents, size = {}, 0
    with unpacked(path) as packed, tarfile.open(fileobj=packed) as archive:
        for member in archive:
            check_size([size := size + member.size], path)
            if member.isfile() and (file := archive.extractfile(member)):
                contents[PurePosixPath(member.name).name] = file.read()
    if not any(map(CIFAR_NAME.fullmatch, contents)):
        raise InputError(f"{path} is not CIFAR-10's binary version. Unpack it first.")
    return _cifar_parts(contents, path, [path])


def _cifar_parts(contents: dict[str, bytes], source: Path, files: list[Path]) -> list[Part]:
    listed = contents.get(_CIFAR_CLASSES, b"").decode(errors="replace").split()
    classes = np.array(listed or range(10))
    batches: dict[Role, bytes] = {}
    for name in naturally_sorted(filter(CIFAR_NAME.fullmatch, contents)):
        content, role = contents[name], role_of(name.partition("_")[0]) or "train"
        if len(content) % _CIFAR_RECORD or max(content[::_CIFAR_RECORD] or [255]) >= len(classes):
            raise InputError(f"{source / name} is truncated or damaged. Get it again.")
        batches[role] = batches.get(role, b"") + content
    parts = []
    for role, content in batches.items():
        records = np.frombuffer(content, np.uint8).reshape(-1, _CIFAR_RECORD)
        images = records[:, 1:].reshape(-1, 3, 32, 32)
        parts.append(Part(images, classes[records[:, 0]], source, role, "pictures", files))
    return parts
