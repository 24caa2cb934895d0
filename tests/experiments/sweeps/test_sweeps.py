import csv
import io
import json
import multiprocessing
import ntpath
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from interruptions import interrupted_at_every_write

import qcnn_pl as qc
from qcnn_pl.experiments import report, sweep
from qcnn_pl.experiments.sweeps import runner
from qcnn_pl.experiments.sweeps.folder import SweepFolder
from qcnn_pl.experiments.sweeps.sweep_file import read_sweep
from qcnn_pl.experiments.training.runs import Run

RELEASED = Path(__file__).parents[2] / "fixtures/format-1"
GRID = "[set]\ntraining.batch_size = 2\n[grid]\nquantum.sigma = [1.0, 'off']\nseed = [0, 1]"


def sweep_file(text):
    Path("grid.toml").write_text(f'experiment = "tiny.toml"\n{text}')
    return "grid.toml"


def results(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


def once_a_cell_starts(folder, action):
    def watch():
        while not list(Path(folder).glob("cells/*/run.json")):
            time.sleep(0.005)
        action()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    return thread


@pytest.mark.usefixtures("tiny")
def test_finished_cells_are_kept_and_a_failure_stops_no_other(monkeypatch):
    rows = sweep(sweep_file("[grid]\nbackend = ['typo', 'emulator']"), "out", workers=1)
    assert [row["status"] for row in rows] == ["failed", "done"]
    with Path("out/results.csv").open() as file:
        failed, done = csv.DictReader(file)
    assert "No backend" in failed["error"]
    assert float(done["test_accuracy"]) == rows[1]["test_accuracy"]

    ran, run_cell = [], runner.run_cell
    monkeypatch.setattr(
        runner, "run_cell", lambda *cell: ran.append(cell[0].seed) or run_cell(*cell)
    )
    again = sweep(sweep_file("[[grid]]\nseed = 0\n[[grid]]\nseed = [0, 5]"), "out", workers=1)
    assert ran == [5]
    assert [row["test_loss"] == rows[1]["test_loss"] for row in again] == [True, False]


@pytest.mark.usefixtures("tiny")
def test_cells_share_one_classical_baseline():
    text = "[set]\ntraining.mode = 'converted'\n[grid]\nquantum.shots = [1, 100]"
    first, second = sweep(sweep_file(text), "out", workers=1)
    assert first["classical_test_loss"] == second["classical_test_loss"]
    assert len(list(Path("out/classical").iterdir())) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("tiny")
def test_local_processes_that_are_killed_still_give_the_serial_results():
    killed, idle = [], set(multiprocessing.active_children())

    def kill():
        killed.extend(set(multiprocessing.active_children()) - idle)
        for worker in killed:
            os.kill(worker.pid, signal.SIGKILL)

    thread = once_a_cell_starts("out", kill)
    rows = sweep(sweep_file(GRID), "out", workers=2)
    thread.join()
    assert [worker.exitcode for worker in killed] == [-signal.SIGKILL] * 2
    assert results(rows) == results(sweep("grid.toml", "serial", workers=1))


@pytest.mark.slow
@pytest.mark.usefixtures("tiny")
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_results():
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=2, **loopback) as cluster:
        victim = cluster.workers[0].pid
        thread = once_a_cell_starts("out", lambda: os.kill(victim, signal.SIGKILL))
        rows = sweep(sweep_file(GRID), "out", scheduler=cluster.scheduler_address)
        thread.join()
        assert cluster.workers[0].pid != victim
    assert results(rows) == results(sweep("grid.toml", "serial", workers=1))


