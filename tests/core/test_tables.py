import csv
import io
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from qcnn_pl.core.tables import Number, as_csv, as_latex

TABLE = [
    ["name", "gap", "shots"],
    ["=1+1", Number(-2.0, "+.1f", 2.484), Number(2.01e9)],
    ["[a]_b & 5% \\input{x}\n\n~$", None, Number(1234)],
]


def test_csv_holds_numbers_as_numbers_and_text_as_text():
    first, second = csv.DictReader(io.StringIO(as_csv(TABLE)))
    assert first["name"] == "'=1+1"
    assert (float(first["gap"]), float(first["shots"])) == (-2, 2.01e9)
    assert float(first["gap margin"]) == 2.484
    assert (second["name"], second["gap"]) == (TABLE[2][0], "")


def test_latex_sets_numbers_as_mathematics_and_runs_no_command_of_a_name():
    first, second = as_latex(TABLE).splitlines()[5:7]
    assert first == r"=1+1 & $-2.0 \pm 2.5$ & $2.01 \times 10^{9}$ \\"
    name, _, shots = re.split(r"(?<!\\)&", second)
    assert name == r"{[}a{]}\_b \& 5\% \textbackslash{}input\{x\} \textasciitilde{}\$ "
    assert shots == r" $1{,}234$ \\"


def wide_table(rows):
    header = ["no.", "seeds", "error", *(f"R² − baseline {n}" for n in range(10))]
    scores = [[Number(row + n / 10, "+.1f", 12.5) for n in range(10)] for row in range(rows)]
    return [header, *([row, 5, f"it failed {row} " * 9, *scores[row]] for row in range(rows))]


def test_a_wide_table_is_divided_and_loses_no_cell():
    table = wide_table(3)
    text = as_latex(table)
    assert text.count(r"\begin{tabular}") > 1
    assert all(text.count(cell.latex()) == 1 for row in table[1:] for cell in row[3:])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_tables_compile_and_fit_the_page_of_an_article():
    body = "".join(map(as_latex, (TABLE, wide_table(3), wide_table(90))))
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    Path("tables.tex").write_text(rf"{opening}{body}\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "tables.tex"]
    log = subprocess.run(command, capture_output=True, check=True).stdout
    assert b"Overfull" not in log
