"""What the readers share: the keys that they are given, and the parts that they give."""

import gzip
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from encodings.aliases import aliases
from functools import cached_property
from pathlib import Path
from tarfile import TarError
from typing import IO, Annotated, Any, Literal, NamedTuple, cast

import numpy as np
import torch
from natsort import natsorted
from pydantic import Field, field_validator

from qcnn_pl.core.errors import InputError
from qcnn_pl.formats.textfiles import Count, Limit, Table

#: The most values in one part of a data set: 2 GiB as float32.
MAX_VALUES = 2**29
OR_ARRAYS = "You can also load the data yourself, and call train(..., data=(X, y))."
_DAMAGE = OSError, EOFError, ValueError, struct.error, zlib.error, zipfile.BadZipFile, TarError

Role = Literal["train", "validation", "test", "unlabelled"]
ROLE_WORDS: dict[Role, str] = {
    "train": "train(?:ing)?",
    "validation": "val(?:id(?:ation)?)?|dev",
    "test": "(?:public|private)?test(?:ing)?|eval(?:uation)?|hold[-_]?out|t10k",
    "unlabelled": "unlabell?ed|pred(?:ict)?",
}
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
#: A column's name, or its place: 1 is the first and -1 the last.
Column = str | int


class Data(Table):
    """The ``[data]`` table of an experiment file."""

    source: str = "digits"
    # How values become tensors.
    scale: Positive | None = None
    mean: float | list[float] | Literal["auto"] = 0.0
    std: Positive | list[Positive] | Literal["auto"] = 1.0
    shape: Annotated[list[Count], Field(min_length=2, max_length=4)] | None = None
    classes: Annotated[list[str], Field(min_length=2)] | None = None
    # Which samples go where.
    test_fraction: Share = 0.2
    validation_fraction: Share | None = None
    train_limit: Limit = None
    validation_limit: Limit = None
    test_limit: Limit = None
    # How the files are laid out.
    channels: Literal["first", "last"] | None = None
    label_column: Column | list[Column] | None = None
    id_column: Column | list[Column] | None = None
    encoding: str | None = None
    background: Literal["white", "black"] | None = None

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        name = encoding and encoding.lower().removesuffix("-sig").replace("-", "_")
        if name and (name := aliases.get(name, name)) not in aliases.values():
            raise ValueError(f"{encoding!r} is not a known encoding, such as 'cp1251'.")
        return name

    @field_validator("classes")
    @classmethod
    def _are_distinct(cls, classes: list[str] | None) -> list[str] | None:
        if classes and len(set(classes)) < len(classes):
            raise ValueError("each class needs a name of its own.")
        return classes


class Names(NamedTuple):
    """The names that a part gives to things, by which other parts are matched to it."""

    columns: tuple[str, ...] = ()
    label_columns: tuple[str, ...] = ()
    #: What the labels 0, 1, … stand for, as torchvision's data sets tell.
    classes: tuple[str, ...] = ()


@dataclass
class Part:
    """The samples of one split of a source, along the first axis of ``values`` and ``labels``."""

    values: np.ndarray
    #: As the source holds them: numbers, text or rows. None if it has none.
    labels: np.ndarray | None
    source: Path | str
    role: Role | None = None
    #: What the format says of the axes. Pictures are (samples, channels, ...) already.
    kind: Literal["array", "series", "pictures"] = "array"
    #: The files that were read, so that the others can be pointed out.
    files: list[Path] = field(default_factory=list)
    #: Columns that tell the samples apart in the output of ``predict``.
    identifiers: dict[str, Sequence[object]] = field(default_factory=dict)
    #: Sentences on the choices that reading made.
    notes: list[str] = field(default_factory=list)
    names: Names = field(default_factory=Names)
    #: What to do in this format if the labels are missing.
    how_to_label: str = ""
    #: Recognises samples that are not held in memory.
    digest: str = ""

    def __len__(self) -> int:
        return len(self.values)

    def read(self, places: np.ndarray) -> "Part":
        labels = None if self.labels is None else self.labels[places]
        return replace(self, values=self.values[places], labels=labels)

    def probe(self, places: np.ndarray) -> "Part":
        """Those of these samples by which their scale is judged."""
        return self.read(places)

    @cached_property
    def checksums(self) -> list[int]:
        """One for each sample, to recognise its copies in any dtype."""
        return [zlib.crc32(sample.astype(np.float32).tobytes()) for sample in self.values]


