"""The data of an experiment or of a stored run, and other data under a run's preparation."""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

from qcnn_pl.compat.first_data import ReaderWithMasks, assumed_preparation, first_reading
from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data import Data, Dataset, Preparation
from qcnn_pl.experiments.data.dataset import assemble, new_dataset
from qcnn_pl.experiments.data.images import ImageReader
from qcnn_pl.experiments.data.layout import laid_out, laid_out_alike
from qcnn_pl.experiments.data.named import NAMES
from qcnn_pl.experiments.data.own import OwnData
from qcnn_pl.experiments.data.parts import DataWarning, Part, warn
from qcnn_pl.experiments.data.sources import Reader, by_role
from qcnn_pl.experiments.data.tables import Known
from qcnn_pl.experiments.files.experiment import Experiment, Overrides, keys_of
from qcnn_pl.experiments.files.own_objects import MissingObjectError, require
from qcnn_pl.experiments.training.runs import Run


class _Found(NamedTuple):
    """A run's own data, and what they were assembled from."""

    dataset: Dataset
    parts: dict[str, Part]
    keys: Data


def data_of(experiment: Experiment, resumed: Run | None = None) -> Dataset:
    """What the experiment trains on. Unless they have changed, a resumed run's are as they were."""
    keys, own, plan = experiment.data, experiment.dataset, experiment.training
    if own is None:
        require("source", keys.source)
    if resumed and resumed.manifest_file.exists() and (found := _find(resumed, keys, own)):
        return found.dataset
    return new_dataset(keys, plan.task, own, experiment.model, plan.loss is not None)


def load_run_data(run: Run, experiment: Experiment, overrides: Overrides = None) -> Dataset:
    """The run's own data, split as they were; or other data, none of which was trained on."""
    trained, wanted, own = run.experiment().data, experiment.data, experiment.dataset
    if own is None:
        require("source", wanted.source)
        check_reads_files(run)
    as_trained = trained.model_copy(update={"source": wanted.source})
    found = _find(run, as_trained, own)
    if found and wanted == as_trained:
        return found.dataset
    as_given = run.manifest.get("as_given", False)
    preparation = (found and found.dataset.preparation) or run_preparation(run)
    if not as_given:
        preparation = preparation.with_moments_of(wanted)

    if found:
        for role, key in (("test", "test_fraction"), ("validation", "validation_fraction")):
            if getattr(wanted, key) != getattr(trained, key) and role not in found.parts:
                raise InputError(
                    f"data.{key} was {getattr(trained, key)} in training. Any other share would "
                    "hold out images that were trained on. To score fewer, set data.test_limit."
                )
        limits = wanted.model_dump(include={"train_limit", "validation_limit", "test_limit"})
        return assemble(found.parts, found.keys.model_copy(update=limits), preparation, as_given)

    keys = other_keys(run, experiment, overrides)
    parts = own.matched_to(preparation.names) if own else by_role(read_for(preparation, keys))
    if wanted.source == trained.source and not (own and "test" in parts):
        raise InputError(
            f"{'data=' if own else trained.source} has changed since the run, so its held-out "
            "images may have been trained on. Restore it, or give other images as "
            + ("data={'test': ...}." if own else "--data.")
        )
    test = parts.get("test") or next(iter(parts.values()))
    return assemble({"test": test}, keys, preparation, as_given)


def run_preparation(run: Run) -> Preparation:
    """The preparation that a run was trained with. If it stored none, its data tell."""
    if stored := run.manifest.get("preparation"):
        return Preparation.from_json(stored)
    keys = run.experiment().data
    found = None if keys.source in NAMES else _find(run, keys, None)
    return (found and found.dataset.preparation) or assumed_preparation(run.manifest, keys)


def other_keys(run: Run, experiment: Experiment, overrides: Overrides) -> Data:
    """The keys for another source, less those that spoke only of training's."""
    trained, wanted = run.experiment().data, experiment.data
    inherited = [
        key
        for key in ("test_limit", "scale")
        if f"data.{key}" not in keys_of(overrides) and getattr(wanted, key) == getattr(trained, key)
    ]
    return wanted.model_copy(update=dict.fromkeys(inherited))


def read_for(preparation: Preparation, keys: Data) -> list[Part]:
    """The parts of another source, in a run's shape."""
    known = Known(bool(preparation.targets), preparation.names, math.prod(preparation.shape))
    parts = []
    for part in Reader(keys.model_copy(update={"shape": list(preparation.shape)}), known).parts():
        parts.append(laid_out(part, preparation.shape, keys.channels))
        if parts[-1].values.size != part.values.size and keys.shape is None:
            warn(f"{part.source}: {parts[-1].notes[-1]}")
    return parts


def check_reads_files(run: Run) -> None:
    if run.manifest.get("as_given"):
        raise MissingObjectError(
            f"The model in {run.folder} took data= as it was, so it is not known how to prepare a "
            "file for it. From Python, give evaluate your data=, or use load_model on your tensors."
        )


def _find(run: Run, keys: Data, own: OwnData | None) -> _Found | None:
    """The data, if some release's way of reading gives the very ones that the run trained on."""
    manifest, stored = run.manifest, run.manifest.get("preparation")
    preparation = Preparation.from_json(stored) if stored else None
    if own and not preparation:
        return None
    for images in [ImageReader(keys)] if own else [ImageReader(keys), ReaderWithMasks(keys)]:
        # A source that is not the run's own may well be unreadable with the run's keys.
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
            if preparation is None or preparation.as_released:
                read, used, preparation = first_reading(manifest, keys)
            else:
                known = Known(bool(preparation.targets), preparation.names, is_trusted=True)
                read, used = [] if own else Reader(keys, known, images).parts(), keys
            parts = own.matched_to(preparation.names) if own else by_role(read, preparation.labels)
            if "train" not in parts:
                return None
            if not own:
                parts = laid_out_alike(parts, preparation.shape, used.channels)
            dataset = assemble(parts, used, preparation, manifest.get("as_given", False))
            if dataset.fingerprint == manifest["data_fingerprint"]:
                return _Found(dataset, parts, used)
    return None
