"""What a release stored must keep opening. Never regenerate these fixtures; add new ones."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import qcnn_pl as qc
from qcnn_pl.experiments import evaluate, load_model, report, sweep, train
from qcnn_pl.experiments.sweeps import runner
from qcnn_pl.experiments.training.runs import Run
from qcnn_pl.formats.storage import read_tensors
from qcnn_pl.subroutines.settings import EFFECTS_OFF

FIXTURES = Path(__file__).parents[1] / "fixtures"
# Format 2 changed the run folder alone, so its fixture holds only runs.
in_every_format = pytest.mark.parametrize("stored", ["format-1", "format-2"], indirect=True)
# These also hold a sweep. Release 0.2 wrote format 2, with its residual and dense layers.
with_sweeps = pytest.mark.parametrize("stored", ["format-1", "release-0.2"], indirect=True)
with_finished_runs = pytest.mark.parametrize(
    "stored", ["format-1", "format-2", "release-0.2"], indirect=True
)


@pytest.fixture(autouse=True)
def stored(request):
    shutil.copytree(FIXTURES / getattr(request, "param", "format-1"), ".", dirs_exist_ok=True)


def test_a_profile_opens():
    profile = qc.load_backend("profile.toml").runner.profile
    assert (profile.device, profile.noise.readout, profile.max_shots_per_call) == (
        "default.mixed",
        0.02,
        None,
    )


@with_finished_runs
def test_a_run_opens_with_its_weights():
    exact = evaluate("run", {f"layers.*.{name}": None for name in EFFECTS_OFF})
    assert exact["test_loss"] == pytest.approx(
        json.loads(Path("expected.json").read_text())["exact_loss"], rel=1e-5
    )
    assert "stored" in report("run").read_text(encoding="utf-8")


@with_finished_runs
def test_a_checkpoint_continues():
    before, weights = json.loads(Path("run/summary.json").read_text()), load_model("run")[0].weight
    after = train("experiment.toml", "run", {"training.epochs": 2}, resume=True)
    assert after["steps"] == 2 * before["steps"]
    assert after["shots"] > before["shots"]
    assert not torch.equal(weights, load_model("run")[0].weight)
    assert 0 < after["test_auc"] < 1


@with_sweeps
def test_a_sweeps_cells_are_still_recognised(monkeypatch):
    stored = Path("sweep/results.csv").read_text()
    monkeypatch.setattr(runner, "run_cell", lambda *_: pytest.fail("a finished cell was run again"))
    assert [row["status"] for row in sweep("sweep.toml", "sweep", workers=1)] == ["done"] * 2
    rewritten = Path("sweep/results.csv").read_text().splitlines()
    assert all(map(str.startswith, rewritten, stored.splitlines()))
    assert "2 of 2 cells" in report("sweep").read_text(encoding="utf-8")


@in_every_format
def test_an_unfinished_run_continues():
    summary = train(out="unfinished-run", resume=True)
    assert summary["steps"] == 6
    assert evaluate("unfinished-run")["test_loss"] == summary["test_loss"]


def test_an_unfinished_sweep_continues_under_the_same_keys():
    keys = sorted(path.name for path in Path("unfinished-sweep/cells").iterdir())
    twins = sorted(Path("unfinished-sweep/classical").iterdir())
    assert report("unfinished-sweep").exists()
    rows = sweep("unfinished-sweep.toml", "unfinished-sweep", workers=1)
    assert sorted(row["cell"] for row in rows) == keys
    assert [(row["status"], row["steps"]) for row in rows] == [("done", 2), ("done", 6)]
    assert sorted(Path("unfinished-sweep/classical").iterdir()) == twins


@pytest.mark.parametrize("stored", ["format-2"], indirect=True)
def test_an_unfinished_run_remembers_its_validations_and_its_best_weights():
    tensors, saved = read_tensors(Path("unfinished-run/checkpoint.safetensors"))
    best = {name.removeprefix("best/") for name in tensors if name.startswith("best/")}
    assert best == Run("unfinished-run").weights().keys()
    summary = train(out="unfinished-run", resume=True)
    assert summary["validation"][:1] == saved["validation"]


def test_a_run_that_was_killed_before_its_manifest_was_written_starts():
    Path("killed").mkdir()
    shutil.copy("run/experiment.toml", "killed")
    assert train(out="killed", resume=True)["steps"] == 2