@pytest.mark.slow
@pytest.mark.usefixtures("tiny")
def test_workers_compute_in_the_default_type_of_the_process_that_sweeps():
    grid = sweep_file("set.training.mode = 'classical'\ngrid.seed = [0, 1]")
    torch.set_default_dtype(torch.float64)
    try:
        assert results(sweep(grid, "two", workers=2)) == results(sweep(grid, "one", workers=1))
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.fixture
def cluster():
    """It has one worker, which is started again whenever it dies. Dask's nanny may give up."""
    import dask
    from distributed import LocalCluster

    workers, is_over = [], threading.Event()

    def keep_a_worker(address):
        options = ["--no-nanny", "--nthreads=2", "--no-dashboard", "--host=127.0.0.1"]
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, *options]
        while not is_over.wait(0.1):
            if not workers or workers[-1].poll() is not None:
                workers.append(subprocess.Popen(command))

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
    ):
        keeper = threading.Thread(target=keep_a_worker, args=[cluster.scheduler_address])
        keeper.start()
        yield cluster
        is_over.set()
        keeper.join()
        workers[-1].kill()
        workers[-1].wait()


@pytest.mark.slow
@pytest.mark.usefixtures("tiny")
def test_a_cell_that_kills_its_dask_worker_fails_alone(cluster):
    def loss(outputs, labels):
        if len(labels) == 7 and torch.is_grad_enabled():
            os._exit(1)
        return torch.nn.functional.cross_entropy(outputs, labels)

    grid = sweep_file("set.training.mode = 'classical'\ngrid.training.batch_size = [7, 2, 3]")
    rows = sweep(grid, "out", loss=loss, scheduler=cluster.scheduler_address)
    assert [row["status"] for row in rows] == ["failed", "done", "done"]
    assert "KilledWorker" in rows[0]["error"]


@pytest.mark.slow
@pytest.mark.usefixtures("tiny")
def test_ctrl_c_stops_the_cell_on_a_dask_worker(cluster):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    grid = sweep_file("set.training = {mode = 'classical', epochs = 100_000}\ngrid.seed = 0")
    once_a_cell_starts("out", partial(os.kill, os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        sweep(grid, "out", scheduler=cluster.scheduler_address)
    signal.signal(signal.SIGINT, handler)
    # A worker trains one cell at a time, so this would wait for the 100,000 epochs.
    grid = sweep_file("set.training.mode = 'classical'\ngrid.seed = 1")
    assert sweep(grid, "next", scheduler=cluster.scheduler_address)[0]["status"] == "done"


@pytest.mark.usefixtures("tiny")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[grid]\nquantum.sigma = [1, -1]", "sigma must be"),
        ("[grid]\nquantum.sigam = [1]", "Did you mean 'sigma'"),
        ("[grid]\nseed = []", "no value for seed"),
        (f"[grid]\nseed = {[*range(200)]}\ntraining.epochs = {[*range(200)]}", "40,000 cells"),
        ("[set]\nlayers.1.sigma = 1\n[grid]\nquantum.sigma = [1, 2]", "the same experiment"),
        ("[gird]", "Did you mean 'grid'"),
        ("grid.layers = [[{type = 'dense', features = 2}, {type = 'pool'}]]", "dense layers last"),
        (
            "grid.layers = [[{type = 'quantum_dense', features = 'classes'}, {type = 'norm'}]]",
            "must be the last",
        ),
        (f"{GRID}\n[choose]\nover = 'quantum.sigma'\nby = 'test_auc'", "validation_auc"),
        (f"{GRID}\n[choose]\nover = 'seed'", "luckiest"),
        (f"{GRID}\n[choose]\nover = 'quantum.sigam'", "Did you mean 'quantum.sigma'"),
        (f"{GRID}\n[choose]\nover = 'quantum.sigma'", "data.validation_fraction"),
    ],
    ids=range(12),
)
def test_a_bad_sweep_is_refused_before_any_cell_runs(text, message):
    with pytest.raises(qc.InputError, match=message):
        sweep(sweep_file(text), "out")
    assert not Path("out").exists()


@pytest.mark.usefixtures("tiny")
def test_a_second_sweep_on_a_folder_in_use_is_refused():
    with SweepFolder(Path("out")).locked(), pytest.raises(qc.InputError, match="Another sweep"):
        sweep(sweep_file("grid.seed = 0"), "out", workers=1)
    assert not Path("out/sweep.json").exists()
    assert sweep("grid.toml", "out", workers=1)[0]["status"] == "done"


