"""A data set, and the one pipeline that makes it of any source: label, split and prepare."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike, fspath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.core.geometry import size_text
from qcnn_pl.experiments.data.labels import class_numbers, find_classes, find_targets, target_values
from qcnn_pl.experiments.data.layout import describe_shape, laid_out, laid_out_alike
from qcnn_pl.experiments.data.own import AT_ONCE, OwnData, are_maps
from qcnn_pl.experiments.data.parts import Data, Part, some
from qcnn_pl.experiments.data.preparation import Preparation, precision_for, usual_precision
from qcnn_pl.experiments.data.sources import Reader, by_role
from qcnn_pl.experiments.data.tables import Known

_TASKS = ("classification", "regression")
_PREPARING_KEYS = {"scale", "mean", "std", "shape", "channels"}
_FILE_KEYS = {"label_column", "id_column", "encoding", "background"}


@dataclass(frozen=True)
class Dataset:
    """Samples of shape (samples, channels, ...), and labels that index ``classes``.

    Series and volumes are held under the same names as images. The validation part is None if
    the source has none and none was asked for. For a regression there are no classes, and the
    labels have the shape (samples, targets), in the source's own units.
    """

    train_images: Tensor
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor
    classes: list[str]
    validation_images: Tensor | None = None
    validation_labels: Tensor | None = None
    #: How the raw values became these tensors.
    preparation: Preparation | None = None
    #: Sentences on the choices that reading made.
    notes: tuple[str, ...] = ()
    #: The names of a regression's targets.
    targets: list[str] = field(default_factory=list)
    #: Whether the samples reach the network unprepared, as the user's own model gets them.
    as_given: bool = False
    #: Both fingerprints, while the samples stay in the user's own objects. The tensors then have
    #: only a length, a shape and an index.
    digests: tuple[str, str | None] | None = None

    @property
    def outputs(self) -> int:
        """How many numbers a network gives for each sample."""
        return len(self.targets or self.classes)

    @property
    def shape(self) -> tuple[int, ...]:
        """(channels, length), (channels, height, width) or (channels, depth, height, width)."""
        return tuple(self.train_images.shape[1:])

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the samples."""
        return getattr(torch, self.preparation.dtype) if self.preparation else torch.float32

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the training and test parts, whatever files they came from."""
        return self.digests[0] if self.digests else self._hash("train", "test")

    @cached_property
    def validation_fingerprint(self) -> str | None:
        """A hash of the validation part, if there is one."""
        if self.validation_labels is None:
            return None
        return self.digests[1] if self.digests else self._hash("validation")

    def describe(self) -> str:
        """What was read: the shape, the range, and the samples of each split and class.

        >>> from qcnn_pl.experiments import load_data
        >>> print(load_data("digits").describe())  # doctest: +ELLIPSIS
        Data: images of 8×8 with 1 channel, in 10 classes.
          Values from 0 to 1 are taken as they are.
          train: 1,437 (0: 142, 1: 146, ...)
          test: 360 (0: 36, 1: 36, ...)
          The test part is 20% of each class.
        """
        size = size_text(self.shape)
        kind = f"samples of {size}" if self.as_given else describe_shape(self.shape)
        task = f"to predict {some(self.targets)}" if self.targets else f"in {self.outputs} classes"
        if not self.outputs:
            task = f"with targets of shape {list(self.train_labels.shape[1:])}"
        extent = self.preparation and self.preparation.extent
        values = f"Values x, nearly all {extent}, become {self.preparation}."
        if not extent or str(self.preparation) == "x":
            values = f"Values {f'{extent} ' if extent else ''}are taken as they are."
        lines = [f"Data: {kind}, {task}.", values]
        for role, _, labels in self._parts("train", "validation", "test"):
            lines.append(f"{role}: {len(labels):,} ({self._describe_labels(labels)})")
        return "\n  ".join([*lines, *self.notes])

    def _describe_labels(self, labels: Tensor) -> str:
        if self.digests:
            return "read batch by batch"
        if self.targets:
            return f"targets from {labels.min():.4g} to {labels.max():.4g}"
        sizes = labels.bincount(minlength=len(self.classes)).tolist()
        return some([f"{name}: {n:,}" for name, n in zip(self.classes, sizes, strict=True)], 30)

    def _parts(self, *roles: str) -> Iterator[tuple[str, Tensor, Tensor]]:
        for role in roles:
            if (labels := getattr(self, f"{role}_labels")) is not None:
                yield role, getattr(self, f"{role}_images"), labels

    def _hash(self, *roles: str) -> str:
        digest = hashlib.sha256(repr((self.shape, self.classes)).encode())
        for _, images, labels in self._parts(*roles):
            digest.update(images.numpy().data)
            digest.update(labels.numpy().data)
        return digest.hexdigest()


def load_data(
    source: object = "digits", *, task: str = "classification", **keys: object
) -> Dataset:
    """Load labelled images, series or volumes. They give the same tensors in every format.

    Args:
        source: A name such as ``"digits"``, ``"mnist"`` or ``"breastmnist"``, or a path. Or
            arrays ``(X, y)``, or anything else that ``train`` takes as ``data=``, read whole.
        task: ``"regression"`` reads the labels as numbers to predict, as ``training.task`` does.
        **keys: Other keys of an experiment's ``[data]`` table.

    Raises:
        InputError: If the source is damaged, or if its layout needs a key to settle it.

    >>> from qcnn_pl.experiments import load_data
    >>> load_data("digits", train_limit=100).train_images.shape
    torch.Size([100, 1, 8, 8])
    """
    if task not in _TASKS:
        raise InputError(f"task cannot be {task!r}. {suggest(task, _TASKS)}")
    own = None
    if isinstance(source, Data):
        keys = source.model_dump() | keys
    elif isinstance(source, str | PathLike):
        keys["source"] = fspath(source)
    else:
        own = OwnData(source)
    return _in_memory(new_dataset(Data.from_table(keys, "data"), task, own))


def new_dataset(
    keys: Data, task: str, own: OwnData | None, model: object = None, has_loss: bool = False
) -> Dataset:
    """The data for a new run, whose training part decides the preparation.

    The user's own ``model`` gets their own samples as they are, unless a key says otherwise.
    """
    given = keys.model_dump(exclude_defaults=True).keys()
    if own and (idle := given & _FILE_KEYS):
        raise InputError(f"data.{min(idle)} is for files, and data= reads none. Remove that key.")
    parts = own.parts if own else by_role(Reader(keys, Known(task == "regression")).parts())
    if "train" not in parts:
        raise InputError(f"{'data=' if own else keys.source} has no train part. Add one.")
    preparation = _for_labels(parts, keys, task, model if own else None, has_loss)
    if not own:
        parts = laid_out_alike(parts, keys.shape, keys.channels)
    chosen = _split(parts, keys, preparation)["train"]
    _refuse_copies(parts)
    if own and model is not None and not given & _PREPARING_KEYS:
        return assemble(parts, keys, preparation, as_given=True)
    probe = laid_out(parts["train"].probe(chosen), keys.shape, keys.channels)
    dataset = assemble(parts, keys, preparation.fitted_to(probe, keys))
    return replace(dataset, notes=tuple(dict.fromkeys([*probe.notes, *dataset.notes])))


def assemble(
    parts: dict[str, Part], keys: Data, preparation: Preparation, as_given: bool = False
) -> Dataset:
    """Files, which are laid out already, are read whole, and the user's objects as indexed.

    Without a training part, the test part stands in for it, and has a scale of its own.
    """
    training, digests = parts.get("train"), {}
    fields: dict[str, Any] = {"preparation": preparation, "as_given": as_given}
    notes = [note for part in parts.values() for note in part.notes]
    for role, chosen in _split(parts, keys, preparation).items():
        part = parts[role if role in parts else "train"]
        digests[role] = part.digest
        full_scale = None if training else keys.scale
        if not (as_given or keys.scale or part is training):
            probe = laid_out(part.probe(chosen), preparation.shape, keys.channels)
            full_scale = preparation.scale_of(probe)
        # A limit keeps a random subset, which is the same for every seed.
        kept = np.random.default_rng(0).permutation(len(chosen))[: getattr(keys, f"{role}_limit")]
        samples = _Samples(part, chosen[np.sort(kept)], preparation, keys, full_scale, as_given)
        for name in [role] if training else ["train", "test"]:
            fields[f"{name}_images"] = _Column(samples.inputs, len(kept))
            fields[f"{name}_labels"] = _Column(samples.targets, len(kept))
        if role == "test" and part is training:
            whole = "each class" if preparation.classes else "the samples"
            notes.append(f"The test part is {100 * keys.test_fraction:g}% of {whole}.")
        if role == "validation" and part is not training and keys.validation_fraction:
            notes.append("The source has a validation part, so data.validation_fraction is unused.")

    fields |= {"classes": preparation.classes, "targets": list(preparation.targets)}
    dataset = Dataset(**fields, notes=tuple(dict.fromkeys(notes)))
    if not digests["test"]:
        return _in_memory(dataset)
    digest = hashlib.sha256((digests.get("train", "") + digests["test"]).encode()).hexdigest()
    return replace(dataset, digests=(digest, digests.get("validation")))


def _split(parts: dict[str, Part], keys: Data, preparation: Preparation) -> dict[str, np.ndarray]:
    """The places of each split's samples in its part. They are the same for every seed.

    A split that has no part takes a share of each class, or of each range of the first target,
    from the training part.
    """
    ranks = {role: _ranks(part, preparation) for role, part in parts.items()}
    # Sorted by label, the order no longer depends on the format.
    places = {role: np.argsort(ranks[role], kind="stable") for role in parts}
    for role, share in (("test", keys.test_fraction), ("validation", keys.validation_fraction)):
        if share and role not in parts and (training := parts.get("train")):
            shuffled = np.random.default_rng(0).permutation(places["train"])
            shuffled = shuffled[np.argsort(ranks["train"][shuffled], kind="stable")]
            # A sample is held out whenever the running total of the share passes a whole number.
            held_out = np.diff(np.ceil(np.arange(len(shuffled) + 1) * share - 1e-9)) > 0
            if held_out.all() or not held_out.any():
                raise InputError(f"{training.source} has too few images to split. Add more.")
            places["train"], places[role] = shuffled[~held_out], shuffled[held_out]
    return places


def _ranks(part: Part, preparation: Preparation) -> np.ndarray:
    """Each sample's class, or first target. Zeros, if the labels were not all surveyed."""
    if len(np.asarray(part.labels)) == len(part) and (preparation.classes or preparation.targets):
        return _encoded(part, preparation).reshape(len(part), -1)[:, 0]
    return np.zeros(len(part))


