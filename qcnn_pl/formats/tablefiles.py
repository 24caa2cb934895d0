"""Tables as CSV and as LaTeX. In both, a user's text stays text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence

from qcnn_pl.core.tables import Cell, Cells, Number, numeric_columns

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