def places_of(wanted: Sequence[str], found: Iterable[object], source: object) -> list[int]:
    """Where training's columns are among another table's."""
    places = {str(name).lower(): place for place, name in enumerate(found)}
    if missing := [repr(name) for name in wanted if name.lower() not in places]:
        raise InputError(f"{source} lacks the column {some(missing)}. Name them as in training.")
    return [places[name.lower()] for name in wanted]


def distinct(names: Iterable[Any]) -> tuple[str, ...]:
    """The names, if each is a text of its own. Others cannot be matched."""
    given = tuple(names)
    return given if len({n.lower() for n in given if isinstance(n, str)}) == len(given) else ()


def in_order(table: Any, columns: Sequence[str], source: object) -> Any:
    """A data frame as an array, with training's columns. Anything else stays as it is."""
    if columns and distinct(getattr(table, "columns", ())):
        table = table[[table.columns[place] for place in places_of(columns, table.columns, source)]]
    if not (hasattr(table, "iloc") or hasattr(table, "columns")):
        return table
    # Columns of several types, or nullable ones, come as Python's objects.
    return np.array(array.tolist()) if (array := np.asarray(table)).dtype == object else array


def role_of(name: str) -> Role | None:
    """The split that a name such as ``mnist_train``, ``Valid`` or ``test_set`` stands for."""
    for role, word in ROLE_WORDS.items():
        pattern = rf"(.*[-_ .])?({word})([-_ .]?(set|data|images|\d))?"
        if re.fullmatch(pattern, name.strip(), re.IGNORECASE):
            return role
    return None


def check_size(shape: Sequence[int], source: object, advice: str = "Use fewer samples.") -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{source} is over the limit of {MAX_VALUES:,} values. {advice}")


@contextmanager
def unpacked(path: Path | zipfile.Path) -> Iterator[IO[bytes]]:
    """A file's content, less any gzip. Whatever fails to parse in the block is called damaged."""
    try:
        with path.open("rb") as file:
            # Browsers unpack downloads without renaming them, so the name cannot decide.
            is_gzip = file.peek(2).startswith(b"\x1f\x8b")
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzip else file
    except (InputError, PermissionError):
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Get it again.") from error


def visible_entries(folder: Path) -> list[Path]:
    """What a folder holds, less what a file manager, an editor or an archiver left there."""
    return sorted(
        path
        for path in folder.iterdir()
        if not path.name.startswith((".", "~$", "__MACOSX"))
        and path.name.lower() not in ("thumbs.db", "desktop.ini")
    )


def naturally_sorted(texts: Iterable[str]) -> list[str]:
    """In an order that puts 9 before 10, and is otherwise that of the characters' codes."""

    # natsort would take accents off their letters, which would renumber stored runs' classes.
    def as_bytes(text: str) -> str:
        return text.encode(errors="surrogateescape").decode("ascii", "surrogateescape")

    return natsorted(sorted(texts), key=as_bytes)


def spread(count: int, wanted: int) -> torch.Tensor:
    """Evenly spaced indices, which take in every class."""
    return torch.linspace(0, count - 1, min(count, wanted), dtype=torch.float64).long()


def some(names: Sequence[object], most: int = 6) -> str:
    """The first few names, for a message."""
    listed = ", ".join(map(str, names[:most]))
    return listed if len(names) <= most else f"{listed} and {len(names) - most:,} more"


class DataWarning(UserWarning):
    """Something in the data was passed over, or may not have been read as its author meant."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
