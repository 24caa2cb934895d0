"""What a network is trained to do: its loss, and how it is scored on data that it has not seen."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from statistics import fmean
from typing import ClassVar, Literal

import numpy as np
import torch
from scipy.stats import binomtest
from sklearn import metrics
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from qcnn_pl.conversion.copies import quantum_layers
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.experiments.data import Dataset, spread
from qcnn_pl.experiments.files.experiment import Experiment
from qcnn_pl.experiments.files.own_objects import Loss, require
from qcnn_pl.experiments.networks import build
from qcnn_pl.experiments.networks.qnodes import counting_qnodes
from qcnn_pl.experiments.scores import CONFIDENCE, Measures, Summary, prefixed

#: A summary keeps so many of a regression's predictions, for its figure.
MOST_PLOTTED = 500
MOST_ROC_CLASSES = 20

PartName = Literal["train", "validation", "test"]


class Stream(IntEnum):
    """A use of randomness. Its draws follow from the seed and a position, such as the step.

    So a checkpoint needs no generator's state, and scoring does not disturb training.
    """

    SHUFFLING = 0
    STEP = 1
    EVALUATION = 2
    VALIDATION = 3

    def generator(self, seed: int, position: int) -> np.random.Generator:
        return np.random.default_rng([seed, int(self), position])

    def seeded(self, seed: int, position: int) -> AbstractContextManager[None]:
        """A block in which torch draws from this stream."""
        return seeded(int(self.generator(seed, position).integers(2**63)))


@dataclass
class Task:
    """A network with its experiment and its data.

    Outputs and targets may have any shape here, since only the user's own loss gives them a
    meaning. Subclasses give them one: they check the outputs' shape, and have a loss and measures.

    Attributes:
        trained: All that training changes, as one module.
        steps: Those that the experiment asks for.
    """

    experiment: Experiment
    network: nn.Module
    data: Dataset
    own_loss: Loss | None

    name = "custom"
    measure_names: ClassVar[tuple[str, ...]] = ("loss",)

    def __post_init__(self) -> None:
        require("loss", self.own_loss)
        self.plan = plan = self.experiment.training
        if plan.monitor not in self.measure_names:
            raise InputError(
                f"training.monitor cannot be {plan.monitor!r} here. These data are scored by "
                f"{', '.join(self.measure_names)}."
            )
        self.trained = build.with_loss(self.network, self.own_loss)
        images = self.size("train")
        self.steps_per_epoch = math.ceil(images / plan.batch_size)
        # Batch normalisation cannot take one image alone, so such a one joins the batch before it.
        normalises = any(isinstance(layer, _BatchNorm) for layer in self.network.modules())
        if normalises and images > 1 and images % plan.batch_size == 1:
            self.steps_per_epoch -= 1
        self.validate_every = plan.validate_every or self.steps_per_epoch
        self.steps = plan.steps or plan.epochs * self.steps_per_epoch
        if plan.mode == "converted" or not any(p.requires_grad for p in self.network.parameters()):
            self.steps = 0

    def state(self) -> dict[str, Tensor]:
        return build.state_of(self.network, self.own_loss)

    def load(self, state: dict[str, Tensor], source: Path | None = None) -> None:
        build.load_state(self.network, state, self.own_loss, source)

    def size(self, part: PartName) -> int:
        labels = getattr(self.data, f"{part}_labels")
        return 0 if labels is None else len(labels)

    def batch(self, part: PartName, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs and the targets of some samples, ready for the network."""
        images, labels = (getattr(self.data, f"{part}_{kind}") for kind in ("images", "labels"))
        inputs = build.as_inputs(images[chosen], self.network, self.plan)
        return inputs, labels[chosen].to(inputs.device)

    def typical_batch(self, size: int | None = None) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Training inputs from every class, and their loss as a function of the outputs."""
        chosen = spread(self.size("train"), size or self.plan.batch_size)
        inputs, targets = self.batch("train", chosen)
        return inputs, lambda outputs: self.loss(self.shaped(outputs, targets), targets)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.own_loss is None:
            return self._usual_loss(outputs, targets)
        if isinstance(outputs, Tensor) and targets.is_floating_point():
            targets = targets.to(outputs.dtype)
        try:
            loss = self.own_loss(outputs, targets)
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            raise InputError(
                f"loss(outputs, targets) fails on {_described(outputs)} and "
                f"{_described(targets)}: {error}"
            ) from error
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError(
                f"loss must return a tensor that holds one number, the mean over the batch; got "
                f"{_described(loss)}."
            )
        return loss

    def validate(self, step: int) -> Measures:
        with Stream.VALIDATION.seeded(self.experiment.seed, step):
            return self._score("validation", self.size("validation"))[0]

    def test(self, images: int, draw: int = 0) -> Summary:
        """The scores of so many test images. The seed and the draw decide their shots."""
        with Stream.EVALUATION.seeded(self.experiment.seed, draw):
            measures, kept = self._score("test", images)
        scores: Summary = {"task": self.name, "test_images": images}
        return scores | prefixed("test_", measures) | self.details(*kept)

    def _score(self, part: PartName, images: int) -> tuple[Measures, list[Tensor]]:
        rows, total_loss = [], 0.0
        size = build.scoring_batch(self.network, self.data.train_images, self.plan)
        with evaluating(self.trained, self.plan.test_shots):
            for chosen in spread(self.size(part), images).split(size):
                inputs, targets = self.batch(part, chosen)
                outputs = self.shaped(self.network(inputs), targets)
                total_loss += self.loss(outputs, targets).item() * len(chosen)
                rows.append([each.cpu() for each in self.kept(outputs, targets)])
        kept = [torch.cat(column) for column in zip(*rows, strict=True)]
        if not (math.isfinite(total_loss) and all(each.isfinite().all() for each in kept)):
            raise QcnnError("The network's outputs are not finite. Lower training.learning_rate.")
        own_loss = {} if self.own_loss is None else {"loss": total_loss / images}
        return self.measures(*kept) | own_loss, kept

    def shaped(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The network's outputs for a batch, as the loss takes them."""
        return outputs

    def kept(self, outputs: Tensor, targets: Tensor) -> list[Tensor]:
        """The little that the measures need of a batch, with a row for each sample."""
        return []

    def measures(self, *kept: Tensor) -> Measures:
        return {}

    def details(self, *kept: Tensor) -> Summary:
        """What a summary says of the test part, beyond the measures."""
        return {}

    def _usual_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - targets).square().mean()


