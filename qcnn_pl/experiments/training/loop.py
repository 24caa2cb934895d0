"""The training loop: steps, validations, checkpoints and the test, in their order."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import lru_cache, partial
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor, nn, optim

from qcnn_pl.backends.processors.journal import open_journal
from qcnn_pl.conversion.copies import quantum_layers
from qcnn_pl.core.errors import InputError, QcnnError, ShotBudgetError
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.ledger import Ledger, tracking
from qcnn_pl.core.progress import Progress
from qcnn_pl.experiments.data import Dataset
from qcnn_pl.experiments.files.experiment import Experiment
from qcnn_pl.experiments.files.tables import Training
from qcnn_pl.experiments.networks.assembly import Units
from qcnn_pl.experiments.networks.build import backend_names, load_state, state_of, with_loss
from qcnn_pl.experiments.networks.qnodes import counting_qnodes
from qcnn_pl.experiments.scores import MEASURES, Measures, Summary, prefixed, spending
from qcnn_pl.experiments.training.pricing import Budget, course_of
from qcnn_pl.experiments.training.runs import Checkpoint, StepRecord
from qcnn_pl.experiments.training.tasks import Stream, Task, as_logits
from qcnn_pl.nn.layer import QuantumLayer

#: The progress bar shows the mean loss of so many steps.
_STEPS_AVERAGED = 12


class Loop:
    """One network's training, from its first step to its test. It needs no folder.

    Attributes:
        label: The network's name in the progress display.
    """

    def __init__(
        self, experiment: Experiment, network: nn.Module, task: Task, progress: Progress
    ) -> None:
        self.experiment, self.network, self.task = experiment, network, task
        self.progress, self.label = progress, backend_names(network)
        self.budget = Budget(experiment.training, network, task)
        self._descent = Descent(experiment, network, task)
        self.course = self._descent.course
        self.history: list[StepRecord] = []
        self.ledger = Ledger(network)
        #: The step, the total shots and the measures of each validation.
        self._validations: list[Measures] = []
        self._best_weights: dict[str, Tensor] = {}
        self._checkpoint_file: Path | None = None
        self._stopped_early = False

    @property
    def done(self) -> int:
        return len(self.history)

    @property
    def is_cut_short(self) -> bool:
        """Whether it was the budget that ended training."""
        return self.done < self.course.steps and not self._stopped_early

    def state(self) -> dict[str, Tensor]:
        return state_of(self.network, self.task.own_loss)

    def restore(self, checkpoint_file: Path) -> None:
        saved = Checkpoint.read(checkpoint_file)
        if len(saved.history) > self.course.steps:
            raise InputError(
                f"{checkpoint_file} is at step {len(saved.history)}, past the "
                f"{self.course.steps} asked for. Raise --epochs, or choose another --out."
            )
        load_state(self.network, saved.weights, self.task.own_loss, checkpoint_file)
        optimizer = self._descent.optimizer
        optimizer.load_state_dict(optimizer.state_dict() | {"state": saved.moments})
        self.ledger.load_state_dict(saved.ledger)
        self.history, self._validations = saved.history, saved.validation
        self._best_weights = saved.best_weights

    def train(self, checkpoint_file: Path | None = None) -> None:
        """Take steps until they, the patience or the budget run out. Keep the chosen weights."""
        self._checkpoint_file = checkpoint_file
        with tracking(self.ledger):
            with suppress(ShotBudgetError):
                self._take_steps()
            self._stopped_early = self.done < self.course.steps and self._is_out_of_patience()
            self._save()
            # What follows is left out of the checkpoint, since a longer run would not do it here.
            self._checkpoint_file = None
            with suppress(ShotBudgetError):  # Bills over their quotes may leave only the test.
                self._validate()
        if self._best_weights:
            load_state(self.network, self._best_weights, self.task.own_loss)

    def test(self) -> Summary:
        """Take the run's last shots. Gives its cost, how training ended, and its scores."""
        started = time.monotonic() - self._seconds
        with tracking(self.ledger):
            images = self.budget.open_test(self.ledger)
            scores = self.task.test(self.network, self.experiment.seed, 0, images)
        kept = self._best_validation() if self._best_weights else self._present_validation()
        summary: Summary = {"name": self.experiment.name}
        summary |= spending(backend_names(self.network), self.ledger, time.monotonic() - started)
        summary |= {
            "steps": self.done,
            "planned_steps": self.course.steps,
            "stopped_by_budget": self.is_cut_short,
            "stopped_early": self._stopped_early,
            "best_step": kept["step"] if self.done and self._best_weights else None,
            "validation": self._validations,
        }
        measures = {name: kept.get(name) for name in self.task.measure_names}
        return summary | prefixed("validation_", measures) | scores

    def metrics(self) -> list[Measures]:
        """The rows of ``metrics.csv``."""
        validations = {record["step"]: record for record in self._validations}
        rows = []
        for step, (loss, shots, seconds) in enumerate(self.history, start=1):
            row = {"step": step, "epoch": math.ceil(step / self.course.steps_per_epoch)}
            scores = {k: v for k, v in validations.get(step, {}).items() if k in MEASURES}
            spent = {"loss": loss, "shots": shots, "seconds": round(seconds, 3)}
            rows.append(row | spent | prefixed("validation_", scores))
        return rows

    @property
    def _seconds(self) -> float:
        return self.history[-1].seconds if self.history else 0.0

    def _take_steps(self) -> None:
        last_saved, first_step = time.monotonic(), self.done
        started = last_saved - self._seconds
        while True:
            if self.done > 0 and self.done % self.course.validate_every == 0:
                self._validate()
            if self.done >= self.course.steps or self._is_out_of_patience():
                return
            if not (left := self.budget.open_step(self.ledger, self.course.steps - self.done)):
                return
            with self._saving_if_it_fails():
                loss = self._descent.find_gradient(self.done)
            self._descent.update_weights(self.done, self.done + left)
            self.history.append(StepRecord(loss, self.ledger.shots, time.monotonic() - started))
            if time.monotonic() - last_saved >= self.experiment.training.checkpoint_seconds:
                self._save()
                last_saved = time.monotonic()
            # The first step may include compilation, so the second is the one to time.
            self._show_step(forecasts=self.done == first_step + 2)

    def _validate(self) -> None:
        """Score the weights as they stand, unless that is done or there is no validation part."""
        if self._present_validation() or not self.task.size("validation"):
            return
        self.budget.open_validation(self.ledger)
        with self._saving_if_it_fails():
            scores = self.task.validate(self.network, self.experiment.seed, self.done)
        self._validations.append({"step": self.done, "shots": self.ledger.shots, **scores})
        if self.task.plan.keep_best and self._best_validation() is self._validations[-1]:
            self._best_weights = self.state()

    def _present_validation(self) -> Measures:
        """That of the weights as they stand. It is empty if they have not been scored."""
        return next((each for each in self._validations[-1:] if each["step"] == self.done), {})

    def _best_validation(self) -> Measures:
        """Of equal scores, the earliest."""
        monitor = self.task.plan.monitor
        best = min if MEASURES[monitor].is_error else max
        return best(self._validations, key=lambda record: record[monitor] or 0)

    def _is_out_of_patience(self) -> bool:
        patience, records = self.task.plan.patience, self._validations
        return bool(patience and records and self._best_validation() not in records[-patience:])

    def _show_step(self, forecasts: bool) -> None:
        if forecasts and self.ledger.shots and self.label == backend_names(self.network):
            left = (self._seconds - self.history[-2].seconds) * (self.course.steps - self.done)
            self.progress.say(f"Expected time to train: about {timedelta(seconds=round(left))}.")
        loss = fmean(step.loss for step in self.history[-_STEPS_AVERAGED:])
        note = f"loss {loss:.3f}  shots {self.history[-1].shots:,}"
        self.progress.advance(f"train ({self.label})", self.done, self.course.steps, note)

    @contextmanager
    def _saving_if_it_fails(self) -> Iterator[None]:
        """If the block fails, as a device's job may, save the steps finished before it."""
        spent_before = self.ledger.state_dict()
        buffers = [
            (module, name, buffer.detach().clone())
            for module in with_loss(self.network, self.task.own_loss).modules()
            for name, buffer in module.named_buffers(recurse=False)
        ]
        try:
            yield
        except BaseException as error:
            for module, name, buffer in buffers:
                setattr(module, name, buffer)
            # A failed job's shots stay counted, unless resuming books them again from the journal.
            # Ctrl-C, like a kill, drops the step altogether.
            is_replayed = bool(open_journal()) and not isinstance(error, ShotBudgetError)
            if is_replayed or isinstance(error, KeyboardInterrupt):
                self.ledger.load_state_dict(spent_before)
            self._save()
            raise

    def _save(self) -> None:
        if self._checkpoint_file is not None:
            moments = self._descent.optimizer.state_dict()["state"]
            records = self.history, self._validations, self.ledger.state_dict()
            saved = Checkpoint(self.state(), self._best_weights, moments, *records)
            saved.write(self._checkpoint_file)