def _in_memory(dataset: Dataset) -> Dataset:
    read: dict[str, Any] = {n: c[:] for n, c in vars(dataset).items() if isinstance(c, _Column)}
    return replace(dataset, **read, digests=None)


def _refuse_copies(parts: dict[str, Part]) -> None:
    """Held-out samples may equal training's only about as often as those equal one another."""
    trained = Counter(parts["train"].checksums)
    chance = sum(size for size in trained.values() if size > 1) / trained.total()
    for role in sorted(parts.keys() - {"train"}):
        checksums = parts[role].checksums
        copies, size = sum(each in trained for each in checksums), len(checksums)
        if copies > max(1, size * (chance + 0.1) + 4 * math.sqrt(size * chance * (1 - chance))):
            raise InputError(
                f"{parts[role].source} has {copies:,} of the training samples among its {size:,}, "
                f"so they are not held out. Remove them from the {role} or the training part."
            )


def _for_labels(
    parts: dict[str, Part], keys: Data, task: str, model: object, has_loss: bool
) -> Preparation:
    """A preparation that changes no input. It has classes, or targets, or for maps neither."""
    training, found = parts["train"], np.asarray(parts["train"].labels)
    dtype = usual_precision(model)
    plain = Preparation(training.values.shape[1:], [], [], 1, [0.0], [1.0], 1, None)
    plain = replace(plain, names=training.names, dtype=dtype, target_dtype=dtype)
    if task == "regression":
        is_raw = model is not None and are_maps(found)
    else:
        is_raw = model is not None and has_loss and (found.dtype.kind == "f" or found[0].size > 1)
    if not (is_raw or task == "regression"):
        classes, labels = find_classes(list(parts.values()), keys)
        return replace(plain, classes=classes, labels=labels)
    if keys.classes:
        raise InputError("These targets are numbers to predict. Remove data.classes.")
    if is_raw:
        return replace(plain, target_dtype=precision_for(found.reshape(-1, 1), dtype))
    targets = find_targets(training)
    precision = precision_for(target_values(training, targets), dtype)
    # Listed layers compute at the samples' precision, which must hold their predictions too.
    dtype = precision if model is None else dtype
    return replace(plain, targets=targets, dtype=dtype, target_dtype=precision)


