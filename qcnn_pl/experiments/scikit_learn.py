"""A quantum convolutional network as a scikit-learn classifier and regressor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from qcnn_pl.core.errors import InputError, check_whole
from qcnn_pl.experiments.data import Data, Dataset, Preparation
from qcnn_pl.experiments.data.layout import laid_out
from qcnn_pl.experiments.data.parts import Part
from qcnn_pl.experiments.data.preparation import precision_for, usual_precision
from qcnn_pl.experiments.files.experiment import Experiment, Overrides, keys_of
from qcnn_pl.experiments.training.tasks import outputs_of
from qcnn_pl.experiments.training.trainer import fit, generator_lock

#: A convolution halves each axis that is longer than this.
_LONGEST_KEPT = 4
#: These need a baseline, or samples that are held out.
_OF_A_RUN = ("task", "baseline", "controls", "keep_best", "patience", "validate_every", "monitor")
_KEYS_OF_A_RUN = ("data.", *(f"training.{name}" for name in _OF_A_RUN))


@dataclass(kw_only=True, eq=False, repr=False)
class _QuantumCNN(BaseEstimator):
    channels: Sequence[int] = (8, 16)
    kernel_size: int = 3
    shape: Sequence[int] | None = None
    steps: int = 150
    batch_size: int = 64
    learning_rate: float = 0.02
    backend: Any = "emulator"
    max_shots: float | None = None
    overrides: Overrides = None
    random_state: int | np.random.RandomState | None = None

    def _fit(self, samples: np.ndarray, labels: np.ndarray, **names: Any) -> Self:
        """Train on every sample. ``names`` are those of the classes, or of the targets."""
        part = laid_out(Part(samples, None, "X"), self._shape_of(samples), None)
        task = "regression" if "targets" in names else "classification"
        experiment = self._experiment(part.values.shape[2:], task)
        if experiment.training.mode == "converted":
            raise InputError('mode "converted" is for train. Fit in "classical" mode, and convert.')
        plain = Preparation((), [], [], 1, [0.0], [1.0], 1, None, dtype=usual_precision())
        preparation = plain.fitted_to(part, experiment.data)
        if labels.dtype.kind == "f":
            preparation = replace(preparation, dtype=precision_for(labels, preparation.dtype))
            labels = labels.astype(preparation.dtype)
        inputs, targets = preparation.normalised(part.values), torch.from_numpy(labels)
        data = Dataset(inputs, targets, inputs[:0], targets[:0], preparation=preparation, **names)
        self.model_, self.ledger_ = fit(experiment, data)
        self.preparation_, self.experiment_ = preparation, experiment
        self._sample_shape = samples.shape[1:]
        return self

    def _outputs(self, X: ArrayLike) -> Tensor:
        check_is_fitted(self, "model_")
        samples = validate_data(self, X, reset=False, allow_nd=True)
        if (found := samples.shape[1:]) != self._sample_shape:
            raise InputError(
                f"X has samples of {found}. Give them as in fit: {self._sample_shape}."
            )
        part = laid_out(Part(samples, None, "X"), self.preparation_.shape, None)
        inputs = self.preparation_.normalised(part.values)
        with generator_lock:
            return outputs_of(self.model_, inputs, self.experiment_).double()

    def _shape_of(self, samples: np.ndarray) -> Sequence[int] | None:
        is_series = samples.ndim == 2 and math.isqrt(samples.shape[1]) ** 2 != samples.shape[1]
        shape = (1, samples.shape[1]) if self.shape is None and is_series else self.shape
        return Data.from_table({"shape": np.asarray(shape).tolist()}, type(self).__name__).shape

    def _experiment(self, sides: Sequence[int], task: str) -> Experiment:
        if idle := [key for key in keys_of(self.overrides) if key.startswith(_KEYS_OF_A_RUN)]:
            raise InputError(f"{idle[0]} is for train, and means nothing to an estimator.")
        # A grid of parameters may hold NumPy's numbers, which the tables do not take.
        names = ("steps", "batch_size", "learning_rate", "max_shots")
        training = {name: np.asarray(getattr(self, name)).tolist() for name in names}
        check_whole("kernel_size", self.kernel_size, 1)
        size, layers = int(self.kernel_size), []
        for channels in np.atleast_1d(self.channels).tolist():
            strides = [2 if side > _LONGEST_KEPT else 1 for side in sides]
            sides = [
                (side - size % 2) // step + 1 for side, step in zip(sides, strides, strict=True)
            ]
            layer = {"channels": channels, "kernel_size": size, "stride": strides}
            layers.append({"type": "quantum", "padding": size // 2, **layer})
        table = {
            "name": type(self).__name__,
            "seed": int(check_random_state(self.random_state).randint(2**31)),
            "backend": self.backend,
            "data": {"scale": 1.0, "mean": "auto", "std": "auto"},
            "layers": layers,
            "training": {"task": task, "schedule": "cosine", **training},
        }
        return Experiment.from_table(table, type(self).__name__).updated(self.overrides or {})


class QuantumCNNClassifier(ClassifierMixin, _QuantumCNN):
    """Quantum convolutions and a classical dense head, trained through shots to tell classes apart.

    Samples are arrays of images, series or volumes, or flat rows. A row is a grey image if its
    length is a square, and a series otherwise. Each channel is standardised.

    Args:
        channels: The number of kernels in each quantum convolution. Each has a stride of 2 along
            the axes that are longer than 4.
        kernel_size: The side of a kernel.
        shape: (channels, ...) of one sample, as for ``data.shape``.
        steps: How many batches Adam takes.
        batch_size: The samples in a batch.
        learning_rate: The first step's. It falls to 0 along a cosine.
        backend: A backend's name, a profile or a PennyLane device.
        max_shots: The budget of one fit, from which the layers' precision is chosen.
        overrides: Any other dotted keys of an experiment, such as ``{"quantum.sigma": 2}``.
        random_state: It decides the first weights, the batches and the shots.

    Attributes:
        model_: The trained torch module.
        ledger_: What the fit spent. ``qc.track(model_)`` counts the shots of predictions.
        preparation_: How samples become the module's input.
        experiment_: The experiment that was trained.
        classes_: The labels, in the order of the columns of :meth:`predict_proba`.

    >>> X, y = torch.rand(20, 16).numpy(), ["bar", "stripe"] * 10
    >>> qc.QuantumCNNClassifier(steps=2).fit(X, y).predict_proba(X).shape
    (20, 2)
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train on all of these samples, from new weights."""
        samples, labels = validate_data(self, X, y, allow_nd=True)
        check_classification_targets(labels)
        self.classes_, numbers = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("y has only one class. Give samples of at least two.")
        return self._fit(samples, numbers, classes=list(map(str, self.classes_)))

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probability of each class. It takes shots, and the same call repeats its result."""
        return self._outputs(X).softmax(dim=1).numpy()

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likeliest label of each sample."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class QuantumCNNRegressor(MultiOutputMixin, RegressorMixin, _QuantumCNN):
    """As :class:`QuantumCNNClassifier`, to predict one or several numbers in their own units."""

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train on all of these samples, from new weights."""
        samples, targets = validate_data(self, X, y, allow_nd=True, multi_output=True)
        self._target_shape = targets.shape[1:]
        columns = targets.reshape(len(targets), -1).astype(float)
        return self._fit(samples, columns, classes=[], targets=[*map(str, range(len(columns.T)))])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The targets of each sample. It takes shots, and the same call repeats its result."""
        return self._outputs(X).numpy().reshape(-1, *self._target_shape)
