"""Train an experiment: into a run folder beside its baseline and controls, or in memory alone."""

import threading
import warnings
from math import inf
from pathlib import Path

from torch import nn

from qcnn_pl.backends.billing import Bill
from qcnn_pl.conversion.copies import copy_of
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.ledger import Ledger
from qcnn_pl.core.progress import Progress
from qcnn_pl.experiments.data import Dataset
from qcnn_pl.experiments.files.experiment import (
    Experiment,
    ExperimentLike,
    Overrides,
    load_experiment,
    with_objects,
)
from qcnn_pl.experiments.files.own_objects import Loss
from qcnn_pl.experiments.networks import build
from qcnn_pl.experiments.plots import runs as plots
from qcnn_pl.experiments.scores import Summary, prefixed
from qcnn_pl.experiments.training import companions
from qcnn_pl.experiments.training.checks import refuse_idle_keys, trainable
from qcnn_pl.experiments.training.diagnosis import diagnosed, first_calls
from qcnn_pl.experiments.training.loop import Loop
from qcnn_pl.experiments.training.planning import planned, within_budget
from qcnn_pl.experiments.training.pricing import Budget, is_paid
from qcnn_pl.experiments.training.runs import BASELINE, Folder, Run, folder_for, latest_folder
from qcnn_pl.experiments.training.sources import data_of
from qcnn_pl.formats.storage import read_tensors, write_bytes, write_tensors

#: Threads share torch's one generator. While one holds this lock, its seed decides its draws.
generator_lock = threading.RLock()


def train(
    experiment: ExperimentLike | None = None,
    out: Folder | None = None,
    overrides: Overrides = None,
    *,
    model: nn.Module | None = None,
    data: object = None,
    loss: Loss | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    confirm: bool = True,
) -> Summary:
    """Train a network and its classical baseline, and score both on the test images.

    Args:
        experiment: A preset's name, a TOML file or an :class:`Experiment`. By default it is the
            one being resumed, or else ``"digits"``.
        out: The run folder. By default, a new one under ``runs/``.
        overrides: Dotted keys, as for :meth:`Experiment.updated`. ``backend`` may be a PennyLane
            device, and ``quantum.estimator`` an estimator object.
        model: Your own module, in place of the experiment's layers. It ends with the trained
            weights.
        data: Your own data, in place of ``data.source``: ``(train, test)``, ``(train, test,
            validation)`` or one part to split. A part is a torch ``Dataset`` or a pair ``(X, y)``.
        loss: Your own ``loss(outputs, targets)``, which gives the mean over a batch. If it is a
            module, its weights are trained too.
        resume: Continue from the folder's checkpoint, if it has one.
        overwrite: Replace the run that the folder holds.
        progress: Print what was read, a forecast and a progress bar.
        confirm: Ask before a paid device is used.

    Returns:
        What ``summary.json`` holds, and the run's ``folder``.

    Raises:
        InputError: The experiment, the data or the folder cannot be used. Nothing was changed.

    >>> from qcnn_pl.experiments import train
    >>> summary = train("digits", "runs/short", {"backend": "emulator", "training.steps": 3})
    >>> summary["steps"], summary["emulated"]
    (3, True)
    """
    if resume and overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    overrides = with_objects(overrides, model, data, loss)
    if out is None and (resume or overwrite):
        out = latest_folder(load_experiment(experiment or "digits", overrides).name)
    if experiment is None and resume and out is not None:
        experiment = Run(out).experiment()
    plan = load_experiment(experiment or "digits", overrides)
    if out is not None:
        Run(out).check_free(resume, overwrite)

    dataset = data_of(plan, Run(out) if resume and out is not None else None)
    with folder_for(out, plan.name) as run, Progress(shown=progress) as shown:
        shown.say(dataset.describe())
        summary = complete(plan, dataset, run, overwrite=overwrite, confirm=confirm, progress=shown)
    if _has_own_weights(plan):
        plan.require_objects()
        build.load_state(plan.model, run.weights(), plan.training.loss)
    return summary | {"folder": str(run.folder)}


def fit(experiment: Experiment, data: Dataset) -> tuple[nn.Module, Ledger]:
    """Train with no folder, baseline or test. Gives the network, and what it alone has spent."""
    with generator_lock, seeded(0), trainable(within_budget(experiment, data), data) as task:
        loop = Loop(task, Progress(shown=False))
        refuse_idle_keys(task, stored=None)
        if is_paid(task.network):
            _announce(loop, confirm=False)
        loop.train()
        if loop.is_cut_short:
            steps = f"{loop.done} of {task.steps} steps"
            warnings.warn(f"The budget stopped training after {steps}. Raise it.", stacklevel=2)
        return copy_of(task.network).eval(), loop.ledger


