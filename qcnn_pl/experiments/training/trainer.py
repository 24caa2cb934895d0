"""Train an experiment: into a run folder beside its baseline and controls, or in memory alone."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path

from torch import Tensor, nn

from qcnn_pl.backends.call import Backend
from qcnn_pl.conversion.copies import borrowed, copy_of
from qcnn_pl.core.cost import Quote
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.ledger import Ledger, untracked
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
from qcnn_pl.experiments.training.checks import check_trainable, refuse_idle_keys
from qcnn_pl.experiments.training.diagnosis import diagnosed, first_calls
from qcnn_pl.experiments.training.loop import Loop
from qcnn_pl.experiments.training.planning import within_budget
from qcnn_pl.experiments.training.pricing import billing, confirm_quote, is_paid, statement
from qcnn_pl.experiments.training.runs import BASELINE, Folder, Run, folder_for, latest_folder
from qcnn_pl.experiments.training.sources import data_of
from qcnn_pl.experiments.training.tasks import task_of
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
    with generator_lock, seeded(0), _prepared(experiment, data, Progress(shown=False)) as loop:
        refuse_idle_keys(loop.experiment, loop.network, loop.task, stored=None)
        if is_paid(loop.network):
            confirm_quote(build.backends_of(loop.network), loop.budget.price.whole.quote, False)
        loop.train()
        if loop.is_cut_short:
            steps = f"{loop.done} of {loop.course.steps} steps"
            warnings.warn(f"The budget stopped training after {steps}. Raise it.", stacklevel=2)
        return copy_of(loop.network).eval(), loop.ledger


def quote_run(experiment: Experiment, data: Dataset) -> tuple[list[Backend], Quote]:
    """The backends that have a bill, and what a whole run would send them."""
    with _prepared(experiment, data, Progress(shown=False)) as loop:
        return billing(build.backends_of(loop.network)), loop.budget.price.whole.quote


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
        with _prepared(experiment, data, progress, chooses=not resumes) as loop:
            initial = _restore(loop, run) if resumes else loop.state()
            stored = run.experiment() if resumes else None
            if not shared_baselines:  # A key of a sweep may be meant for other cells.
                refuse_idle_keys(loop.experiment, loop.network, loop.task, stored)
            names = companions.wanted(loop, stored.training.controls if stored else ())
            folders = {name: run.companion(name) for name in names}
            if shared_baselines and BASELINE in folders:
                key = loop.experiment.classical_baseline().key(data.fingerprint)
                folders[BASELINE] = Run(shared_baselines / key)
            if resumes and len(jobs):
                progress.say("Jobs that were sent before are collected, and not paid again.")
            _announce(loop, confirm)

            if overwrite:
                run.clear()
                jobs.clear()
            run.begin(loop.experiment, data, loop.network, folders.get(BASELINE))
            # The seed does not decide the weights of a user's module, and its baseline needs them.
            if not run.initial_file.exists() and _has_own_weights(experiment):
                write_tensors(run.initial_file, initial, {})
            jobs.ledger = loop.ledger
            summary = _train_all(loop, run, folders, initial)
            jobs.settle()
            summary["processor_seconds"] = loop.ledger.processor_seconds
            if not shared_baselines and experiment.training.mode != "classical":
                losses = [step.loss for step in loop.history]
                classical = run.baseline.losses() if BASELINE in folders else []
                picture = plots.training_picture(loop.label, losses, classical, loop.network, data)
                write_bytes(run.picture_file, picture)
            run.finish(summary, loop.state(), loop.metrics(), loop.ledger)
    return run.summary()


@contextmanager
def _prepared(
    experiment: Experiment, data: Dataset, progress: Progress, chooses: bool = True
) -> Iterator[Loop]:
    """A loop that is ready for its first step. What cannot work has been refused."""
    if chooses:
        experiment = within_budget(experiment, data, progress)
    # A note says how the user's object came, so it is taken before the object is borrowed.
    noted, task = experiment.with_notes(), task_of(experiment.training, data)
    with build.network_in_training(experiment, data) as network:
        check_trainable(network, task)
        yield Loop(noted, network, task, progress)


def _has_own_weights(experiment: Experiment) -> bool:
    return experiment.model is not None or isinstance(experiment.training.loss, nn.Module)


def _restore(loop: Loop, run: Run) -> dict[str, Tensor]:
    """Bring the loop to the folder's checkpoint. Gives the weights that the run began with."""
    if run.initial_file.exists():
        initial = read_tensors(run.initial_file)[0]
        build.load_state(loop.network, initial, loop.task.own_loss, run.initial_file)
    initial = loop.state()
    if run.checkpoint_file.exists():
        loop.restore(run.checkpoint_file)
    return initial


def _announce(loop: Loop, confirm: bool) -> None:
    """Say what is left to spend, and ask first if it costs money."""
    if loop.experiment.training.mode == "classical":
        return
    budget, progress = loop.budget, loop.progress
    left = budget.price.after(loop.done)
    progress.say(
        f"Expected on {loop.label}: about {left.cost.circuits:,} circuits and "
        f"{left.cost.shots:,} shots, on up to {left.cost.wires} qubits."
    )
    if left.shots > (budget.shots or inf) or left.quote.seconds > (budget.seconds or inf):
        progress.say("That is over the budget, so training will stop early.")
    if is_paid(loop.network):
        confirm_quote(build.backends_of(loop.network), left.quote, confirm)
    elif billed := billing(build.backends_of(loop.network)):
        progress.say(statement(billed, left.quote))


def _train_all(
    loop: Loop, run: Run, folders: dict[str, Run], initial: dict[str, Tensor]
) -> Summary:
    """The baseline is first, since a converted run takes its weights. The test is paid for last."""

    def accompany(name: str) -> Summary:
        with borrowed(build.with_loss(loop.network, loop.task.own_loss)), untracked():
            build.load_state(loop.network, initial, loop.task.own_loss)
            if name in companions.FITTED:
                return companions.fitted_control(name, loop)
            summary = _complete_companion(companions.loop_for(name, loop), folders[name])
            return companions.held_out(summary)

    baseline = accompany(BASELINE) if BASELINE in folders else {}
    if loop.experiment.training.mode == "converted":
        build.load_state(loop.network, folders[BASELINE].weights(), loop.task.own_loss)
    loop.train(run.checkpoint_file)
    controls = {name: accompany(name) for name in folders if name != BASELINE}
    with first_calls(loop.network) as calls:
        summary = loop.test()
    keys = [f"{part}_{name}" for part in ("test", "validation") for name in loop.task.measure_names]
    summary |= prefixed("classical_", {key: baseline.get(key) for key in keys})
    return diagnosed(summary | {"controls": controls}, loop.network, loop.task, calls)


def _complete_companion(loop: Loop, run: Run) -> Summary:
    experiment, data = loop.experiment, loop.task.data
    with run.locked(wait=True):
        # It costs no shot to start again: after a change, or an extension that was given up.
        if not run.manifest_file.exists() or run.changes(experiment, data):
            run.clear()
        elif run.has_finished(experiment):
            return run.summary()
        elif run.checkpoint_file.exists():
            with suppress(InputError):
                loop.restore(run.checkpoint_file)
        run.begin(experiment, data, loop.network, baseline=None)
        loop.train(run.checkpoint_file)
        run.finish(loop.test(), loop.state(), loop.metrics(), loop.ledger)
        return run.summary()
