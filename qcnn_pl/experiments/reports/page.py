"""One self-contained HTML page, with its figures and tables as files beside it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from qcnn_pl.core.tables import Cell, Cells, as_csv, as_html, as_latex
from qcnn_pl.experiments.plots.style import rendered
from qcnn_pl.formats.storage import write_bytes

#: The cells of a table's row, under their headings.
Row = dict[str, Cell]


@dataclass
class Section:
    """A heading and a caption, over warnings, a figure, a table or a listing.

    A section that has none of these four is left out of the page.
    """

    title: str
    caption: str = ""
    figure: Figure | None = None
    rows: Sequence[Row] = ()
    listing: str = ""
    warnings: Sequence[str] = ()

    @property
    def file_stem(self) -> str:
        return self.title.lower().replace(" ", "-")

    @property
    def table(self) -> Cells:
        """The rows, without the columns that are empty."""
        headings = dict.fromkeys(heading for row in self.rows for heading in row)
        filled = [h for h in headings if any(row.get(h) not in (None, "") for row in self.rows)]
        return [filled, *([row.get(heading) for heading in filled] for row in self.rows)]


def write_page(title: str, sections: list[Section], out: Path) -> Path:
    """Write ``index.html``, each figure as PNG and PDF, and each table as CSV and LaTeX."""
    index, pictures = out / "index.html", {}
    earlier_page = index.read_bytes() if index.is_file() else b""
    for section in sections:
        files: dict[str, bytes] = {}
        if section.figure is not None:
            files |= {suffix: rendered(section.figure, suffix) for suffix in ("png", "pdf")}
            pictures[section.title] = base64.b64encode(files["png"]).decode()
        if section.rows:
            files["csv"] = as_csv(section.table).encode()
            files["tex"] = as_latex(section.table).encode()
        for suffix in ("png", "pdf", "csv", "tex"):
            path = out / f"{section.file_stem}.{suffix}"
            if suffix in files:
                write_bytes(path, files[suffix])
            elif f'<h2 id="{section.file_stem}">'.encode() in earlier_page:
                # Such as the table of unfinished cells, once they have finished.
                path.unlink(missing_ok=True)
    sections = [s for s in sections if s.figure or s.rows or s.listing or s.warnings]
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    page = templates.get_template("report.html").render(
        title=title, sections=sections, pictures=pictures, as_html=as_html
    )
    write_bytes(index, page.encode())
    return index
