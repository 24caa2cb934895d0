import errno
import json
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import qcnn_pl as qc
from qcnn_pl.experiments import evaluate, load_data, load_model, predict, train
from qcnn_pl.experiments.training.runs import Run
from qcnn_pl.formats.storage import read_tensors

EVERY_STEP = {"training.checkpoint_seconds": 0}
pytestmark = pytest.mark.usefixtures("no_picture")


def same_weights(first, second):
    return all(map(torch.equal, load_model(first).parameters(), load_model(second).parameters()))


def steps_saved(folder):
    path = Path(folder, "checkpoint.safetensors")
    return len(read_tensors(path)[1]["history"]) if path.exists() else 0


def test_a_run_leaves_its_results_and_evaluation_repeats_them(tiny):
    state = torch.get_rng_state()
    result = train(tiny, "run", {"backend": "default.qubit", "training.baseline": True})
    assert torch.equal(state, torch.get_rng_state())
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary | {"folder": "run"} == result
    assert (summary["backend"], summary["emulated"], summary["steps"]) == (
        "default.qubit",
        False,
        6,
    )
    assert summary["shots"] == sum(
        e["shots"] for e in json.loads(Path("run/ledger.json").read_text())["entries"]
    )
    assert summary["classical_test_accuracy"] == evaluate("run/classical")["test_accuracy"]

    assert evaluate("run")["test_loss"] == summary["test_loss"]
    other = evaluate("run", {"backend": "emulator", "layers.*.shots": 1})
    assert other["emulated"]
    assert other["shots"] < evaluate("run")["shots"] / 20


def test_a_converted_run_keeps_the_classical_weights(tiny):
    summary = train(tiny, "run", {"training.mode": "converted"})
    assert same_weights("run", "run/classical")
    assert summary["shots"] > summary["steps"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_to_the_same_weights_bit_for_bit(tiny, stop):
    settings = {"training.batch_size": 1, "training.schedule": "cosine", "backend": "qcnn.qubit"}
    flags = [f"--set={key}={value}" for key, value in (settings | EVERY_STEP).items()]
    process = subprocess.Popen(
        [sys.executable, "-m", "qcnn_pl", "train", tiny, "--out", "broken", *flags],
        # A test runner in the background would pass on its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while process.poll() is None and not Path("broken/checkpoint.safetensors").exists():
        time.sleep(0.01)
    process.send_signal(stop)
    assert process.wait() != 0
    assert 0 < steps_saved("broken") < 192

    resumed, unbroken = train(out="broken", resume=True), train(tiny, "whole", settings)
    assert same_weights("broken", "whole")
    assert (resumed["shots"], resumed["test_loss"]) == (unbroken["shots"], unbroken["test_loss"])


def test_a_full_disk_leaves_the_last_checkpoint_whole(tiny, monkeypatch):
    def fsync(_):
        if steps_saved("run") == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(qc.QcnnError, match="No space left"):
            train(tiny, "run", EVERY_STEP)
    assert steps_saved("run") == 2
    assert not list(Path("run").glob("*.partial"))
    train(tiny, "run", resume=True)
    train(tiny, "whole")
    assert same_weights("run", "whole")


def test_a_budget_stops_the_run_and_a_larger_one_continues_it(tiny):
    given = {"quantum.epsilon": 0.1}
    whole = train(tiny, "whole", given)
    budget = whole["shots"] // 2
    stopped = train(tiny, "run", given | {"training.max_shots": budget})
    assert stopped["stopped_by_budget"]
    assert 0 < stopped["steps"] < 6
    assert stopped["shots"] <= budget
    assert not train(None, "run", {"training.max_shots": 4 * budget}, resume=True)[
        "stopped_by_budget"
    ]
    assert same_weights("run", "whole")
    with pytest.raises(qc.InputError, match="evaluation alone"):
        train(tiny, "poor", given | {"training.max_shots": 10})
    assert not Path("poor").exists()


def test_a_run_is_never_overwritten_unasked(tiny):
    assert [train(tiny)["folder"] for _ in range(2)] == [
        str(Path("runs", n)) for n in ("tiny", "tiny-2")
    ]
    Path("runs/tiny/notes.txt").write_text("mine")
    with pytest.raises(qc.InputError, match=r"--resume.*--overwrite"):
        train(tiny, "runs/tiny")
    with pytest.raises(qc.InputError, match="seed was 0 and is now 1"):
        train(tiny, "runs/tiny", {"seed": 1}, resume=True)
    with pytest.raises(qc.InputError, match="No backend"):
        train(tiny, "runs/tiny", {"backend": "typo"}, overwrite=True)
    with pytest.raises(qc.ShotLimitError, match=r"default\.qubit allows"):
        train(
            tiny, "runs/tiny", {"backend": "default.qubit", "quantum.epsilon": 1e-5}, overwrite=True
        )
    with Run("runs/tiny").locked(wait=False), pytest.raises(qc.InputError, match="Another process"):
        train(tiny, "runs/tiny", overwrite=True)
    assert same_weights("runs/tiny", "runs/tiny-2")

    train(tiny, "runs/tiny", {"seed": 1}, overwrite=True)
    assert not same_weights("runs/tiny", "runs/tiny-2")
    assert Path("runs/tiny/notes.txt").read_text() == "mine"
    with qc.track() as ledger:
        assert train(tiny, resume=True)["steps"] == 6
    assert ledger.shots == 0


def test_more_epochs_extend_a_finished_run(tiny):
    train(tiny, "run", {"training.epochs": 1, "training.baseline": True})
    train(None, "run", {"training.epochs": 2}, resume=True)
    train(tiny, "whole")
    assert same_weights("run", "whole")


def test_folders_that_hold_no_run_are_not_resumed(tiny):
    with pytest.raises(qc.InputError, match="not a run folder"):
        train(out="typo", resume=True)
    Path("metrics.csv").write_text("mine")
    with pytest.raises(qc.InputError, match="files that a run would replace"):
        train(tiny, ".", resume=True)


def test_a_refused_resume_changes_nothing_and_a_lost_output_is_rewritten(tiny):
    train(tiny, "run", {"training.schedule": "cosine"})
    with pytest.raises(qc.InputError, match="epochs was 2 and is now 3"):
        train(None, "run", {"training.epochs": 3}, resume=True)
    losses = Run("run").losses()
    Path("run/metrics.csv").unlink()
    train(out="run", resume=True)
    assert Run("run").losses() == losses


def test_evaluation_never_passes_training_images_off_as_held_out(tiny):
    images, labels = torch.rand(31, 5, 5).numpy(), [0, 1] * 15 + [0]
    for name in ("data.npz", "moved.npz"):
        np.savez(name, x=images[:30], y=labels[:30])
    summary = train(tiny, "run", {"data.source": "data.npz", "training.mode": "classical"})
    moved = evaluate("run", {"data.source": "moved.npz"})
    assert (moved["backend"], moved["test_loss"]) == ("classical", summary["test_loss"])
    assert evaluate("run", {"backend": "gaussian"})["backend"] == "gaussian"

    for name in ("data.npz", "other.npz"):
        np.savez(name, x=images, y=labels)
    with pytest.raises(qc.InputError, match="has changed since the run"):
        evaluate("run")
    assert evaluate("run", {"data.source": "other.npz"})["test_images"] == 31


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-9], "damaged"),
        (lambda content: b"", "damaged"),
        (lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        (lambda content: content.replace(b'format\\": 2', b'format\\": 9'), "Upgrade"),
        (lambda content: pickle.dumps(Trap()), "not written by qcnn_pl"),
    ],
)
def test_a_damaged_or_newer_checkpoint_gives_a_clear_error(tiny, damage, message):
    train(tiny, "run")
    for path in Path("run").glob("*.safetensors"):
        path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(qc.InputError, match=f"weights.*{message}"):
        evaluate("run")
    with pytest.raises(qc.InputError, match=f"checkpoint.*{message}"):
        train(None, "run", {"training.epochs": 3}, resume=True)
    assert Path("run/summary.json").exists()
    assert not Path("sprung").exists()