class Classification(Task):
    name = "classification"
    measure_names = ("accuracy", "loss", "auc", "balanced_accuracy")

    def shaped(self, outputs: Tensor, targets: Tensor) -> Tensor:
        expected = [len(targets), self.data.outputs]
        if not isinstance(outputs, Tensor) or list(outputs.shape) != expected:
            raise InputError(
                f"The model must return one logit for each class, a tensor of shape {expected} "
                f"for this batch; got {_described(outputs)}."
            )
        return outputs

    def kept(self, outputs: Tensor, targets: Tensor) -> list[Tensor]:
        return [as_logits(outputs), targets]

    def measures(self, *kept: Tensor) -> Measures:
        """The AUC is ``None`` if the labels are all of one class."""
        logits, labels = kept
        truth, guesses = labels.numpy(), logits.argmax(dim=1).numpy()
        # Balanced accuracy is the mean recall, here over the classes that occur.
        balanced = metrics.recall_score(truth, guesses, labels=np.unique(truth), average="macro")
        return {
            "accuracy": float(np.mean(truth == guesses)),
            "loss": nn.functional.cross_entropy(logits, labels).item(),
            "auc": _auc(_log_odds(logits), truth),
            "balanced_accuracy": float(balanced),
        }

    def details(self, *kept: Tensor) -> Summary:
        logits, labels = kept
        guesses, classes = logits.argmax(dim=1), range(logits.shape[1])
        right = binomtest(int((guesses == labels).sum()), len(labels))
        low, high = right.proportion_ci(CONFIDENCE, method="wilson")
        curves = map(_roc_curve, _log_odds(logits).T, (labels.numpy() == each for each in classes))
        return {
            "test_accuracy_low": float(low),
            "test_accuracy_high": float(high),
            "majority_accuracy": int(labels.bincount().max()) / len(labels),
            "confusion": metrics.confusion_matrix(labels, guesses, labels=classes).tolist(),
            "roc": list(curves) if len(classes) <= MOST_ROC_CLASSES else None,
        }

    def _usual_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.cross_entropy(as_logits(outputs), targets)


class Regression(Task):
    name = "regression"
    measure_names = ("loss", "r2", "rmse")

    def shaped(self, outputs: Tensor, targets: Tensor) -> Tensor:
        # Axes of one entry may differ. Torch would broadcast over them, to a wrong loss.
        if not isinstance(outputs, Tensor) or outputs.squeeze().shape != targets.squeeze().shape:
            raise InputError(
                f"The model must return a prediction of each target, a tensor of shape "
                f"{list(targets.shape)} for this batch; got {_described(outputs)}."
            )
        return outputs.reshape(targets.shape)

    def kept(self, outputs: Tensor, targets: Tensor) -> list[Tensor]:
        """If the targets are maps, all the pixels of all of them count as values of one target."""
        shape = len(targets), self.data.outputs or 1, -1
        outputs, targets = outputs.reshape(shape).double(), targets.reshape(shape).double()
        errors = (outputs - targets).square().mean(dim=2)
        return [errors, *torch.var_mean(targets, dim=2, correction=0), outputs.mean(dim=2)]

    def measures(self, *kept: Tensor) -> Measures:
        """R² and the RMSE are means over the targets. If none of them varies, there is no R²."""
        errors, variances, means, _ = kept
        error = errors.mean(dim=0)
        # Without the shift, rounding would leave a constant a variance such as 1e-34.
        variance = variances.mean(dim=0) + (means - means[0]).var(dim=0, correction=0)
        # As in scikit-learn, a constant target scores 1 if it is met, and else 0.
        explained = torch.where(variance > 0, 1 - error / variance, error == 0)
        return {
            "loss": float(error.mean()),
            "r2": float(explained.mean()) if variance.any() else None,
            "rmse": float(error.sqrt().mean()),
        }

    def details(self, *kept: Tensor) -> Summary:
        *_, targets, predictions = (rows[spread(len(rows), MOST_PLOTTED)].tolist() for rows in kept)
        fit = {"targets": targets, "predictions": predictions}
        return {"fit": fit} if self.data.targets else {}


