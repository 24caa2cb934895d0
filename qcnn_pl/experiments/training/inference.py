"""Use the network that a run has trained: open it, score it again, or have it label new inputs."""

import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from os import PathLike, fspath
from statistics import fmean, stdev
from typing import Any

import torch
from torch import Tensor, nn

from qcnn_pl.conversion.copies import copy_of
from qcnn_pl.core.errors import InputError, check_whole
from qcnn_pl.core.ledger import track
from qcnn_pl.experiments.data import Data, Preparation
from qcnn_pl.experiments.data.images import ImageReader, is_image
from qcnn_pl.experiments.data.labels import class_labels, spelt_rows
from qcnn_pl.experiments.data.layout import laid_out
from qcnn_pl.experiments.data.parts import Part
from qcnn_pl.experiments.data.preparation import guard
from qcnn_pl.experiments.files.experiment import Experiment, Overrides, keys_of, with_objects
from qcnn_pl.experiments.files.own_objects import Loss, note
from qcnn_pl.experiments.networks.build import backend_names, build_network, load_state
from qcnn_pl.experiments.scores import Summary, spending
from qcnn_pl.experiments.training import sources
from qcnn_pl.experiments.training.pricing import confirm_scoring, is_paid
from qcnn_pl.experiments.training.runs import Folder, Run
from qcnn_pl.experiments.training.tasks import outputs_of, task_of
from qcnn_pl.formats.textfiles import user_path

Source = str | PathLike[str]
Columns = dict[str, Sequence[object]]
#: The keys of ``[training]`` that bear on a network that is trained already.
_FOR_SCORING = (
    *("test_shots", "test_batch_size", "batch_size", "max_shots", "max_seconds"),
    *("device", "mode", "loss"),
)


def load_model(
    run: Folder, overrides: Overrides = None, *, model: nn.Module | None = None
) -> nn.Module:
    """The trained network of a run, in ``eval()`` mode; if it is unfinished, its last checkpoint.

    It takes tensors as ``load_data`` gives them, and refuses floats on another scale. Its method
    ``prepare`` makes such tensors from raw arrays, and ``class_names`` names its outputs.

    Args:
        run: The folder.
        overrides: Dotted keys, such as ``{"backend": "emulator", "layers.*.shots": 100}``.
        model: For a run of your own module, one of the same build. A copy gets the weights.

    Raises:
        InputError: The folder is no run, or the run needs a Python object that was not passed.
    """
    saved, overrides = Run(run), with_objects(overrides, model)
    if saved.manifest.get("as_given"):
        return load_network(run, overrides)
    keys = saved.experiment().updated(overrides).data
    return guard(load_network(run, overrides), sources.run_preparation(saved).with_moments_of(keys))


def load_network(run: Folder, overrides: Overrides = None) -> nn.Module:
    """As :func:`load_model`, for inputs that are prepared already."""
    saved = Run(run)
    experiment = saved.with_its_choice(saved.experiment().updated(overrides or {}))
    if not any(key.startswith(("backend", "quantum.", "layers.")) for key in keys_of(overrides)):
        experiment = experiment.as_trained()
    weights, shape = saved.weights(), tuple(saved.manifest["shape"])
    outputs = saved.manifest["classes"] or (saved.manifest["preparation"] or {}).get("targets", ())
    network = build_network(experiment, shape, len(outputs))
    if experiment.model is None:
        network.to(next(iter(weights.values()), torch.empty(0)).dtype)
    load_state(network, weights, source=saved.folder)
    return network.eval()


def evaluate(
    run: Folder,
    overrides: Overrides = None,
    *,
    model: nn.Module | None = None,
    data: object = None,
    loss: Loss | None = None,
    repeats: int = 1,
    confirm: bool = True,
) -> Summary:
    """Score saved weights on test images, on any backend and at any precision.

    With no overrides the result repeats the run's own. ``data.source`` chooses other data, all of
    which is scored unless it has a test part.

    Args:
        run: The folder.
        overrides: As for :func:`load_model`.
        model: As for :func:`load_model`.
        data: The run's own data again, or others to score, as ``train`` takes them.
        loss: The run's own loss again, or another to score by.
        repeats: How often to score the images, each time with fresh shots.
        confirm: Ask before a paid device is used.

    Returns:
        The scores and their cost, under the keys of ``summary.json``. With repeats, each measure
        is a mean, ``test_accuracy_std`` and the like are standard deviations, and ``draws`` lists
        every repeat. The cost is the total; the confusion matrix and ROC curves are the first's.
    """
    check_whole("repeats", repeats, 1)
    saved, overrides = Run(run), with_objects(overrides, model, data, loss)
    experiment = _for_scoring(saved, overrides)
    network = load_network(run, overrides)
    dataset = sources.load_run_data(saved, experiment, overrides)
    if isinstance(own_loss := experiment.training.loss, nn.Module):
        is_the_runs = saved.experiment().training.loss == note("loss", own_loss)
        own_loss = copy_of(own_loss).to(experiment.training.device)
        load_state(None, saved.weights() if is_the_runs else {}, own_loss)
    task = task_of(experiment, network, dataset, own_loss)
    confirm_scoring(network, dataset.test_images, experiment.training, confirm, repeats)
    started = time.monotonic()
    budgets = _given_budgets(experiment, overrides)
    with saved.journalled("evaluate"), track(network, **budgets) as ledger:
        draws = [task.test(task.size("test"), draw) for draw in range(repeats)]
    result = spending(backend_names(network), ledger, time.monotonic() - started) | draws[0]
    return result | _spread(draws, task.measure_names) if repeats > 1 else result


