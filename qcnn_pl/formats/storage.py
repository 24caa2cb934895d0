"""Store bytes, JSON and tensors, so that a crash or a full disk leaves the last version whole."""

import errno
import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.formats.textfiles import Document, check_format

TENSOR_FORMAT = 2


def write_bytes(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        remedy = "free some space or " if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise QcnnError(
            f"Cannot write {path}: {error.strerror}. What was saved before is unchanged; "
            f"{remedy}choose another folder, and run again."
        ) from error


@contextmanager
def locked(folder: Path, wait: bool, busy: str) -> Iterator[None]:
    """Keep other writers out, or say ``busy``. The system frees the lock if this process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=-1 if wait else 0)
    except Timeout:
        raise InputError(busy) from None
    except OSError as error:
        raise InputError(f"Cannot use {folder} for results: {error.strerror}.") from error
    with lock:
        yield


def write_tensors(path: Path, tensors: Mapping[str, Tensor], state: Mapping[str, object]) -> None:
    """Tensors and plain data in one safetensors file, under a checksum."""
    # Copies, because safetensors refuses tied weights, which share their memory.
    tensors = {
        name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()
    }
    text = json.dumps({"format": TENSOR_FORMAT, **state})
    write_bytes(path, save(tensors, {"qcnn_pl": text, "sha256": _checksum(tensors, text)}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], Document]:
    """What :func:`write_tensors` wrote. Nothing in the file is ever run or unpickled."""
    advice = "Restore it from a copy, or make it again."
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            state = dict(json.loads(metadata["qcnn_pl"]))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or was not written by qcnn_pl. {advice}") from error
    check_format(state, TENSOR_FORMAT, path)
    if metadata.get("sha256") != _checksum(tensors, metadata["qcnn_pl"]):
        raise InputError(f"{path} is damaged: its checksum does not match. {advice}")
    return tensors, state


def _checksum(tensors: Mapping[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def write_json(path: Path, document: Mapping[str, object]) -> None:
    write_bytes(path, (json.dumps(document, indent=1) + "\n").encode())


def read_json(path: Path, newest_format: int, required: Iterable[str] = ()) -> Any:
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from error
    if isinstance(document, dict):
        check_format(document, newest_format, path)
    if not isinstance(document, dict) or not set(required) <= document.keys():
        raise InputError(f"{path} is damaged: keys are missing. Restore it from a copy.")
    return document
