"""Whatever is swept can be read back from every table and figure."""

import csv
from itertools import product
from pathlib import Path

import pytest

from qcnn_pl.experiments import report, sweep
from qcnn_pl.experiments.plots import runs as plots
from qcnn_pl.experiments.reports import contents, page
from qcnn_pl.experiments.sweeps.folder import SweepFolder
from qcnn_pl.experiments.sweeps.results import Results, cells_at
from qcnn_pl.experiments.sweeps.sweep_file import Choose

OUTCOME = {
    **dict.fromkeys(["test_accuracy", "validation_accuracy", "classical_test_accuracy"], 0.5),
    **dict.fromkeys(["test_loss", "majority_accuracy", "classical_validation_accuracy"], 0.25),
    "backend": "emulator",
    "emulated": True,
    "shots": 1000,
    "steps": 7,
    "stopped_by_budget": True,
}


def finished(axis, values):
    places = {
        f"{value} {seed}": {"backend": "emulator", "seed": seed, axis: value}
        for value, seed in product(values, (0, 1))
    }
    cells = cells_at(places)
    for cell in cells:
        cell.outcome = OUTCOME
    return Results(name="", axes=list(cells[0].place), cells=cells, choose=Choose(over=["none"]))


@pytest.mark.parametrize(
    ("axis", "values"),
    [
        ("quantum.shots", [3, 10, 30]),
        ("training.steps", [3, 10]),
        ("training.baseline", ["yes", "no"]),
        ("training.loss", ["mine", "yours"]),
        ("backend", ["first.toml", "second.toml"]),
        ("data.source", ["/cats/train.npz", "/dogs/train.npz"]),
    ],
)
def test_no_column_hides_the_swept_values(axis, values):
    results = finished(axis, values)
    for rows in (
        contents.score_rows(results, "accuracy", "loss"),
        contents.chosen_rows(results, "accuracy"),
        contents.unfinished_rows(results),
    ):
        columns = [list(dict.fromkeys(str(row.get(name)) for row in rows)) for name in rows[0]]
        assert list(map(str, values)) in columns
        assert ["7"] in columns or rows[0]["shots"].value == 1000


def test_a_stored_sweep_keeps_apart_two_profiles_of_one_device():
    results, folder = finished("backend", ["first.toml", "second.toml"]), SweepFolder(Path("out"))
    for cell in results.cells:
        folder.save_result(cell.key, cell.outcome)
    folder.save(results, Path("grid.toml"))
    assert len(folder.load().choices()) == 2
    assert folder.load().rows() == results.rows()


def test_the_key_of_the_cost_plot_names_each_point_and_the_baseline():
    results = finished("quantum.shots", list(range(1, 13)))
    figure = plots.score_against_cost(contents.panels(results, only_chosen=False))
    (key,) = figure.subfigs[0].legends
    labels = [text.get_text() for text in key.get_texts()]
    assert labels[:12] == [f"{n}: shots={n} (cut short)" for n in range(1, 13)]
    assert labels[12:] == ["classical baseline", "guessing the commonest class"]
    assert len({(each.get_color(), each.get_marker()) for each in key.legend_handles[:12]}) == 12


@pytest.mark.usefixtures("tiny")
def test_every_control_stands_in_a_sweeps_rows_tables_and_figure(monkeypatch):
    controls = ["frozen", "dead", "random", "linear"]
    text = f"""
        experiment = "tiny.toml"
        set = {{training = {{steps = 1, controls = {controls}}}, data.validation_fraction = 0.02}}
        grid = {{quantum.shots = [10], seed = [0, 1]}}
        choose.over = "quantum.shots"
    """
    Path("grid.toml").write_text(text)
    rows, drawn = sweep("grid.toml", "out", workers=1), []
    monkeypatch.setattr(page, "rendered", lambda figure, _: drawn.append(figure) or b"")
    html = report("out").read_text("utf-8")
    (results,), chosen = (
        list(csv.DictReader(Path(f"out/report/{name}.csv").read_text("utf-8").splitlines()))
        for name in ("results", "chosen-settings")
    )
    key = [text.get_text() for text in drawn[0].subfigs[0].legends[0].get_texts()]
    for name, row in zip(controls, chosen[1:], strict=True):
        mean = 50 * sum(each[f"{name}_test_accuracy"] for each in rows)
        assert row["network"].startswith(name)
        assert float(row["accuracy (%)"]) == float(results[row["network"]]) == pytest.approx(mean)
        assert row["network"] in key
        assert f"The {name} control" in html


@pytest.mark.usefixtures("tiny")
def test_an_experiment_has_one_name_and_a_new_report_leaves_no_stale_table(monkeypatch):
    monkeypatch.setattr(page, "rendered", lambda *_: b"")
    grids = "[[grid]]\nquantum.shots = 3\n[[grid]]\nquantum.shots = 10\nexperiment = 'tiny.toml'\n"
    Path("grid.toml").write_text(f"experiment = 'tiny.toml'\n{grids}[[grid]]\nbackend = 'typo'")
    assert {row["experiment"] for row in sweep("grid.toml", "out", workers=1)} == {"tiny.toml"}
    assert report("out").with_name("unfinished-cells.csv").exists()

    Path("grid.toml").write_text(f"experiment = 'tiny.toml'\n{grids}")
    rows = sweep("grid.toml", "out", workers=1)
    assert not report("out").with_name("unfinished-cells.csv").exists()
    table = list(csv.DictReader(Path("out/report/results.csv").read_text("utf-8").splitlines()))
    assert [row["quantum.shots"] for row in table] == ["3", "10"]
    assert [float(row["shots"]) for row in table] == [row["shots"] for row in rows]
