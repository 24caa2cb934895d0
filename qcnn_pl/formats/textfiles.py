"""Read and validate the text files that people write, however their editor saved them."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self

from bs4 import UnicodeDammit
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.core.options import Problem, complaint

#: What a TOML or JSON file holds.
Document = dict[str, Any]
MAX_TOML_BYTES = 2**20


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path with ~ expanded. ``Path.expanduser`` would raise on a name that is no user's."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with Unix line ends, and its encoding. A byte order mark overrules ``encoding``.

    Raises:
        ValueError: If the bytes are not text in that encoding, or by default in a usual one.
    """
    encodings = [encoding] if encoding else ["utf-8", "cp1252"]
    read = UnicodeDammit(content or b"\n", user_encodings=encodings)
    is_meant = read.original_encoding in (*encodings, read.detector.sniffed_encoding)
    if read.contains_replacement_characters or not is_meant:
        raise ValueError(f"it is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}")
    return re.sub("\r\n?", "\n", read.unicode_markup or ""), str(read.original_encoding)


def read_toml(path: Path) -> Document:
    """The tables of a TOML file."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(content) > MAX_TOML_BYTES:
        raise InputError(f"{path} is over 1 MiB, the limit for a TOML file. Check the path.")
    try:
        text, _ = decode(content)
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def check_format(document: Document, newest: int, source: object) -> None:
    """Refuse a document written in a format that this release does not know."""
    version = document.get("format", 1)
    if type(version) is not int or version < 1:
        raise InputError(f"{source}: format must be a whole number from 1, got {version!r}.")
    if version > newest:
        raise InputError(
            f"{source} has format {version}, newer than the {newest} that this release reads. "
            "Upgrade qcnn_pl."
        )


class Table(BaseModel):
    """A frozen TOML table that takes no unknown key and converts no type silently."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: object) -> object:
        if isinstance(table, Mapping) and (unknown := table.keys() - cls.model_fields.keys()):
            said = [f"unknown key {key!r}. {suggest(key, cls.model_fields)}" for key in unknown]
            raise ValueError(" ".join(sorted(said)))
        return table

    @classmethod
    def from_table(cls, table: Mapping[str, object], source: object) -> Self:
        """Validate a table; ``source`` names its file in errors."""
        try:
            return cls.model_validate(dict(table))
        except ValidationError as error:
            problems = error.errors()
        lines = [
            f"{place}: {complaint([problem])}" if place else complaint([problem])
            for place, problem in _one_for_each_key(problems, table).items()
        ]
        raise InputError(f"{source}: " + "\n".join(lines))


def listed(value: object) -> list[Any]:
    """The values of a key that takes one or a list of them, and may be left out."""
    return value if isinstance(value, list) else [] if value is None else [value]


def whole_number(value: object) -> object:
    """TOML reads 1e9 as a float, though its author means a count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _one_for_each_key(problems: Sequence[Problem], table: object) -> dict[str, Problem]:
    """A key that takes several types fails once as each. Keep the type that its author meant."""
    chosen: dict[str, Problem] = {}
    # A fault inside an array says more than one of the whole, and a wrong value more than a type.
    for problem in sorted(problems, key=lambda problem: problem["type"].endswith("_type")):
        chosen.setdefault(_place(problem, table), problem)
    arrays = {place.rpartition(".")[0] for place in chosen}
    return {place: problem for place, problem in chosen.items() if not place or place not in arrays}


def _place(problem: Problem, table: Any) -> str:
    """The dotted key as its author wrote it: arrays count from 1, and no type is named."""
    steps = []
    for step in problem["loc"]:
        with suppress(KeyError, IndexError, TypeError):
            table = table[step]
            steps.append(step + 1 if isinstance(step, int) else step)
    if problem["type"] == "missing":
        steps.append(problem["loc"][-1])
    return ".".join(map(str, steps))


Count = Annotated[int, BeforeValidator(whole_number), Field(ge=1, le=10**18)]
Size = Annotated[int, BeforeValidator(whole_number), Field(ge=1, le=10**5)]
Padding = Annotated[int, Field(ge=0, le=1000)]
Sizes = Size | list[Size]
#: TOML has no null, so this word turns an effect off.
OFF = "off"
OFF_IS_NONE = BeforeValidator(lambda value: None if value == OFF else value)
Limit = Annotated[Count | None, OFF_IS_NONE]
