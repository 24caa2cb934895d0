"""Images as a reader finds them."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qcnn_pl.errors import InputError

#: The most pixel values in one part of a data set: 2 GiB as float32.
MAX_VALUES = 2**29


@dataclass
class Part:
    """The training or the held-out images of a source, with one label each."""

    images: np.ndarray
    labels: list[str]
    source: Path | str

    def __post_init__(self) -> None:
        if self.images.ndim < 2 or not self.images.size:
            raise InputError(f"{self.source} holds no images.")
        if len(self.images) != len(self.labels):
            raise InputError(
                f"{self.source} has {len(self.images):,} images but {len(self.labels):,} labels. "
                "Check that the two belong together."
            )


def check_size(shape: tuple[int, ...], source: Path) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{source} has {math.prod(shape):,} values, over the limit of {MAX_VALUES:,}. "
            "If it is not damaged, use fewer or smaller images."
        )


def label_text(label: object) -> str:
    """One spelling for each class: 7, 7.0 and " 7" are the same, as are accents from any system."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = unicodedata.normalize("NFC", text).strip()
    # "007" is a name and stays one; a number with a point or an exponent is a float written out.
    if re.fullmatch(r"-?\d+[.,]\d*([eE][-+]?\d\d?)?", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def is_stray(path: Path) -> bool:
    """Whether a file manager, an editor or an archiver left this here."""
    return path.name.startswith((".", "~$", "__MACOSX"))


def natural_order(text: str) -> list[Any]:
    """A sort key that puts 9 before 10."""
    pieces = re.split(r"(\d+)", text)
    return [[int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], text]