def test_a_folder_on_another_windows_drive_keeps_the_files_whole_path(monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("C:/grid.toml", "D:/out"))
    assert SweepFolder(Path("out")).way_to(Path("grid.toml")) == str(Path.cwd() / "grid.toml")


def test_an_experiment_written_in_place_takes_its_paths_from_the_sweeps_folder():
    Path("study").mkdir()
    Path("study/grid.toml").write_text(
        "grid.seed = 0\n[experiment]\ndata.source = 'cats.npz'\n"
        "layers = [{type = 'quantum', channels = 2, kernel_size = 3, backend = 'gaussian'}]"
    )
    _, (cell,) = read_sweep(Path("study/grid.toml"), {})
    assert cell.experiment.data.source == str(Path.cwd() / "study/cats.npz")
    assert cell.experiment.layers[0].backend == "gaussian"


@pytest.mark.usefixtures("tiny")
def test_the_choice_follows_the_validation_scores_of_real_runs():
    # On centred pixels, neither of the two kernels starts out dead.
    text = """
        set = {data.validation_fraction = 0.05, data.mean = 0.3, training.baseline = true}
        grid = {training.learning_rate = [1e-6, 0.03], seed = [0, 1]}
        choose = {over = "training.learning_rate", by = "validation_auc"}
    """
    rows = sweep(sweep_file(text), "out", workers=1)
    assert max(row["validation_auc"] for row in rows[:2]) < rows[2]["validation_auc"]
    assert [row["chosen"] for row in rows] == [False, False, True, True]
    assert [row["chosen_for_twin"] for row in rows] == [False, False, True, True]
    assert SweepFolder(Path("out")).load().rows() == rows


@pytest.mark.slow
@pytest.mark.usefixtures("tiny")
def test_a_sweep_that_is_killed_at_any_write_reports_and_resumes_to_the_same_result():
    text = """
        [set]
        data = {train_limit = 16, test_limit = 10, validation_fraction = 0.02}
        training = {baseline = true, keep_best = true, checkpoint_seconds = 0}
        [grid]
        quantum.sigma = [1.0, 2.0]
        [choose]
        over = "quantum.sigma"
    """
    unbroken = results(sweep(sweep_file(text), "unbroken", workers=1))
    kills = 0
    for name in interrupted_at_every_write(lambda name: sweep("grid.toml", name, workers=1)):
        folder, kills = SweepFolder(Path(name)), kills + 1
        if folder.manifest_file.exists():
            assert len(folder.load().rows()) == 2
        assert results(sweep("grid.toml", name, workers=1)) == unbroken
        assert results(folder.load().rows()) == unbroken
    assert kills > 30


def test_a_released_unfinished_sweep_reports_and_resumes_with_its_finished_cell_kept(monkeypatch):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)
    assert "1 of 2 cells" in report("unfinished-sweep").read_text("utf-8")
    ran, run_cell = [], runner.run_cell
    monkeypatch.setattr(runner, "run_cell", lambda *cell: ran.append(cell[2]) or run_cell(*cell))
    kept, resumed = sweep("unfinished-sweep.toml", "unfinished-sweep", workers=1)
    assert ran == [resumed["cell"]] == ["202fecd702b2"]
    assert (kept["test_loss"], kept["majority_accuracy"]) == (2.3530032634735107, 3 / 20)
    assert (resumed["status"], resumed["steps"]) == ("done", 6)
    assert "2 of 2 cells" in report("unfinished-sweep").read_text("utf-8")


@pytest.mark.usefixtures("tiny")
def test_finished_cells_are_not_reused_when_their_validation_data_have_changed():
    rng = np.random.default_rng(0)
    arrays = {}
    for part in ("train", "val", "test"):
        arrays |= {f"{part}_images": rng.random((4, 5, 5)), f"{part}_labels": [0, 1, 0, 1]}
    np.savez("data.npz", **arrays)
    sweep(sweep_file("grid.data.source = 'data.npz'"), "out", workers=1)
    np.savez("data.npz", **arrays | {"val_labels": [1, 1, 0, 0]})
    with pytest.raises(qc.InputError, match=r"validation data of .* have changed"):
        sweep("grid.toml", "out", workers=1)


