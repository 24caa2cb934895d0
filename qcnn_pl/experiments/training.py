"""Train an experiment into a run folder."""

import os
import time
from pathlib import Path
from typing import Any

import torch
from torch import nn

from qcnn_pl.cost.counts import forward_bound
from qcnn_pl.errors import InputError
from qcnn_pl.experiments import figures
from qcnn_pl.experiments.config import Experiment, ExperimentLike, load_experiment
from qcnn_pl.experiments.data import Dataset, load_data
from qcnn_pl.experiments.forecast import Forecast
from qcnn_pl.experiments.inference import Folder, Overrides, describe, score
from qcnn_pl.experiments.loop import Loop, load_weights
from qcnn_pl.experiments.network import backend_names, build_network
from qcnn_pl.experiments.progress import Progress
from qcnn_pl.experiments.runs import RUN_FORMAT, Run, default_folder
from qcnn_pl.experiments.storage import (
    csv_text,
    read_tensors,
    write_bytes,
    write_json,
    write_tensors,
)
from qcnn_pl.ledger import track


def train(
    experiment: ExperimentLike | None = None,
    out: Folder | None = None,
    overrides: Overrides = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Train a network and its classical twin, and evaluate both on held-out data.

    Args:
        experiment: A preset's name, a TOML file or an :class:`Experiment`. By default it is the
            one being resumed, or else ``"digits"``.
        out: The run folder. By default, a new one under ``runs/``.
        overrides: Dotted keys, as for :meth:`Experiment.updated`.
        resume: Continue from the folder's checkpoint, if it has one.
        overwrite: Replace the run that the folder holds.
        progress: Print a forecast and a progress bar.

    Returns:
        What ``summary.json`` holds, and the run's ``folder``.
    """
    if resume and overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    if out is None:
        name = load_experiment(experiment or "digits", overrides).name
        out = default_folder(name, reuse=resume or overwrite)
    run = Run(out)
    if experiment is None:
        experiment = run.experiment() if resume and run.manifest_file.exists() else "digits"
    plan = load_experiment(experiment, overrides)
    if run.exists and not (resume or overwrite):
        raise InputError(
            f"{run.folder} holds a run already. Continue it with --resume, replace it with "
            "--overwrite, or choose another --out."
        )
    data = load_data(plan.data)
    with Progress(shown=progress) as display:
        summary = train_into(run, plan, data, display, overwrite=overwrite)
    return summary | {"folder": str(run.folder)}


def train_into(
    run: Run,
    experiment: Experiment,
    data: Dataset,
    progress: Progress,
    *,
    overwrite: bool = False,
    shared_baselines: Path | None = None,
    wait: bool = False,
) -> dict[str, Any]:
    """Bring a run folder to its end, from wherever it stands."""
    plan = experiment.training
    twin = experiment.classical_twin()
    # Everything that can be refused is, before the folder is touched.
    network = build_network(
        twin if plan.mode == "classical" else experiment, data.shape, len(data.classes)
    )
    training_budget = _training_budget(experiment, data, network)
    baseline = "classical"
    if shared_baselines:
        baseline = Path(
            os.path.relpath(shared_baselines / twin.key(data.fingerprint), run.folder)
        ).as_posix()

    with run.locked(wait), torch.random.fork_rng(devices=[]), track(network) as ledger:
        if overwrite:
            run.clear()
        if run.manifest_file.exists():
            run.check_same(experiment, data)
            if run.summary_file.exists() and run.manifest["identity"] == experiment.identity():
                return run.summary()
        elif run.checkpoint_file.exists() or run.weights_file.exists():
            raise InputError(f"{run.folder} has weights but no run.json. Choose another --out.")
        loop = Loop(experiment, data, network, ledger)
        if run.checkpoint_file.exists():
            loop.restore(run.checkpoint_file)
        for stale in (run.summary_file, run.weights_file):
            stale.unlink(missing_ok=True)
        run.begin(experiment, data, baseline)

        label = backend_names(network)
        if plan.mode != "classical":
            forecast = Forecast(experiment, data, network, loop.steps - len(loop.history))
            progress.announce(label, forecast, may_spend=plan.max_shots is None)
        classical = {}
        if plan.mode == "converted" or (plan.baseline and plan.mode == "quantum"):
            classical = train_into(run.baseline, twin, data, progress, wait=True)
        if plan.mode == "converted":
            load_weights(
                network, read_tensors(run.baseline.weights_file)[0], run.baseline.weights_file
            )

        ledger.max_shots = training_budget
        loop.run(run.checkpoint_file, lambda: progress.step(label, loop.history, loop.steps))
        write_tensors(run.weights_file, network.state_dict(), {})
        write_bytes(run.metrics_file, csv_text(loop.metrics()).encode())

        ledger.max_shots, started = plan.max_shots, time.monotonic()
        images = len(data.test_labels)
        scores = score(network, data, experiment, lambda n: progress.evaluated(label, n, images))
        summary = {
            "format": RUN_FORMAT,
            "name": experiment.name,
            **describe(network, ledger, loop.seconds + time.monotonic() - started),
            "steps": len(loop.history),
            "stopped_by_budget": not loop.finished,
            "classical_test_accuracy": classical.get("test_accuracy"),
            "classical_test_loss": classical.get("test_loss"),
            **scores,
        }
        write_json(run.ledger_file, {"format": RUN_FORMAT, **ledger.state_dict()})
        if plan.mode != "classical" and not shared_baselines:
            curves = {label: run.losses()} | (
                {"classical": run.baseline.losses()} if classical else {}
            )
            picture = figures.training_picture(
                curves, network, data, on_device=plan.max_shots is None
            )
            write_bytes(run.picture_file, figures.png(picture))
        # The summary comes last: it marks the run as finished.
        write_json(run.summary_file, summary)
    return summary


def _training_budget(experiment: Experiment, data: Dataset, network: nn.Module) -> int | None:
    """The shot budget, less the most that the final evaluation can take."""
    budget = experiment.training.max_shots
    if budget is None:
        return None
    image = data.test_images[:1].to(experiment.training.device)
    reserve = forward_bound(network, image).shots * len(data.test_labels)
    if reserve > budget:
        raise InputError(
            f"max_shots is {budget:,}, but the final evaluation alone may take {reserve:,} shots. "
            "Raise it, or lower data.test_limit."
        )
    return budget - reserve
