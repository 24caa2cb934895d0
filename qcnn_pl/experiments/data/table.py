"""CSV files with a label column and pixel columns."""

import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np

from qcnn_pl.errors import InputError, suggest
from qcnn_pl.experiments.data.raw import MAX_VALUES, Part, check_size, label_text, natural_order
from qcnn_pl.textfiles import detect_encoding

_LABEL_NAMES = ("label", "labels", "class", "target", "digit", "y")
_ROW_NUMBER_NAMES = ("", "unnamed: 0", "id", "index")
_DELIMITERS = "\t;|,"
_MAX_BYTES = 4 * MAX_VALUES


def read_csv(path: Path, label_column: str | None) -> Part:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over 2 GiB, the limit for a CSV file. Use fewer images.")
    with path.open("rb") as start:
        encoding = detect_encoding(start.read(4))
    # A file from Excel may look like UTF-8 until its first accent, anywhere in it.
    for attempt in (encoding, "cp1252"):
        try:
            with path.open(encoding=attempt, newline="") as file:
                return _read_rows(_rows(file), path, label_column)
        except UnicodeError:
            continue
        except csv.Error as error:
            raise InputError(f"{path} is not a CSV file: {error}.") from error
    raise InputError(f"{path} is not text. Save it as CSV in UTF-8.")


def _rows(file: TextIO) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and cells, less blank lines, a title, and empty last cells."""
    skipped, previous, first = 0, "", file.readline()
    while first and (_is_one_cell(first) or first.lower().startswith(("sep=", "#"))):
        skipped, previous, first = skipped + 1, first, file.readline()
    # Where semicolons or tabs separate, a comma may be a decimal mark.
    delimiter = max(_DELIMITERS, key=lambda mark: first.count(mark) * (1 if mark == "," else 3))
    start = [first]
    # NumPy writes its header as a comment.
    commented = previous.startswith("#") and previous.count(delimiter) == first.count(delimiter)
    if commented and _numbers(first.split(delimiter)[1:-1]) is not None:
        skipped, start = skipped - 1, [previous.lstrip("# "), first]
    reader = csv.reader(chain(start, file), delimiter=delimiter, skipinitialspace=True, strict=True)
    for cells in reader:
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield skipped + reader.line_num, cells


def _is_one_cell(line: str) -> bool:
    return not any(mark in line.rstrip(_DELIMITERS + " \r\n") for mark in _DELIMITERS)


def _read_rows(rows: Iterator[tuple[int, list[str]]], path: Path, label_column: str | None) -> Part:
    first = next(rows, None)
    if first is None:
        raise InputError(
            f"{path} holds no table. Separate its cells by commas, semicolons or tabs."
        )
    names = [cell.strip().lower() for cell in first[1]]
    wanted = (label_column.strip().lower(),) if label_column else _LABEL_NAMES
    label = next((names.index(name) for name in wanted if name in names), None)
    # pandas numbers the columns of a bare array.
    numbers = names[1:] if not names[0] else names
    is_numbering = len(numbers) > 3 and numbers == [str(n) for n in range(len(numbers))]
    has_header = label is not None or is_numbering or _numbers(names[1:]) is None
    if (has_header and label is None) or (label_column and not has_header):
        raise InputError(
            f"{path} has no column called {label_column or 'label'!r}. Set data.label_column. "
            + suggest(label_column or "label", [*first[1][:3], *first[1][-3:]])
        )
    label = label or 0
    dropped = {label} | ({0} if has_header and names[0] in _ROW_NUMBER_NAMES else set())

    images, labels = [], []
    for line, cells in rows if has_header else chain([first], rows):
        if len(cells) != len(names):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, but the first row has {len(names)}. "
                "The file may be truncated."
            )
        labels.append(label_text(cells[label]))
        for column in sorted(dropped, reverse=True):
            del cells[column]
        pixels = _numbers(cells)
        if pixels is None or not labels[-1]:
            bad = next((cell for cell in cells if _numbers([cell]) is None), None)
            problem = (
                "the label is empty" if bad is None else f"{bad[:40]!r} is not a finite number"
            )
            raise InputError(f"{path}, line {line}: {problem}. Mend or remove the row.")
        images.append(pixels)
        check_size((len(images), len(pixels)), path)
    pixel_names = [name for column, name in enumerate(names) if column not in dropped]
    order = _pixel_order(pixel_names) if has_header and images else slice(None)
    return Part(np.array(images)[..., order], labels, path)


def _pixel_order(names: list[str]) -> list[int]:
    """Numbered columns go by their numbers, since some tools sort pixel10 before pixel2."""
    numbered = len({re.sub(r"\d+", "#", name) for name in names}) == 1
    one_number = len(re.findall(r"\d+", names[0])) == 1
    columns = list(range(len(names)))
    return (
        sorted(columns, key=lambda c: natural_order(names[c]))
        if numbered and one_number
        else columns
    )


def _numbers(cells: list[str]) -> np.ndarray | None:
    for spelling in (cells, (cell.replace(",", ".") for cell in cells)):
        try:
            with np.errstate(over="ignore"):
                numbers = np.array(list(spelling), dtype=np.float32)
        except ValueError:
            continue
        return numbers if np.isfinite(numbers).all() else None
    return None
