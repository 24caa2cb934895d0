"""However a run is stopped, it resumes to the result of one that never was."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from interruptions import Killed, interrupted_at_every_write, killed_at_write
from safetensors.torch import load

import qcnn_pl as qc
from qcnn_pl.experiments import evaluate, report, train
from qcnn_pl.experiments.training.loop import Loop
from qcnn_pl.experiments.training.runs import Run, claim_new_folder
from qcnn_pl.formats.storage import read_tensors

EVERYTHING = {
    "training.baseline": True,
    "training.keep_best": True,
    "training.checkpoint_seconds": 0,
    "training.validate_every": 2,
}


def result(folder):
    """All that a run leaves, but for its timings."""
    run = Run(folder)
    assert run.is_finished
    weights = {name: t.tolist() for name, t in read_tensors(run.weights_file)[0].items()}
    return run.summary() | {"seconds": None}, weights, run.losses(), run.ledger_file.read_text()


def stored_results(folder):
    """The files as any program reads them."""
    read = {path.name: path.read_bytes() for path in Path(folder).glob("[wlsm]*.*")}
    summary = json.loads(read["summary.json"]) | {"seconds": None}
    weights = {name: t.tolist() for name, t in load(read["weights.safetensors"]).items()}
    return summary, weights, read["ledger.json"], read["metrics.csv"].count(b"\n")


def stop_at_step(patch, step, error):
    """Raise after the step has taken its shots. A baseline is trained first, and so is stopped."""
    find_gradient = Loop._find_gradient

    def failing(self):
        loss = find_gradient(self)
        if self.done == step:
            raise error
        return loss

    patch.setattr(Loop, "_find_gradient", failing)


@pytest.mark.slow
def test_a_run_killed_at_any_write_resumes_to_the_same_result(small):
    overrides = EVERYTHING | {"training.steps": 3}
    train(small, "whole", overrides)
    for folder in interrupted_at_every_write(lambda name: train(small, name, overrides)):
        if Run(folder).exists:
            train(out=folder, resume=True)
        else:
            train(small, folder, overrides)
        assert result(folder) == result("whole"), folder
        assert result(f"{folder}/classical") == result("whole/classical"), folder


@pytest.mark.slow
def test_an_extension_killed_at_any_write_mixes_no_results_and_resumes_to_the_same(small):
    longer = {"training.steps": 3}
    train(small, "short", EVERYTHING | {"training.steps": 1})
    train(small, "whole", EVERYTHING | longer)
    for folder in interrupted_at_every_write(
        lambda name: train(None, name, longer, resume=True),
        prepare=lambda name: shutil.copytree("short", name),
    ):
        if Run(folder).summary_file.exists():
            assert stored_results(folder) in map(stored_results, ("short", "whole")), folder
        train(None, folder, longer, resume=True)
        assert result(folder) == result("whole"), folder


@pytest.mark.parametrize("removals", [1, 6, 11, 14])
def test_a_kill_while_a_run_is_overwritten_leaves_one_that_resumes(small, removals):
    train(small, "whole", EVERYTHING)
    shutil.copytree("whole", "run")
    with killed_at_write(removals), pytest.raises(Killed):
        train(small, "run", EVERYTHING, overwrite=True)
    train(out="run", resume=True)
    assert result("run") == result("whole")


def test_an_extension_that_is_given_up_still_reports_and_takes_a_shorter_one(small, monkeypatch):
    before = train(small, "run", EVERYTHING)
    with monkeypatch.context() as patch:
        stop_at_step(patch, 9, KeyboardInterrupt)
        with pytest.raises(KeyboardInterrupt):
            train(None, "run", {"training.epochs": 500}, resume=True)
    assert report("run").exists()
    assert evaluate("run")["test_loss"] == before["test_loss"]
    train(None, "run", {"training.epochs": 3}, resume=True)
    train(small, "whole", EVERYTHING | {"training.epochs": 3})
    assert result("run") == result("whole")


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt])
def test_a_failed_job_loses_no_finished_step(small, monkeypatch, error):
    rarely = {"training.checkpoint_seconds": 1e6}
    with monkeypatch.context() as patch:
        stop_at_step(patch, 3, error)
        with pytest.raises(error):
            train(small, "run", rarely)
    assert len(read_tensors(Run("run").checkpoint_file)[1]["history"]) == 3
    resumed, whole = train(out="run", resume=True), train(small, "whole", rarely)
    assert result("run")[1:3] == result("whole")[1:3]
    # The shots of a job that failed were paid for.
    assert (resumed["shots"] > whole["shots"]) == (error is ConnectionError)


def test_a_users_own_experiment_file_is_not_taken_for_a_killed_run(small):
    shutil.copy(small, "experiment.toml")
    with pytest.raises(qc.InputError, match="files that a run would replace"):
        train("experiment.toml", ".", resume=True)


def test_runs_that_start_together_get_folders_of_their_own():
    with ThreadPoolExecutor(8) as threads:
        folders = set(threads.map(claim_new_folder, ["same"] * 8))
    assert len(folders) == len(list(Path("runs").iterdir())) == 8


def test_a_broken_link_in_the_place_of_the_runs_folder_is_named(small):
    Path("runs").symlink_to("unmounted")
    with pytest.raises(qc.InputError, match=r"Cannot make runs.*--out"):
        train(small)