@pytest.mark.usefixtures("tiny")
def test_no_cell_runs_until_the_user_agrees_to_the_total_for_a_paid_device(monkeypatch, capsys):
    Path("paid.toml").write_text('device = "qcnn.qubit"\npaid = true')
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    quoted = []
    for seeds in ([0], [0, 1]):
        grid = f"grid = {{backend = ['emulator', 'paid.toml'], seed = {seeds}}}"
        with pytest.raises(qc.QcnnError, match="Nothing was sent"):
            sweep(sweep_file(grid), "out", workers=1)
        quoted.append(
            int(re.search(r"([\d,]+) shots", capsys.readouterr().err)[1].replace(",", ""))
        )
    assert quoted[1] == pytest.approx(2 * quoted[0], rel=0.05)
    assert not Path("out/cells").exists()


@pytest.mark.parametrize(
    ("source", "key"),
    [
        ("circuits-mnist", "754dac1d3811"),
        ("digits", "2631f01d2ce0"),
        ("processor-digits", "dc88321fa2b5"),
        ("a module", "44980da79f62"),
    ],
)
def test_the_cells_of_a_released_sweep_keep_the_keys_that_release_0_3_gave_them(source, key):
    """Presets, defaults and the repr of a layer have all changed since."""
    overrides = {}
    if source == "a module":
        layers = qc.QuantumConv2d(1, 2, 3, 2, shots=10), qc.QuantumLinear(3, 2, signed=True)
        source, overrides = "digits", {"model": torch.nn.Sequential(*layers)}
    Path("grid.toml").write_text(f"experiment = '{source}'\ngrid.seed = 0")
    (earlier,), (today,) = (
        read_sweep(Path("grid.toml"), overrides, old)[1] for old in (True, False)
    )
    assert earlier.experiment.key("data") == key
    assert not overrides or today.experiment.key("data") != key


def test_new_cells_of_a_released_sweep_get_the_defaults_of_its_old_ones():
    shutil.copytree(RELEASED.with_name("release-0.3") / "sweep", "old")
    shutil.copy(RELEASED.with_name("release-0.3") / "experiment.toml", "tiny.toml")
    stored = {path.stem for path in Path("old/results").iterdir()}

    def settings(folder, text):
        rows = sweep(sweep_file(text), folder, workers=1)
        runs = {row["cell"]: Run(Path(folder, "cells", row["cell"])) for row in rows}
        return {key: run.experiment().quantum_layers()[0][1] for key, run in runs.items()}

    found = settings("old", "grid.seed = [0, 1, 2]")
    assert stored < found.keys()
    assert {(each.sigma, each.delta, each.sign_rule) for each in found.values()} == {
        (0.5, 0.1, "paper")
    }
    found = settings("old", "grid = {seed = 0, quantum.sign_rule = ['paper', 'symmetric']}")
    assert [key in stored for key in found] == [True, False]
    (today,) = settings("new", "grid.seed = 0").values()
    assert (today.sigma, today.sign_rule) == (8, "symmetric")


@pytest.mark.parametrize(
    ("of_manifest", "of_row"),
    [
        ({"axes": 5}, {}),
        ({"axes": ["quantum.sigma"]}, {}),
        ({"rows": None}, {}),
        ({"rows": ["cell"]}, {}),
        ({"rows": [{"seed": 0}]}, {}),
        ({"name": 5}, {}),
        ({"choose": {"by": "luck"}}, {}),
        ({}, {"cell": ["a"]}),
        ({}, {"setting": "first"}),
        ({}, {"seed": [0]}),
    ],
)
def test_a_damaged_list_of_cells_is_refused_by_name(of_manifest, of_row):
    manifest = Path(shutil.copytree(RELEASED / "sweep", "out"), "sweep.json")
    saved = json.loads(manifest.read_text())
    saved["rows"][0] |= of_row
    manifest.write_text(json.dumps(saved | of_manifest))
    with pytest.raises(qc.InputError, match=r"sweep\.json"):
        report("out")
