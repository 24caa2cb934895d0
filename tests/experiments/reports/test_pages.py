import csv
import io
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image
from sklearn.metrics import r2_score
from torch import nn

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments import predict, report, sweep, train
from qcnn_pl.experiments.plots import runs as plots
from qcnn_pl.experiments.plots import style
from qcnn_pl.experiments.reports import contents, page
from qcnn_pl.experiments.reports.contents import cost_cells
from qcnn_pl.experiments.scores import Runs
from qcnn_pl.experiments.sweeps.folder import SweepFolder

NAMES = ["<script>", "=1+1", "$\\frac$"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_runs_report_is_self_contained_and_names_stay_text(tiny):
    np.savez("data.npz", x=np.random.default_rng(0).random((30, 5, 5)), y=NAMES * 10)
    train(
        tiny,
        "run",
        {"name": "<script>alert(1)", "data.source": "data.npz", "training.baseline": True},
    )
    written = Page(report("run"))
    assert "script" not in written.tags
    assert all(
        name in written.text for name in [*NAMES, "<script>alert(1)", "emulation", "baseline"]
    )
    assert [link[:15] for link in written.links] == ["data:image/png;"] * 5
    assert len([*Path("run/report").glob("*.png"), *Path("run/report").glob("*.pdf")]) == 10

    Image.new("L", (5, 5)).save("@image.png")
    (row,) = csv.DictReader(io.StringIO(csv_text(predict("run", "@image.png"))))
    assert row["file"] == "'@image.png"


@pytest.mark.usefixtures("tiny")
def test_a_sweeps_report_and_csv_keep_names_as_text():
    grid = "[grid]\nname = ['<script>']\nseed = [0, 1]\nbackend = ['emulator', '<b>']"
    Path("grid.toml").write_text(f"name = '=1+1'\nexperiment = 'tiny.toml'\n{grid}")
    rows = sweep("grid.toml", "out", workers=1)
    with Path("out/results.csv").open() as file:
        assert {row["sweep"] for row in csv.DictReader(file)} == {"'=1+1"}
    written = Page(report("out"))
    assert not {"script", "b"} & written.tags
    accuracies = [100 * row["test_accuracy"] for row in rows if row["status"] == "done"]
    assert (
        f"{np.mean(accuracies):.1f} ± {12.706 * np.std(accuracies, ddof=1) / 2**0.5:.1f}"
        in written.text
    )
    assert "2 of 4 cells" in written.text


@pytest.mark.usefixtures("tiny")
def test_cells_that_a_budget_stopped_are_marked_wherever_they_appear(capsys):
    # The test alone may take 40 × 72 × (185 + 2) = 538,560 shots, and a step takes about as many.
    grid = "set.quantum = {epsilon = 0.1, sigma = 0.5, delta = 0.1}\n"
    grid += "[grid]\ntraining.max_shots = [600_000, 2_000_000, 'off']"
    Path("grid.toml").write_text(f"experiment = 'tiny.toml'\n{grid}")
    rows = sweep("grid.toml", "out", workers=1, progress=True)
    assert [row["mark"] for row in rows] == ["untrained", "cut short", ""]
    assert 0 == rows[0]["steps"] < rows[1]["steps"] < rows[2]["steps"]
    _, untrained, cut_short, whole, tally = capsys.readouterr().err.splitlines()
    assert ("UNTRAINED" in untrained, "CUT SHORT" in cut_short) == (True, True)
    assert "budget" not in whole
    assert "majority" in whole
    assert tally.startswith("1 of 3 cells are finished")

    pages = report("out").parent
    for name in ("../results.csv", "results.csv", "results.tex", "auc.csv", "index.html"):
        text = (pages / name).read_text("utf-8")
        assert all(word in text for word in ("untrained", "cut short", "shots", "qubit")), name
    panels = contents.panels(SweepFolder(Path("out")).load(), only_chosen=False)
    for figure in (
        plots.scores(panels, "accuracy"),
        plots.roc_curves(panels),
        plots.training_curves(panels),
        plots.score_against_cost(panels),
    ):
        assert any("cut short" in text.get_text() for text in figure.findobj(Text))


def test_gates_that_were_not_counted_are_not_shown_as_none_spent():
    assert cost_cells(Runs({0: {"shots": 5}}))["two-qubit gates"] == "not counted"
    assert str(cost_cells(Runs({0: {"shots": 0, "two_qubit_gates": 0}}))["two-qubit gates"]) == "0"


def table_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_controls_and_processor_seconds_stand_in_a_runs_result(tiny, monkeypatch):
    summary = train(tiny, "run", {"training.controls": ["frozen"]})
    stored = json.loads(Path("run/summary.json").read_text("utf-8"))
    Path("run/summary.json").write_text(json.dumps(stored | {"processor_seconds": 12.5}))
    monkeypatch.setattr(page, "rendered", lambda *_: b"")
    own, frozen, guess = table_of(report("run").with_name("result.csv"))
    assert (own["processor seconds"], frozen["network"]) == ("12.5", "frozen control (emulation)")
    assert float(frozen["accuracy (%)"]) == 100 * summary["controls"]["frozen"]["test_accuracy"]
    ends = (summary["controls"]["frozen"][f"test_accuracy_{end}"] for end in ("low", "high"))
    assert frozen["95% interval"] == "{:.1%} to {:.1%}".format(*ends)
    assert float(guess["accuracy (%)"]) == 100 * summary["majority_accuracy"]


@pytest.mark.usefixtures("tiny")
def test_a_regression_is_swept_chosen_and_reported_by_its_fit(monkeypatch):
    pixels = np.random.default_rng(0).random((40, 5, 5))
    np.savez("data.npz", x=pixels, y=100 * pixels.mean(axis=(1, 2)))
    text = """
        experiment = "tiny.toml"
        set.data = {source = "data.npz", validation_fraction = 0.2}
        set.training = {task = "regression", baseline = true}
        grid.quantum.shots = [1, 1000]
        [choose]
        over = "quantum.shots"
    """
    Path("grid.toml").write_text(text)
    with pytest.raises(qc.InputError, match=r'Set choose\.by = "validation_r2"'):
        sweep("grid.toml", "out", workers=1)
    Path("grid.toml").write_text(text + 'by = "validation_r2"')
    rows = sweep("grid.toml", "out", workers=1)
    assert max(rows, key=lambda row: row["validation_r2"])["chosen"]

    drawn = []
    monkeypatch.setattr(page, "rendered", lambda figure, _: drawn.append(figure) or b"")
    for name, heading in (("r2", "R²"), ("rmse", "RMSE")):
        table = table_of(report("out").with_name("results.csv" if name == "r2" else "rmse.csv"))
        assert [float(row[heading]) for row in table] == [row[f"test_{name}"] for row in rows]
    cell = Path("out/cells", rows[0]["cell"])
    assert float(table_of(report(cell).with_name("result.csv"))[0]["R²"]) == rows[0]["test_r2"]
    (fit,) = [axis for axis in drawn[-1].axes if axis.get_xlabel() == "true target"]
    truth, predictions = fit.lines[0].get_data()
    assert r2_score(truth, predictions) == pytest.approx(rows[0]["test_r2"], abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"coherent": True, "eta": 0.3, "cap": 1.0},
        {"estimator": "image", "shots": 5, "product": "estimator"},
    ],
    ids=["coherent", "image"],
)
def test_a_run_in_superposition_has_its_picture_and_every_figure(tiny, options, monkeypatch):
    small = {"training.steps": 2, "training.batch_size": 4, "data.test_limit": 8}
    drawn = []
    for module in (page, style):
        monkeypatch.setattr(module, "rendered", lambda figure, *_: drawn.append(figure) or b"")
    train(tiny, "run", {"quantum": options} | small)
    assert sum(len(axis.images) for axis in drawn[0].axes) == 4 * 3
    scan = table_of(report("run").with_name("accuracy-against-shots.csv"))
    gates = [float(row["two-qubit gates"]) for row in scan]
    assert 0 < gates[0] < gates[-1]
    titles = [axis.get_title() for figure in drawn for axis in figure.axes]
    assert {"Exact", "Estimated", "Sampled"} <= {title.split(",")[0] for title in titles}


