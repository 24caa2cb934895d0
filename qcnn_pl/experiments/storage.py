"""Write files so that a crash or a full disk leaves the previous version whole."""

import csv
import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from qcnn_pl.errors import InputError, QcnnError
from qcnn_pl.textfiles import check_format

TENSOR_FORMAT = 1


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
        raise QcnnError(
            f"Cannot write {path}: {error.strerror}. What was saved before is unchanged; "
            "free some space or choose another folder, and run again."
        ) from error


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_bytes(path, (json.dumps(document, indent=1) + "\n").encode())


def read_json(path: Path, newest_format: int, required: Iterable[str] = ()) -> dict[str, Any]:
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


def csv_text(rows: list[dict[str, Any]]) -> str:
    """Rows as CSV, with text that a spreadsheet would run as a formula kept as text."""

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
        return f"'{cell}" if is_formula and not re.fullmatch(r"-\d+(\.\d+)?", cell) else cell

    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, columns))
    writer.writerows([inert(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def write_tensors(path: Path, tensors: Mapping[str, Tensor], state: Mapping[str, Any]) -> None:
    """Tensors and plain data in one safetensors file, under a checksum."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps({"format": TENSOR_FORMAT, **state})
    write_bytes(path, save(tensors, {"qcnn_pl": text, "sha256": _checksum(tensors, text)}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """What :func:`write_tensors` wrote. Nothing in the file is ever run or unpickled."""
    advice = "Restore it from a copy, or train again with --overwrite."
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
