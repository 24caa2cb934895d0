"""Tables of text with one sample to a row: their cells, and what each column is."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.experiments.data.files import MAX_VALUES, OR_ARRAYS, check_size, unpacked
from qcnn_pl.experiments.data.images import HOW_TO_LABEL, IMAGE_SUFFIXES
from qcnn_pl.experiments.data.labels import class_labels, naturally_sorted, number
from qcnn_pl.experiments.data.layout import distinct, places_of
from qcnn_pl.experiments.data.parts import Column, Data, Names, Part, Role, role_of, some, warn
from qcnn_pl.formats.textfiles import decode, listed

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_SEPARATORS = "\t;|,"
#: Stands between the cells of a row once its quotation marks are gone.
_GAP = "\x1f"
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TRUTH = {"true": "1", "false": "0"}
_LABEL_NAMES = ("label", "labels", "class", "target", "digit", "y")
_ONE_HOT_NAME = re.compile(r"(?:label|class|target|digit|y)[_ ](.+)")
_ID_NAME = re.compile(
    r"|#|unnamed: \d+|index|row|(file)?[_ ]?(name|path)|file|(.*[_ .]|image|img|row|sample)?id"
)
_SPLIT_NAMES = ("split", "set", "subset", "usage", "partition")
_UCR_NAME = re.compile(r".*_(TRAIN|TEST)\.(tsv|txt)(\.gz)?")
_HOW_TO_LABEL = "Set data.label_column to their column's name, or to 1 or to -1 for either end."


class Known(NamedTuple):
    """What the task and training have settled. A new run knows no names and no size yet."""

    is_regression: bool = False
    names: Names | None = None
    #: How many values a sample has. It shows that a table has no labels.
    size: int | None = None
    #: Whether a stored run has read these files, so that no doubt may refuse them now.
    is_trusted: bool = False


def read_table(path: Path, keys: Data, known: Known) -> list[Part]:
    """The table's one part, or the parts that its split column names."""
    rows = _Rows(path, keys.encoding)
    columns = _Columns(rows, keys, known)
    rows.even_out(len(columns.first), least=max(columns.values) + 1)
    if not (keys.shape or known.is_trusted) and _lists_images(rows, columns):
        raise InputError(f"{path} lists image files. {HOW_TO_LABEL} {OR_ARRAYS}")
    values = rows.numbers(columns.values)
    labels = np.array([rows.texts(column) for column in columns.labels], str).T
    if columns.header and len(columns.labels) > 1 and not known.is_regression:
        labels = _from_one_hot(labels, columns.names.label_columns, path)
    if not known.is_trusted:
        rows.refuse_thousands_marks(columns.values + columns.labels * known.is_regression)
        _check_labels(rows, columns, known, values, labels)

    is_ucr = not columns.header and _UCR_NAME.fullmatch(path.name)
    whole = Part(values, None, path, None, "series" if is_ucr else "array", [path])
    whole.names, whole.how_to_label = columns.names, _HOW_TO_LABEL
    whole.notes = [f"{path.name}: {line[:60]!r} is taken as a title." for line in rows.title[:3]]
    whole.notes += columns.notes
    identifiers = {"row": np.arange(1, len(values) + 1)}
    if columns.identifiers:
        identifiers["id"] = np.array(rows.texts(columns.identifiers[0]))
    parts = []
    for role, chosen in _rows_by_role(rows, columns.split).items():
        part = whole.read(chosen) if role else whole
        part.role = role
        part.labels = _filled(labels, chosen, rows) if columns.labels else None
        part.identifiers = {name: cells[chosen].tolist() for name, cells in identifiers.items()}
        parts.append(part)
    return parts