def quote_run(experiment: Experiment, data: Dataset) -> Bill:
    """The bill of a whole run. A budget that cannot pay for the test is refused."""
    with trainable(within_budget(experiment, data), data) as task:
        return Bill(build.backends_of(task.network), Budget(task, Ledger()).price.left().quote)


def complete(
    experiment: Experiment,
    data: Dataset,
    run: Run,
    *,
    overwrite: bool = False,
    confirm: bool = False,
    shared_baselines: Path | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Bring a run folder to its end, from wherever it stands. What is refused changes nothing.

    Args:
        confirm: Ask before a paid device is used.
        shared_baselines: Where the cells of a sweep keep their baselines. A cell gets no picture,
            and waits for a process that holds its folder.
    """
    progress = progress or Progress(shown=False)
    with run.locked(wait=bool(shared_baselines)), run.journalled("train") as jobs, seeded(0):
        if resumes := run.manifest_file.exists() and not overwrite:
            experiment = run.continued(experiment, data)
            if run.has_finished(experiment):
                return run.summary()
        elif (found := planned(experiment, data)) and found.experiment.chosen:
            progress.say(f"The budget chose these settings.\n{found}")
            experiment = found.experiment
        with trainable(experiment, data) as task:
            if resumes and run.initial_file.exists():
                task.load(read_tensors(run.initial_file)[0], run.initial_file)
            loop, plan = Loop(task, progress), task.plan
            if resumes:
                loop.restore(run)
            stored = run.experiment() if resumes else None
            if not shared_baselines:  # A key of a sweep may be meant for other cells.
                refuse_idle_keys(task, stored)
            controls = companions.controls_of(task, stored.training.controls if stored else ())
            baseline = None
            if plan.mode == "converted" or (plan.mode == "quantum" and plan.baseline):
                baseline = run.companion(BASELINE)
            if baseline and shared_baselines:
                key = task.experiment.classical_baseline().key(data.fingerprint)
                baseline = Run(shared_baselines / key)
            if resumes and len(jobs):
                progress.say("Jobs that were sent before are collected, and not paid again.")
            _announce(loop, confirm)

            if overwrite:
                run.clear()
                jobs.clear()
            run.begin(task, baseline)
            # The seed does not decide the weights of a user's module, and its baseline needs them.
            if not run.initial_file.exists() and _has_own_weights(experiment):
                write_tensors(run.initial_file, loop.initial, {})
            jobs.ledger = loop.ledger
            summary = _train_all(loop, run, baseline, controls)
            jobs.settle()
            summary["processor_seconds"] = loop.ledger.processor_seconds
            if not shared_baselines and plan.mode != "classical":
                losses = [step.loss for step in loop.history]
                classical = baseline.losses() if baseline else []
                picture = plots.training_picture(loop.label, losses, classical, task.network, data)
                write_bytes(run.picture_file, picture)
            run.finish(summary, task.state(), loop.metrics(), loop.ledger)
    return run.summary()


def _has_own_weights(experiment: Experiment) -> bool:
    return experiment.model is not None or isinstance(experiment.training.loss, nn.Module)


def _announce(loop: Loop, confirm: bool) -> None:
    """Say what is left to spend, and ask first if it costs money."""
    if loop.task.plan.mode == "classical":
        return
    budget, progress = loop.budget, loop.progress
    left = budget.price.left(loop.done)
    progress.say(
        f"Expected on {loop.label}: about {left.cost.circuits:,} circuits and "
        f"{left.cost.shots:,} shots, on up to {left.cost.wires} qubits."
    )
    if left.shots > (budget.shots or inf) or left.quote.seconds > (budget.seconds or inf):
        progress.say("That is over the budget, so training will stop early.")
    bill = Bill(build.backends_of(loop.task.network), left.quote)
    if bill.is_paid:
        bill.confirm(confirm)
    elif bill.backends:
        progress.say(str(bill))


def _train_all(loop: Loop, run: Run, baseline: Run | None, controls: list[str]) -> Summary:
    """The baseline is first, since a converted run takes its weights. The test is paid for last."""
    classical = companions.scores_of(BASELINE, loop, baseline) if baseline else {}
    if baseline and loop.task.plan.mode == "converted":
        loop.task.load(baseline.weights())
    loop.train(run.checkpoint_file)
    scores = {name: companions.scores_of(name, loop, run.companion(name)) for name in controls}
    with first_calls(loop.task.network) as calls:
        summary = loop.test()
    keys = [f"{part}_{name}" for part in ("test", "validation") for name in loop.task.measure_names]
    summary |= prefixed("classical_", {key: classical.get(key) for key in keys})
    return diagnosed(summary | {"controls": scores}, loop.task, calls)
