import io
import json
import re
import sys
from pathlib import Path

import pytest
from PIL import Image

from qcnn_pl import __version__
from qcnn_pl.cli import main


@pytest.fixture
def command(monkeypatch, capsys):
    """Run a command line. Gives its exit code or error, its output, and its messages."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["qcnn-pl", *line.split()])
        with pytest.raises(SystemExit) as exit_info:
            main()
        return exit_info.value.code, *capsys.readouterr()

    return run


def test_train_then_evaluate_predict_report_and_cost(command, tiny):
    code, out, messages = command(
        f"train {tiny} --out run --epochs 1 --shots 50 --set training.baseline=true"
        + ' --set training.controls=["linear"]'
    )
    assert code == 0
    assert "on emulator (emulation)" in out
    assert "trained classically" in out
    assert Image.open("run/training.png").width > 1000
    assert re.search(r"linear control \(classical\): [\d.]+% \(95% interval [\d.]+% to", out)
    assert all(word in messages for word in ("Expected time", "loss", "shots", "left"))
    expected = int(messages.split(" circuits and ")[1].split()[0].replace(",", ""))
    assert expected == pytest.approx(
        json.loads(Path("run/summary.json").read_text())["shots"], rel=0.1
    )

    result = json.loads(
        command("evaluate run --backend qcnn.qubit --epsilon .2 --sigma off --json")[1]
    )
    assert result["shots"] == 47 * result["circuits"]
    Image.new("L", (8, 8), 99).save("grey.png")
    assert command("predict run grey.png")[1].startswith(
        "file,label,probability,backend\ngrey.png,"
    )
    assert "index.html" in command("report run")[1]
    assert "no advantage" in command("cost run --plot crossover.png")[1]
    assert Image.open("crossover.png").format == "PNG"
    assert json.loads(command("cost digits --json")[1])["layers"][0]["dimension"] == 9


def test_a_sweep_with_a_failed_cell_fails(command, tiny):
    Path("grid.toml").write_text(f"experiment = '{tiny}'\n[grid]\nbackend = ['gaussian', 'typo']")
    assert "1 of 2 cells failed" in command("sweep grid.toml --workers 1")[0]
    assert Path("runs/grid/results.csv").exists()


def test_devices_are_listed_and_checked(command):
    rows = {line.split()[0]: line for line in command("devices list")[1].splitlines() if line}
    assert "installed" in rows["qcnn.qubit"]
    assert "installed" in rows["cirq.simulator"] or "pennylane-cirq" in rows["cirq.simulator"]
    assert command("devices check qcnn.qubit")[0] == 0
    Path("unseeded.toml").write_text('device = "qcnn.qubit"\nseeding = "numpy"')
    code, out, _ = command("devices check unseeded.toml")
    assert "does not conform" in code
    assert "FAILED seeding" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --backend defualt.qubit", "Did you mean 'default.qubit'"),
        ("train --set quantum.sigma", "KEY=VALUE"),
        ("train --epochs 0", "training.epochs"),
        ("train --epsilon 0.1 --shots 5", "not both"),
        ("train --shots 1.5", "shots must be"),
        ("plan digits --max-shots 1.5", "training.max_shots"),
        ("devices imitate emulator --shots 1.5", "whole number"),
        ("train --set format=9", "format"),
        ("train --set training.device=meta", "training.device"),
        ("evaluate nowhere", "not a run folder"),
        ("report nowhere", "neither a run nor a sweep"),
        ("sweep absent.toml", "Cannot read"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(command, line, message):
    assert message in command(line)[0]
    assert not list(Path().iterdir())


def test_version(command):
    assert command("--version")[:2] == (0, f"{__version__}\n")


def test_a_budget_may_be_written_as_a_power_of_ten_and_points_to_the_planner(command, tiny):
    code, out, _ = command(f"train {tiny} --out run --max-shots 1.5e6 --epsilon 0.1")
    assert code == 0
    assert "qcnn-pl plan" in out
    summary = json.loads(Path("run/summary.json").read_text())
    assert f"commonest class: {summary['majority_accuracy']:.1%}" in out
    assert f"AUC {summary['test_auc']:.3f}" in out
    assert "over 3 draws of the shots" in command("evaluate run --repeats 3")[1]
    for wrong in ("1.5", "nan", "many", "1e999999999"):
        assert "training.max_shots: must be" in command(f"train --max-shots {wrong}")[0]


def test_output_that_windows_sends_to_a_file_keeps_its_symbols(command, monkeypatch):
    file = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", file)
    assert command("train --help")[0] == 0
    assert "ε on every layer" in file.buffer.getvalue().decode()


def test_physical_costs_are_printed_and_stand_in_the_json(command, tiny):
    line = f"cost {tiny} --physical --set training.batch_size=2"
    total = json.loads(command(f"{line} --json")[1])["physical"]["total"]["gates"]
    assert total["seconds"] > 1000 * total["classical_seconds"]
    assert f"{total['physical_qubits']:,}" in command(line)[1]