class _Rows:
    """The lines of a table under their numbers, without a title, blank lines or empty ends."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        text, used = _read_text(path, encoding)
        self.assumes_windows = used == "cp1252" and not encoding
        written = dict(enumerate(text.split("\n"), start=1))
        filled = {n: line for n, line in written.items() if line.strip(_SEPARATORS + ' "')}
        self.path, self.lines = path, {n: s.rstrip(_SEPARATORS + " ") for n, s in filled.items()}
        # The end of a file is clear of titles. Its very last line may be cut short.
        sample = max(list(self.lines.values())[-2:], key=len, default="")
        # Where semicolons or tabs separate, a comma may be a decimal mark.
        commonest = max(_SEPARATORS, key=lambda s: sample.count(s) * (1 if s == "," else 3))
        self.separator = commonest if commonest in sample else " "
        if self.separator == " ":
            self.lines = {n: " ".join(line.split()) for n, line in self.lines.items()}
        self.title = list(self._remove_title(width=len(self.cells(sample))))
        if not self.lines:
            raise InputError(f"{path} holds no table. Separate its cells by commas or tabs.")
        self.has_open_end = written[min(self.lines)].rstrip(" ").endswith(tuple(_SEPARATORS))

    def cells(self, line: str) -> list[str]:
        try:
            (cells,) = csv.reader([line], delimiter=self.separator, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"{self.path} is not a CSV file: {error}.") from error
        while cells and not cells[-1].strip():
            cells.pop()
        return [cell.strip() for cell in cells]

    def even_out(self, width: int, least: int) -> None:
        """Divide each line into ``width`` cells by ``_GAP``, giving back its empty last ones."""
        for n, line in self.lines.items():
            row = _GAP.join(self.cells(line)) if '"' in line else line.replace(self.separator, _GAP)
            if not least <= (count := row.count(_GAP) + 1) <= width:
                problem = f"{count} cells, but the first row has {width}. Mend or remove the row."
                raise self.error(n, problem)
            self.lines[n] = row + _GAP * (width - count)

    def texts(self, column: int) -> list[str]:
        return [line.split(_GAP, column + 1)[column].strip() for line in self.lines.values()]

    def numbers(self, columns: list[int]) -> np.ndarray:
        """These columns, in float32 if that holds them exactly."""
        check_size((len(self.lines), len(columns)), self.path)
        lines = (line.replace(",", ".") for line in self.lines.values())
        try:
            values = np.loadtxt(lines, delimiter=_GAP, usecols=columns, comments=None, ndmin=2)
        except ValueError:
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            # Cell by cell is slow, but it reads True and False, and finds the faulty one.
            values = np.array([list(self._row_of_numbers(n, columns)) for n in self.lines])
        with np.errstate(over="ignore"):
            return single if ((single := values.astype(np.float32)) == values).all() else values

    def refuse_thousands_marks(self, columns: list[int]) -> None:
        """3,399 or 3.399 is a fraction only if the table shows the mark to be its decimal mark."""
        decimal = [
            mark
            for mark in ".,"
            if any(not _THOUSANDS.fullmatch(cell) for *_, cell in self._marked(mark, columns))
        ]
        for mark in {*".,"}.difference(decimal):
            is_usual = not decimal and mark == ("," if self.separator == ";" else ".")
            for line, column, cell in islice(self._marked(mark, columns), len(columns)):
                if not is_usual or any(re.fullmatch(r"-?\d\d\d?", c) for c in self.texts(column)):
                    advice = "Save it with no separators, or with another number of decimals."
                    raise self.error(line, f"{cell!r} may have thousands or decimals. {advice}")

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def _marked(self, mark: str, columns: list[int]) -> Iterator[tuple[int, int, str]]:
        for n, line in self.lines.items():
            if mark in line and re.search(rf"\{mark}\d", line):
                cells = line.split(_GAP)
                yield from ((n, c, cells[c].strip()) for c in columns if mark in cells[c])

    def _row_of_numbers(self, line: int, columns: list[int]) -> Iterator[float]:
        cells = self.lines[line].split(_GAP)
        for column in columns:
            cell = cells[column].strip()
            if not math.isfinite(value := _number_or_truth(cell)):
                advice = f"Mend it, or name column {column + 1} in data.label_column or id_column."
                raise self.error(line, f"{cell[:40]!r} is not one plain, finite number. {advice}")
            yield value

    def _remove_title(self, width: int) -> Iterator[str]:
        """Take off the comments and the lines of few cells that stand above the table."""
        numbers = list(self.lines)
        for n, following in zip_longest(numbers, numbers[1:]):
            line = self.lines[n]
            cells = self.cells(line.lstrip("# ") or "#")
            if line.startswith("#"):
                # NumPy writes its header as a comment.
                below = self.cells(self.lines[following]) if following else []
                if len(cells) == len(below) > 1 and all(map(_is_number, below[1:-1])):
                    self.lines[n] = line if cells[0] == "" else line.lstrip("# ")
                    return
            elif len(cells) > max(1, width / 2) or (len(cells) > 1 and all(map(_is_number, cells))):
                return
            yield self.lines.pop(n)


class _Columns:
    """The places of the identifiers, the split, the labels and the values. It takes the header."""

    def __init__(self, rows: _Rows, keys: Data, known: Known) -> None:
        self._path, self._label_keys = rows.path, listed(keys.label_column)
        self.first, *below = map(rows.cells, islice(rows.lines.values(), 2))
        self.header: list[str] = []
        if self._is_header(below[0] if below else self.first):
            del rows.lines[min(rows.lines)]
            # R gives the column of row names no heading, not even an empty one.
            if below and len(below[0]) == len(self.first) + 1 and not rows.has_open_end:
                self.first.insert(0, "")
            self.header = [cell.lower() for cell in self.first]
        trained = known.names if self.header and known.names else Names()

        given = self._places(listed(keys.id_column))
        named = [column for column, name in enumerate(self.header) if _ID_NAME.fullmatch(name)]
        taken = [*given, *named, *self._places([k for k in self._label_keys if isinstance(k, str)])]
        splits = (column for column, name in enumerate(self.header) if name in _SPLIT_NAMES)
        self.split = next((column for column in splits if column not in taken), None)
        others = [c for c in range(len(self.first)) if c not in {*given, *named, self.split}]
        self.labels = self._places(trained.label_columns)
        if not self.labels or len(self.labels) < len(trained.label_columns):
            self.labels = self._find_labels(others, known.size)
        self.identifiers = [c for c in dict.fromkeys(given + named) if c not in self.labels]
        self.values = [column for column in others if column not in self.labels]

        columns = distinct(self.first[column] for column in self.values if self.header)
        # Numbered columns need not be training's own, as they may be of another size.
        are_same = {*map(str.lower, columns)} == {*map(str.lower, trained.columns)}
        if trained.columns and (are_same or not _are_numbered(trained.columns)):
            self.values = places_of(trained.columns, self.first, rows.path)
            self.labels = [column for column in self.labels if column not in self.values]
        elif _are_numbered(columns):
            # Some tools sort pixel10 before pixel2.
            by_number = naturally_sorted(map(str.lower, columns))
            self.values = places_of(by_number, self.first, rows.path)
        columns = distinct(self.first[column] for column in self.values if self.header)
        self.names = Names(columns, tuple(self.first[c] for c in self.labels if self.header))
        if not rows.lines or not self.values:
            raise InputError(f"{rows.path} holds no images: a row needs their values. {OR_ARRAYS}")

        self.notes = []
        self.assumes_label = self.labels == [0] and not (self.header or self._label_keys)
        if self.assumes_label:
            self.notes.append("With no header, the label comes first (see data.label_column).")
        if self.identifiers and self.header:
            names = some([repr(self.first[column]) for column in self.identifiers])
            self.notes.append(f"{rows.path.name}: column {names} only identifies the rows.")

    def _is_header(self, second: list[str]) -> bool:
        names = [cell.lower() for cell in self.first]
        given = [key.strip().lower() for key in self._label_keys if isinstance(key, str)]
        # A row of letters may begin with y, so that name alone makes no header.
        if {*names} & {*_LABEL_NAMES[:-1], *given}:
            return True
        # pandas numbers the columns of a bare array.
        numbers = [name for name in names if _is_number(name)]
        if len(numbers) > 3 and numbers == [str(place) for place in range(len(numbers))]:
            return len(numbers) == len(names) or names[0] in ("", "y") or names[-1] == "y"
        pairs = zip(names, second, strict=False)
        return not numbers or any(_is_number(below) and not _is_number(top) for top, below in pairs)

    def _places(self, keys: Sequence[Column]) -> list[int]:
        """The columns that keys give by place or by name, leaving out names that are not there."""
        places, width = [], len(self.first)
        for key in keys:
            if isinstance(key, str):
                name = key.strip().lower()
                places += [self.header.index(name)] if name in self.header else []
            elif 1 <= abs(key) <= width:
                places.append(key - 1 if key > 0 else width + key)
            else:
                raise InputError(f"{self._path} has no column {key}. Count from 1 to {width}.")
        return places

    def _find_labels(self, others: list[int], size: int | None) -> list[int]:
        """No column, one, or the several columns of one-hot labels or of a regression's targets."""
        keys, places = self._label_keys, self._places(self._label_keys)
        if keys and len(places) == len(keys):
            return [] if isinstance(keys[0], int) and len(others) == size else places
        if keys and size is None:
            key = next(key for key in keys if not self._places([key]))
            advice = suggest(key, [*self.first[:3], *self.first[-3:]])
            raise InputError(f"{self._path} has no column {key!r} for data.label_column. {advice}")
        if len(others) == size:
            return []
        if not self.header:
            words = [column for column in others if not _is_number(self.first[column])]
            return words if len(words) == 1 else others[:1]
        one_hot = [column for column in others if _ONE_HOT_NAME.fullmatch(self.header[column])]
        return self._places(_LABEL_NAMES)[:1] or (one_hot if one_hot != others else [])


