"""MNIST's IDX files, compressed or not."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from qcnn_pl.errors import InputError
from qcnn_pl.experiments.data.raw import Part, check_size, is_stray

_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_NAME = re.compile(r"(train|t10k|test)-(images|labels)[-.]idx\d-ubyte(\.gz)?$", re.IGNORECASE)


def find_idx(folder: Path) -> dict[tuple[str, str], Path]:
    """The folder's IDX files, by ("train" or "test", "images" or "labels")."""
    found: dict[tuple[str, str], Path] = {}
    prefixes = set()
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if (match := _NAME.search(path.name)) and path.is_file() and not is_stray(path):
            part = "train" if match[1].lower() == "train" else "test"
            found.setdefault((part, match[2].lower()), path)
            prefixes.add(path.name[: match.start()])
    if len(prefixes) > 1:
        raise InputError(f"{folder} holds the IDX files of several data sets. Give each a folder.")
    return found


def read_idx_folder(folder: Path) -> list[Part]:
    files = find_idx(folder)
    parts = []
    for part in ("train", "test"):
        missing = [kind for kind in ("images", "labels") if (part, kind) not in files]
        if len(missing) == 1:
            raise InputError(f"{folder} lacks the IDX file of its {part} {missing[0]}. Add it.")
        if not missing:
            images, labels = files[part, "images"], files[part, "labels"]
            texts = [str(label) for label in _read_array(labels).ravel().tolist()]
            parts.append(Part(_read_array(images), texts, f"{images} (with {labels.name})"))
    return parts


def open_idx(path: Path) -> IO[bytes]:
    """Browsers unpack downloads without renaming them, so the content decides, not the name."""
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")  # type: ignore[return-value]


def _read_array(path: Path) -> np.ndarray:
    try:
        with open_idx(path) as file:
            zeros, code, axes = struct.unpack(">HBB", file.read(4))
            if zeros or code not in _DTYPES or not 1 <= axes <= 4:
                raise InputError(f"{path} is not an IDX file. Download it again.")
            shape = struct.unpack(f">{axes}I", file.read(4 * axes))
            check_size(shape, path)
            dtype = np.dtype(_DTYPES[code])
            expected = math.prod(shape) * dtype.itemsize
            content = file.read(expected + 1)
    except (OSError, EOFError, struct.error, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Download it again.") from error
    if len(content) != expected:
        state = "truncated" if len(content) < expected else "longer than its header says"
        raise InputError(f"{path} is {state}: expected {expected:,} bytes. Download it again.")
    return np.frombuffer(content, dtype).reshape(shape)