def predict(
    run: Source,
    files: Source | Iterable[Source],
    overrides: Overrides = None,
    *,
    model: nn.Module | None = None,
    confirm: bool = True,
) -> list[dict[str, object]]:
    """Label every sample of some sources, after preparing it as the run's data were prepared.

    Args:
        run: The run's folder.
        files: Image files, or any source that ``train`` takes, with or without labels.
        overrides: Dotted keys, such as ``{"backend": "emulator", "data.scale": 4095}``.
        model: As for :func:`load_model`.
        confirm: Ask before a paid device is used.

    Returns:
        A row for each sample, with its ``file``, ``label``, ``probability`` and ``backend``.
        Where the source has them, a row also gives its ``part``, ``row``, ``id`` and
        ``true_label``. A regression has ``predicted_`` and the name of each target, in place of
        the label and its probability.

    Raises:
        InputError: If the samples cannot be brought to the shape or the scale of the run's.
    """
    overrides = with_objects(overrides, model)
    saved, network = Run(run), load_network(run, overrides)
    sources.check_reads_files(saved)
    experiment = _for_scoring(saved, overrides)
    data = sources.other_keys(saved, experiment, overrides)
    preparation = sources.run_preparation(saved).with_moments_of(data)
    listed = [files] if isinstance(files, str | PathLike) else files
    parts = _read([fspath(source) for source in listed], preparation, data)
    prepared = [
        preparation.normalised(part.values, data.scale or preparation.scale_of(part))
        for part in parts
    ]
    if prepared and is_paid(network):
        confirm_scoring(network, torch.cat(prepared), experiment.training, confirm)

    with saved.journalled("predict"), track(network, **_given_budgets(experiment, overrides)):
        answered = [outputs_of(network, samples, experiment) for samples in prepared]
    rows, answers = [], _values if preparation.targets else _labels
    for part, outputs in zip(parts, answered, strict=True):
        columns = _identifying_columns(part) | answers(outputs, part, preparation)
        columns["backend"] = [backend_names(network)] * len(outputs)
        rows += [{name: cells[n] for name, cells in columns.items()} for n in range(len(outputs))]
    return rows


def _for_scoring(run: Run, overrides: Overrides) -> Experiment:
    """A run's experiment with these overrides. A precision among them outranks ``test_shots``."""
    trained, keys = run.experiment(), keys_of(overrides)
    if any(key.endswith((".shots", ".epsilon", ".estimator")) for key in keys):
        trained = trained.updated({"training.test_shots": None})
    experiment = trained.updated(overrides or {})
    before, after = trained.dotted(), experiment.dotted()
    for key in keys:
        table, _, name = key.partition(".")
        if table == "training" and name not in _FOR_SCORING and before.get(key) != after.get(key):
            raise InputError(f"{key} has no effect: nothing is trained here. Leave it out.")
    return experiment


def _given_budgets(experiment: Experiment, overrides: Overrides) -> dict[str, Any]:
    """The budgets among the overrides, as ``track`` takes them. The run's own were for training."""
    names = [key for key in ("max_shots", "max_seconds") if f"training.{key}" in keys_of(overrides)]
    return {name: getattr(experiment.training, name) for name in names}


def _spread(draws: Sequence[Mapping[str, Any]], names: Sequence[str]) -> dict[str, object]:
    keys = [f"test_{name}" for name in names if draws[0][f"test_{name}"] is not None]
    spread: dict[str, object] = {"repeats": len(draws)}
    for key in keys:
        values = [draw[key] for draw in draws]
        spread |= {key: fmean(values), f"{key}_std": stdev(values)}
    return spread | {"draws": [{key: draw[key] for key in keys} for draw in draws]}


def _labels(logits: Tensor, part: Part, preparation: Preparation) -> Columns:
    probabilities, numbers = logits.softmax(dim=1).max(dim=1)
    columns: Columns = {
        "label": [preparation.classes[number] for number in numbers.tolist()],
        "probability": [round(each, 4) for each in probabilities.tolist()],
    }
    names = dict(zip(preparation.labels, preparation.classes, strict=True))
    given = [] if part.labels is None else class_labels(part)
    if not {*names, *names.values()}.isdisjoint(given):
        columns["true_label"] = [names.get(label, label) for label in given]
    return columns


def _values(outputs: Tensor, part: Part, preparation: Preparation) -> Columns:
    values = outputs.reshape(len(outputs), -1).T.numpy()
    # NumPy writes just the digits that the precision holds.
    columns: Columns = {
        f"predicted_{name}": [float(str(each)) for each in column]
        for name, column in zip(preparation.targets, values, strict=True)
    }
    return columns if part.labels is None else columns | {"true_label": spelt_rows(part)}


def _read(files: Iterable[str], preparation: Preparation, data: Data) -> list[Part]:
    """The sources' parts in order. Image files in a row are one part, and are judged together."""
    images = ImageReader(data.model_copy(update={"shape": list(preparation.shape)}))
    parts = []
    for are_images, group in groupby(files, key=lambda source: is_image(user_path(source))):
        if are_images:
            paths = [user_path(source) for source in group]
            parts.append(laid_out(images.read(paths, paths[0]), preparation.shape, None))
        else:
            for source in group:
                parts += sources.read_for(preparation, data.model_copy(update={"source": source}))
    return parts


def _identifying_columns(part: Part) -> Columns:
    count = len(part.values)
    columns: Columns = {"file": [str(part.files[0] if part.files else part.source)] * count}
    if part.role:
        columns["part"] = [part.role] * count
    if not part.identifiers:
        columns["row"] = list(range(1, count + 1))
    return columns | part.identifiers