def _read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    content = bytearray()
    with unpacked(path) as file:
        while chunk := file.read(2**24):
            content += chunk
            if len(content) > 4 * MAX_VALUES:
                raise InputError(f"{path} is over 2 GiB, the limit for a table. Use fewer samples.")
    try:
        return decode(bytes(content), encoding)
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {error}. Set data.encoding.") from error


def _number_or_truth(cell: str) -> float:
    return number(_TRUTH.get(cell.lower(), cell))


def _is_number(cell: str) -> bool:
    return not math.isnan(number(cell)) or cell.lower() == "nan"


def _are_numbered(names: Sequence[str]) -> bool:
    patterns = {re.sub(r"\d+", "\0", name.lower()) for name in names}
    return len(patterns) == 1 and patterns.pop().count("\0") == 1


def _from_one_hot(cells: np.ndarray, names: Sequence[str], path: Path) -> np.ndarray:
    """Labels from columns such as label_cat and label_dog, which ``get_dummies`` writes."""
    marks = np.vectorize(_number_or_truth)(cells)
    classes = np.array([re.split("[_ ]", name, maxsplit=1)[-1] for name in names])
    return classes[list(map(int, class_labels(Part(marks, marks, path)))), None]


def _lists_images(rows: _Rows, columns: _Columns) -> bool:
    """Whether rows name image files, and their few other columns are not numbered as pixels are."""
    are_numbered = [name[-1:].isdigit() for name in columns.names.columns]
    is_listing = 2 * sum(are_numbered) < len(are_numbered) < 48
    firsts = (rows.texts(column)[0].lower() for column in columns.identifiers)
    return is_listing and any(name.endswith(IMAGE_SUFFIXES) for name in firsts)