def test_predict_labels_image_files_of_any_size_and_colour():
    train("digits", "run", {"backend": "emulator", "training.baseline": False})
    data, files = load_data("digits"), []
    for number, image in enumerate(data.test_images[::4]):
        files.append(f"{number}.png")
        grey = Image.fromarray((255 * image[0]).byte().numpy())
        grey.resize((32, 32), Image.Resampling.NEAREST).convert("RGB").save(files[-1])
    labels = torch.tensor([int(row["label"]) for row in predict("run", files)])
    assert (labels == data.test_labels[::4]).float().mean() > 0.8


def test_steps_take_the_place_of_epochs_and_the_schedule_spans_them(tiny):
    cosine = {"training.schedule": "cosine"}
    train(tiny, "epochs", cosine)
    assert train(tiny, "steps", cosine | {"training.steps": 6})["steps"] == 6
    assert same_weights("epochs", "steps")
    assert train(tiny, "short", {"training.steps": 4})["steps"] == 4


def test_frozen_kernels_stay_as_they_began_and_take_no_gradient_shot(tiny):
    for steps in (1, 3):
        train(tiny, f"run{steps}", {"training.freeze_kernels": True, "training.steps": steps})
    first, last = load_model("run1"), load_model("run3")
    assert torch.equal(first[0].weight, last[0].weight)
    assert not torch.equal(first[-1].weight, last[-1].weight)
    entries = json.loads(Path("run3/ledger.json").read_text())["entries"]
    assert not any("gradient" in entry["subroutine"] for entry in entries)


def test_the_spectral_penalty_turns_kernels_apart(small):
    def norm(penalty):
        overrides = {"training.spectral_penalty": penalty, "training.epochs": 10}
        model = load_model(train(small, None, overrides)["folder"])
        kernels = model[0].weight.detach().flatten(1).numpy()
        return np.linalg.norm(kernels / np.linalg.norm(kernels, axis=1, keepdims=True), 2)

    # Orthogonal unit kernels have the least norm, 1.
    assert norm(1.0) < 1.05 < norm(0.0)
