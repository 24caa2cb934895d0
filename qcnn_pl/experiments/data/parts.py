"""What the readers share: the keys that they are given, and the parts that they give."""

import re
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from encodings.aliases import aliases
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, field_validator

from qcnn_pl.formats.textfiles import Count, Limit, Table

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


def role_of(name: str) -> Role | None:
    """The split that a name such as ``mnist_train``, ``Valid`` or ``test_set`` stands for."""
    for role, word in ROLE_WORDS.items():
        pattern = rf"(.*[-_ .])?({word})([-_ .]?(set|data|images|\d))?"
        if re.fullmatch(pattern, name.strip(), re.IGNORECASE):
            return role
    return None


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