def _check_labels(
    rows: _Rows, columns: _Columns, known: Known, values: np.ndarray, labels: np.ndarray
) -> None:
    path = rows.path
    if rows.assumes_windows and not "".join(labels.flat).isascii():
        warn(f"{path} is read as Windows-1252. If its labels look wrong, set data.encoding.")
    if leaks := [name for name in columns.names.columns if name.lower() in _LABEL_NAMES[:-1]]:
        warn(f"{path} has {leaks[0]!r} among its values. If it is none, name it in data.id_column.")
    sums = values[:-1].sum(axis=0, dtype=np.float64) if known.is_regression else np.zeros(1)
    if len(values) > 3 and sums.any() and np.allclose(values[-1], sums, rtol=1e-3):
        raise rows.error(max(rows.lines), "this row is the sum of the others. Remove it.")
    is_assumed = columns.assumes_label and not _UCR_NAME.fullmatch(path.name)
    if is_assumed and (known.is_regression or _may_come_last(labels, values[:, -1])):
        raise InputError(f"{path} has no header to show where the labels are. {_HOW_TO_LABEL}")


def _may_come_last(labels: np.ndarray, values: np.ndarray) -> bool:
    """Whether the last column counts up by one, and the first has wide gaps or is very uneven."""
    first, last = Counter(map(number, labels.flat)), Counter(values.tolist())
    if not (len(first) > len(last) == max(last) - min(last) + 1 > 1 and min(last.values()) > 1):
        return False
    spreads = [max(sizes.values()) / min(sizes.values()) for sizes in (first, last)]
    is_uneven = len(first) > 30 and spreads[0] > 5 * spreads[1]
    return is_uneven or max(first) - min(first) > 2 * len(first)


def _rows_by_role(rows: _Rows, split: int | None) -> dict[Role | None, np.ndarray]:
    if split is None:
        return {None: np.arange(len(rows.lines))}
    groups: dict[Role | None, list[int]] = {}
    for row, (line, name) in enumerate(zip(rows.lines, rows.texts(split), strict=True)):
        if (role := role_of(name)) is None:
            raise rows.error(line, f"the split {name!r} is not train, validation or test.")
        groups.setdefault(role, []).append(row)
    return {role: np.array(chosen) for role, chosen in groups.items()}


def _filled(labels: np.ndarray, chosen: np.ndarray, rows: _Rows) -> np.ndarray | None:
    """The labels of these rows, which all have one or all have none."""
    empty = chosen[(labels[chosen] == "").all(axis=1)]
    if 0 < len(empty) < len(chosen):
        raise rows.error(list(rows.lines)[empty[0]], "the label is empty. Mend or remove the row.")
    return None if len(empty) else labels[chosen]
