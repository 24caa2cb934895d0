"""Numbers and tables for a terminal, a page, a spreadsheet or a paper. Users' text stays text."""

import csv
import io
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from rich.cells import cell_len

_EXPONENT = re.compile(r"e\+?(-?)0*(\d+)")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    # A bracket or a star that opens a row would be read as an argument of the line break above.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "−": "$-$",
        "ε": r"$\varepsilon$",
        "σ": r"$\sigma$",
        "δ": r"$\delta$",
        "η": r"$\eta$",
    }
)
#: A line of the article class, 345 points, holds this many digits in \footnotesize.
_LINE = 80
#: Longer text is set as a paragraph of this width, and a longer table in several blocks.
_LONGEST_CELL, _MOST_ROWS = 32, 40


@dataclass(frozen=True)
class Number:
    """A value, a format such as ``".1f"``, and the margin of its interval if it has one.

    Without a format it has three digits, or all its whole digits up to a million.

    >>> print(Number(0.12345), Number(12345.6), Number(1.2345e9), Number(-2, "+.1f", 0.25))
    0.123 12,346 1.23×10⁹ −2.0 ± 0.2
    """

    value: float
    style: str = ""
    margin: float | None = None

    def __str__(self) -> str:
        text = _EXPONENT.sub(lambda m: "×10" + (m[1] + m[2]).translate(_SUPERSCRIPTS), self._plain)
        return text.replace("-", "−")

    def latex(self) -> str:
        text = _EXPONENT.sub(r" \\times 10^{\1\2}", self._plain)
        return "$" + text.replace("±", r"\pm").replace(",", "{,}").replace("%", r"\%") + "$"

    @property
    def _plain(self) -> str:
        style = self.style or (",.0f" if 100 <= abs(self.value) < 1e6 else ".3g")
        text = format(self.value, style)
        return text if self.margin is None else f"{text} ± {self.margin:{style.lstrip('+')}}"


def number(value: float | None, style: str = "") -> str:
    """A :class:`Number` as text, or a dash for one that is not known."""
    return "-" if value is None else str(Number(value, style))


#: ``None`` is an empty cell.
Cell = Number | str | int | None
#: The header, and then each row.
Cells = Sequence[Sequence[Cell]]


def numeric_columns(table: Cells) -> list[bool]:
    return [any(isinstance(c, Number | int) for c in column) for column in zip(*table, strict=True)]


def aligned(table: Sequence[Sequence[str]], text_columns: int) -> str:
    """Rows in columns: the first ``text_columns`` flush left, and the numbers flush right."""
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]

    def padded(column: int, text: str) -> str:
        gap = " " * (widths[column] - cell_len(text))
        return text + gap if column < text_columns else gap + text

    return "\n".join("  ".join(map(padded, range(len(row)), row)).rstrip() for row in table)


def as_html(table: Cells, notes: Sequence[str] = ()) -> str:
    classes = [' class="number"' if is_numeric else "" for is_numeric in numeric_columns(table)]

    def line(row: Sequence[Cell], tag: str) -> str:
        texts = ["" if cell is None else escape(str(cell)) for cell in row]
        cells = (f"<{tag}{kind}>{text}</{tag}>" for kind, text in zip(classes, texts, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in table[1:])
    under = "".join(f"<p>{escape(note)}</p>" for note in notes)
    return f"<table><thead>{line(table[0], 'th')}</thead><tbody>{body}</tbody></table>{under}"


def bulleted(sentences: Sequence[str]) -> list[str]:
    """A list that fits a terminal."""
    return [textwrap.fill(f"- {each}", 100, subsequent_indent="  ") for each in sentences]


class Tabular(ABC):
    """An object that prints as a table, and shows as one in a notebook."""

    #: How many leading columns hold words rather than numbers.
    text_columns = 1

    @abstractmethod
    def table(self) -> list[list[str]]:
        """The header, and then each row."""

    def notes(self) -> list[str]:
        """Sentences to show under the table."""
        return []

    def __str__(self) -> str:
        return "\n".join([aligned(self.table(), self.text_columns), *self.notes()])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self.table(), self.notes())


def as_csv(table: Iterable[Sequence[object]]) -> str:
    """Numbers are unrounded, and a margin has a column of its own."""
    columns = []
    for heading, *cells in zip(*table, strict=True):
        columns.append([heading, *(c.value if isinstance(c, Number) else c for c in cells)])
        margins = [cell.margin if isinstance(cell, Number) else None for cell in cells]
        if any(margin is not None for margin in margins):
            columns.append([f"{heading} margin", *margins])
    text = io.StringIO()
    rows = zip(*columns, strict=True)
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return text.getvalue()


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows as CSV, under the keys that any of them has."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    return as_csv([columns, *([row.get(column) for column in columns] for row in rows)])


def as_latex(table: Cells) -> str:
    """One ``tabular`` for the package booktabs, or several if one would not fit a page.

    Each block repeats the first column.
    """
    key, *others = zip(*table, strict=True)
    blocks = [[key]]
    for column in others:
        if len(blocks[-1]) > 1 and sum(map(_width, [*blocks[-1], column])) > _LINE:
            blocks.append([key])
        blocks[-1].append(column)
    parts = []
    for block in blocks:
        heading, *rows = zip(*block, strict=True)
        height = math.ceil(
            max(len(str(cell)) for column in block for cell in column) / _LONGEST_CELL
        )
        count = max(1, _MOST_ROWS // max(1, height))
        parts += [_tabular([heading, *rows[n : n + count]]) for n in range(0, len(rows), count)]
    body = "\\par\\medskip\\noindent\n".join(parts)
    return f"{{\\footnotesize\\setlength{{\\tabcolsep}}{{4pt}}\\noindent\n{body}\\par}}\n"


def _tabular(table: Cells) -> str:
    kinds = [
        f"p{{{_LONGEST_CELL / 2}em}}" if _width(column) == 2 + _LONGEST_CELL else "lr"[is_numeric]
        for column, is_numeric in zip(zip(*table, strict=True), numeric_columns(table), strict=True)
    ]
    top, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in table)
    lines = [rf"\begin{{tabular}}{{{''.join(kinds)}}}", r"\toprule", top, r"\midrule", *rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _width(column: Sequence[Cell]) -> int:
    """In digits, with the gap between columns. The signs ± and × take two."""
    lengths = (len(text) + len(re.findall("[±×]", text)) for text in map(str, column))
    return 2 + min(max(lengths), _LONGEST_CELL)


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula is kept as text."""
    if not isinstance(cell, str) or re.fullmatch(r"-\d+(\.\d+)?", cell):
        return cell
    return f"'{cell}" if cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell


def _latex(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.latex()
    return "" if cell is None else " ".join(str(cell).split()).translate(_LATEX)
