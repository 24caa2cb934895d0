"""Read the text files that people write, however their editor saved them."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any

from qcnn_pl.errors import InputError

MAX_TOML_BYTES = 2**20


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path with ~ expanded. ``Path.expanduser`` would raise on a name that is no user's."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def detect_encoding(start: bytes) -> str:
    """The encoding of a file that begins with these bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(content) > MAX_TOML_BYTES:
        raise InputError(f"{path} is over 1 MiB, the limit for a TOML file. Check the path.")
    try:
        text = content.decode(detect_encoding(content))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def check_format(document: dict[str, Any], newest: int, source: object) -> None:
    """Refuse a document written in a format that this release does not know."""
    version = document.get("format", 1)
    if type(version) is not int or version < 1:
        raise InputError(f"{source}: format must be a whole number from 1, got {version!r}.")
    if version > newest:
        raise InputError(
            f"{source} has format {version}, newer than the {newest} that this release reads. "
            "Upgrade qcnn_pl."
        )