class Segmentation(Task):
    """Maps of whole numbers. They have an accuracy if the outputs hold each pixel's logits."""

    measure_names = ("loss", "pixel_accuracy")

    def kept(self, outputs: Tensor, targets: Tensor) -> list[Tensor]:
        has_logits = isinstance(outputs, Tensor) and outputs.ndim > 2 and outputs.shape[1] > 1
        if not has_logits or outputs[:, 0].squeeze().shape != targets.squeeze().shape:
            return []
        guesses, truth = outputs.argmax(dim=1).flatten(1), targets.flatten(1)
        # A label such as 255 or −100 marks a pixel that has no class.
        has_class = (truth >= 0) & (truth < outputs.shape[1])
        return [(guesses == truth).sum(dim=1), has_class.sum(dim=1)]

    def measures(self, *kept: Tensor) -> Measures:
        right, counted = (int(each.sum()) for each in kept) if kept else (0, 0)
        return {"pixel_accuracy": right / counted if counted else None}


def task_of(experiment: Experiment, network: nn.Module, data: Dataset, loss: Loss | None) -> Task:
    if data.classes:
        return Classification(experiment, network, data, loss)
    if data.targets or experiment.training.task == "regression":
        return Regression(experiment, network, data, loss)
    first = data.train_labels[:1]
    kind = Segmentation if first.ndim > 1 and not first.is_floating_point() else Task
    return kind(experiment, network, data, loss)


def outputs_of(network: nn.Module, images: Tensor, experiment: Experiment) -> Tensor:
    """The logits, or the predictions, for inputs that have no targets."""
    plan = experiment.training
    with evaluating(network, plan.test_shots), Stream.EVALUATION.seeded(experiment.seed, 0):
        batches = images.split(build.scoring_batch(network, images, plan))
        inputs = (build.as_inputs(each, network, plan) for each in batches)
        outputs = torch.cat([network(each).cpu() for each in inputs])
    return as_logits(outputs) if plan.task == "classification" else outputs


@contextmanager
def evaluating(network: nn.Module, shots: int | None = None) -> Iterator[None]:
    """No gradients, no dropout, and normalisation by the running statistics. Shots stay on.

    Args:
        shots: For each pixel that is estimated, in place of the layers' own precision.
    """
    modes = {module: module.training for module in network.modules()}
    settings = {layer: layer.settings for layer in quantum_layers(network).values()}
    try:
        for layer in settings:
            if shots and layer.settings.estimates:
                # The Gaussian model has no shots, so it gets the error of so many Hadamard tests.
                as_noise = {"epsilon": max(1e-6, 0.5 / math.sqrt(shots))}
                layer.configure(**{"shots": shots} if layer.backend.runs_circuits else as_noise)
        network.eval()
        with torch.no_grad(), counting_qnodes(network):
            yield
    finally:
        for module, was_training in modes.items():
            module.training = was_training
        for layer, own in settings.items():
            layer.settings = own


def as_logits(outputs: Tensor) -> Tensor:
    """A model that ends in a softmax gives probabilities. Their logarithms are its logits."""
    rounding = torch.finfo(outputs.dtype)
    if outputs.min() >= 0 and (outputs.sum(dim=1) - 1).abs().max() < max(1e-5, 4 * rounding.eps):
        return outputs.clamp(min=rounding.tiny).log()
    return outputs


def _log_odds(logits: Tensor) -> np.ndarray:
    """log(p / (1 − p)) of each class. It ranks as p does, where p itself would round to 0 or 1."""
    padded = nn.functional.pad(logits.double(), (1, 1), value=-math.inf)
    before = padded.logcumsumexp(dim=1)[:, :-2]
    after = padded.flip(1).logcumsumexp(dim=1).flip(1)[:, 2:]
    return (logits - before.logaddexp(after)).numpy()


def _auc(odds: np.ndarray, truth: np.ndarray) -> float | None:
    """As MedMNIST's evaluator has it: the plain mean over classes of one against the rest.

    With two classes it is that of the second class alone.
    """
    present = np.unique(truth)
    if len(present) < 2:
        return None
    ranked = [1] if odds.shape[1] == 2 else present
    return fmean(metrics.roc_auc_score(truth == label, odds[:, label]) for label in ranked)


def _roc_curve(scores: np.ndarray, is_positive: np.ndarray) -> list[float] | None:
    """The true-positive rate at the false-positive rates 0, 0.01, …, 1."""
    if is_positive.all() or not is_positive.any():
        return None
    false_rates, true_rates, _ = metrics.roc_curve(is_positive, scores)
    return np.interp(np.linspace(0, 1, 101), false_rates, true_rates).round(4).tolist()


def _described(value: object) -> str:
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')} of shape {list(value.shape)}"
    return f"a {type(value).__name__}"