class Descent:
    """What each step does. Given the weights, it depends only on the seed and the step's index."""

    def __init__(self, experiment: Experiment, network: nn.Module, task: Task) -> None:
        self._plan, self._seed = experiment.training, experiment.seed
        self._network, self._task = network, task
        self._trained = with_loss(network, task.own_loss)
        self._class_weights = _class_weights(self._plan, task.data)
        sgd = partial(optim.SGD, momentum=self._plan.momentum)
        kind: Callable[..., optim.Optimizer] = sgd if self._plan.optimizer == "sgd" else optim.Adam
        self.optimizer = kind(self._trained.parameters(), weight_decay=self._plan.weight_decay)
        self.course = course_of(self._plan, network, task.data)

    def find_gradient(self, step: int) -> float:
        """Run the step's batch forward and backward, which takes its shots. Gives the loss."""
        self._trained.train()
        self.optimizer.zero_grad()
        with Stream.STEP.seeded(self._seed, step), counting_qnodes(self._network):
            inputs, targets = self._task.batch(self._network, "train", self._batch(step))
            outputs = self._task.shaped(self._network(inputs), targets)
            loss, objective = self._losses(outputs, targets)
            if not loss.isfinite():
                raise QcnnError(
                    f"Training diverged at step {step + 1}. Lower training.learning_rate."
                )
            if weight := self._plan.spectral_penalty:
                layers = quantum_layers(self._network).values()
                objective = objective + weight * sum(map(_squared_spectral_norm, layers))
            objective.backward()
        return loss.item()

    def update_weights(self, step: int, steps: int) -> None:
        """The schedule spans ``steps`` in all."""
        decay = {
            "constant": 1,
            "inverse": 1 / (step // self.course.steps_per_epoch + 1),
            "cosine": (1 + math.cos(math.pi * step / steps)) / 2,
        }
        self.optimizer.param_groups[0]["lr"] = self._plan.learning_rate * decay[self._plan.schedule]
        self.optimizer.step()

    def _losses(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The loss that is logged, and the one that is lowered."""
        if self._class_weights is None:
            loss = self._task.loss(outputs, targets)
        else:
            weights = self._class_weights.to(outputs)
            loss = nn.functional.cross_entropy(as_logits(outputs), targets, weights)
        units = getattr(self._network, "units", None)
        if isinstance(units, Units) and self._task.own_loss is None:
            # So the steps do not depend on the targets' units, and each target counts alike.
            return loss, ((outputs - targets) / units.std).square().mean()
        return loss, loss

    def _batch(self, step: int) -> Tensor:
        epoch, batch = divmod(step, self.course.steps_per_epoch)
        order = _shuffled(len(self._task.data.train_labels), self._seed, epoch)
        remaining = order[batch * self._plan.batch_size :]
        is_last = batch == self.course.steps_per_epoch - 1
        return remaining if is_last else remaining[: self._plan.batch_size]


def _squared_spectral_norm(layer: QuantumLayer) -> Tensor:
    """s² of the unit kernels, which sets the matrix estimator's variance; a mean over groups."""
    units = nn.functional.normalize(layer.weight.flatten(1))
    groups = units.unflatten(0, (Geometry.of(layer).groups, -1))
    return torch.linalg.matrix_norm(groups, ord=2).square().mean()


@lru_cache(maxsize=1)
def _shuffled(images: int, seed: int, epoch: int) -> Tensor:
    return torch.from_numpy(Stream.SHUFFLING.generator(seed, epoch).permutation(images))


def _class_weights(plan: Training, data: Dataset) -> Tensor | None:
    if plan.class_weights == "off":
        return None
    if plan.class_weights == "balanced":
        sizes = data.train_labels[:].bincount(minlength=len(data.classes)).clamp(min=1)
        return len(data.train_labels) / (len(sizes) * sizes)
    if len(plan.class_weights) != len(data.classes):
        raise InputError(
            f"training.class_weights has {len(plan.class_weights)} numbers. Give one for each of "
            f'the {len(data.classes)} classes {data.classes[:20]}, or "balanced".'
        )
    return torch.tensor(plan.class_weights)