def _encoded(part: Part, preparation: Preparation) -> np.ndarray:
    if preparation.classes:
        return class_numbers(part, preparation.classes, preparation.labels)
    found = target_values(part, preparation.targets) if preparation.targets else part.labels
    assert found is not None
    return found.astype(preparation.target_dtype if found.dtype.kind == "f" else np.int64)


@dataclass
class _Samples:
    """The chosen samples of a part, as tensors.

    Targets that are asked for just after their inputs come from the same reading, so that an
    augmentation which moves both leaves them matched.
    """

    part: Part
    chosen: np.ndarray
    preparation: Preparation
    keys: Data
    full_scale: float | None
    as_given: bool
    latest: tuple[np.ndarray, Part] | None = None

    def inputs(self, index: np.ndarray | slice) -> Tensor:
        part, preparation = self.part.read(self.chosen[index]), self.preparation
        self.latest = self.chosen[index], part
        if not self.as_given:
            values = laid_out(part, preparation.shape, self.keys.channels).values
            return preparation.normalised(values, self.full_scale)
        if part.values.dtype.kind != "f" and part.values.dtype != np.uint8:
            return torch.from_numpy(part.values)
        floats = torch.from_numpy(part.values.astype(preparation.dtype))
        return floats / 255 if part.values.dtype == np.uint8 else floats

    def targets(self, index: np.ndarray | slice) -> Tensor:
        places = self.chosen[index]
        read = map(self.part.read, np.split(places, range(AT_ONCE, len(places), AT_ONCE)))
        parts = [self.latest[1]] if self.latest and np.array_equal(places, self.latest[0]) else read
        encoded = [_encoded(each, self.preparation) for each in parts]
        return torch.from_numpy(np.concatenate(encoded))


class _Column:
    """Stands for a tensor of inputs or of targets."""

    def __init__(self, read: Callable[[np.ndarray | slice], Tensor], length: int) -> None:
        self._read, self._length = read, length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Tensor | slice) -> Tensor:
        return self._read(index.numpy() if isinstance(index, Tensor) else index)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (self._length, *self[:1].shape[1:])