class Residual(nn.Module):
    """A signed convolution on a skip connection, and a quantum dense layer, both on a device."""

    def __init__(self, kind, features):
        super().__init__()
        self.branch = nn.Sequential(
            kind(1, 1, 3, padding=1, signed=True, estimator="matrix", shots=4)
        )
        self.dense = qc.QuantumLinear(features, 2, signed=True, estimator="amplitude")

    def forward(self, inputs):
        return self.dense((inputs + self.branch(inputs)).flatten(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape"), [(qc.QuantumConv1d, [1, 8]), (qc.QuantumConv3d, [1, 2, 2, 2])]
)
def test_a_users_module_on_series_or_volumes_is_reported_with_no_shot_on_a_device(kind, shape):
    np.savez("data.npz", x=np.random.default_rng(0).random((20, 8)), y=[0, 1] * 10)
    keys = {"data.source": "data.npz", "data.shape": shape, "training.steps": 1}
    train(None, "run", keys | {"backend": "emulator"}, model=Residual(kind, 8))
    assert Image.open("run/training.png").width > 0
    assert "pass it again as model=" in Page(report("run")).text
    with qc.track() as ledger:
        text = Page(report("run", model=Residual(kind, 8))).text
    assert {account.emulated for account in ledger.entries} == {True}
    assert all(words in text for words in ("branch.0", "dense", "Accuracy against shots"))


def test_the_scan_of_epsilon_needs_no_loss_and_is_not_held_to_the_runs_test_shots(
    tiny, monkeypatch
):
    monkeypatch.setattr(page, "rendered", lambda *_: b"")
    train(tiny, "run", {"training.steps": 1, "training.test_shots": 7}, loss=nn.CrossEntropyLoss())
    scan = table_of(report("run").with_name("accuracy-against-shots.csv"))
    assert float(scan[-1]["shots"]) > 100 * float(scan[0]["shots"])
