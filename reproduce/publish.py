"""Renew the manual's tables and plots from the CSV files in reproduce/results.

A page docs/PAGE.md is written by hand, and pages/PAGE.py holds what is generated for it:

- The line ``<!-- table: NAME -->`` in the page stands above the table of the function ``NAME``,
  which yields each row as a dictionary from heading to cell.
- A function ``figure_NAME`` returns the plot that is saved as docs/figures/NAME.png.

Hyphens in the names of files are underscores in Python.
"""

import argparse
import csv
import importlib
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from types import ModuleType

from measured import RESULTS, print_style

from qcnn_pl.experiments.sweeps.folder import SweepFolder

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
#: A table's marker, and the rows that were last written under it.
TABLE = re.compile(r"^(<!-- table: (\w+) -->\n)(?:\|.*\n)*", re.MULTILINE)
#: Each point of a committed curve is the mean loss of this many steps.
STEPS_PER_POINT = 24
SWEEPS_WITH_CURVES = ("mnist-cap", "mnist-circuits", "mnist-tables")


def collect(runs: Path) -> None:
    """Copy the results of every sweep that has a folder in ``runs``."""
    for name in sorted(file.stem for file in HERE.glob("*.toml")):
        folder = SweepFolder(runs / name)
        if folder.manifest_file.exists():
            shutil.copy(folder.table_file, RESULTS / f"{name}.csv")
            if name in SWEEPS_WITH_CURVES:
                collect_curves(folder, RESULTS / f"{name}-curves.csv")


def collect_curves(folder: SweepFolder, path: Path) -> None:
    cells = [cell for cell in folder.load().cells if cell.outcome]
    curves = {cell.key: cell.outcome["losses"] for cell in cells if cell.outcome["losses"]}
    usual = next(cell for cell in cells if cell.place.get("quantum.cap", 10) == 10)
    curves["classical"] = usual.outcome["classical_losses"]
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["step", *curves])
        for end in range(STEPS_PER_POINT, len(curves["classical"]) + 1, STEPS_PER_POINT):
            means = (fmean(losses[end - STEPS_PER_POINT : end]) for losses in curves.values())
            writer.writerow([end, *(f"{mean:.3f}" for mean in means)])


def markdown(rows: Iterable[dict[str, object]]) -> str:
    """A row may leave out headings, and its cells there are empty."""
    rows = list(rows)
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = [headings, *([row.get(heading, "") for heading in headings] for row in rows)]
    lines = ["|" + "".join(" |" if cell == "" else f" {cell} |" for cell in line) for line in cells]
    lines.insert(1, "|---" * len(headings) + "|")
    return "\n".join(lines) + "\n"


def module_of(page: str) -> ModuleType:
    return importlib.import_module(f"pages.{page.replace('-', '_')}")


def with_tables(page: str) -> str:
    """The page's text, with each of its tables as the committed results give it."""
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    return TABLE.sub(lambda found: found[1] + markdown(getattr(module_of(page), found[2])()), text)


def draw_figures(page: str) -> None:
    for name, draw in vars(module_of(page)).items():
        if name.startswith("figure_"):
            file = name.removeprefix("figure_").replace("_", "-")
            with print_style():
                draw().savefig(DOCS / f"figures/{file}.png", dpi=130)


def main() -> None:
    pages = sorted(file.stem.replace("_", "-") for file in HERE.glob("pages/*.py"))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "runs", nargs="?", type=Path, help="first collect the sweeps in this folder"
    )
    parser.add_argument("--page", action="append", choices=pages, help="renew only this page")
    arguments = parser.parse_args()
    if arguments.runs:
        collect(arguments.runs)
    for page in arguments.page or pages:
        (DOCS / f"{page}.md").write_text(with_tables(page), encoding="utf-8")
        draw_figures(page)


if __name__ == "__main__":
    main()
