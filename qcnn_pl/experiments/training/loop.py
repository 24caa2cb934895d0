"""The training loop: steps, validations, checkpoints and the test, in their order."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import lru_cache, partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn, optim

from qcnn_pl.backends.processors.journal import open_journal
from qcnn_pl.conversion.copies import quantum_layers
from qcnn_pl.core.errors import InputError, QcnnError, ShotBudgetError
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.ledger import Ledger, tracking
from qcnn_pl.core.progress import Progress
from qcnn_pl.experiments.networks.assembly import Units
from qcnn_pl.experiments.networks.build import backend_names
from qcnn_pl.experiments.networks.qnodes import counting_qnodes
from qcnn_pl.experiments.scores import MEASURES, Measures, Summary, prefixed, spending
from qcnn_pl.experiments.training.pricing import Budget
from qcnn_pl.experiments.training.runs import BEST, MOMENT, Run, weights_among
from qcnn_pl.experiments.training.tasks import Stream, Task, as_logits
from qcnn_pl.formats.storage import read_tensors, write_tensors
from qcnn_pl.nn.layer import QuantumLayer

#: The progress bar shows the mean loss of so many steps.
_STEPS_AVERAGED = 12


class StepRecord(NamedTuple):
    """The loss of one step, and the shots and seconds of the run up to its end."""

    loss: float
    shots: int
    seconds: float


class Loop:
    """One network's training, from its first step to its test. It needs no folder.

    Attributes:
        label: The network's name in the progress display.
        initial: The weights that the run began with.
    """

    def __init__(self, task: Task, progress: Progress) -> None:
        self.task, self.progress, self.label = task, progress, backend_names(task.network)
        self.initial = task.state()
        self.history: list[StepRecord] = []
        self.ledger = Ledger(task.network)
        self.budget = Budget(task, self.ledger)
        self._class_weights = _class_weights(task)
        sgd = partial(optim.SGD, momentum=task.plan.momentum)
        kind: Callable[..., optim.Optimizer] = sgd if task.plan.optimizer == "sgd" else optim.Adam
        self._optimizer = kind(task.trained.parameters(), weight_decay=task.plan.weight_decay)
        #: For each step that was validated: that step, the total shots and the measures.
        self._validations: dict[int, Summary] = {}
        self._best_weights: dict[str, Tensor] = {}
        self._checkpoint_file: Path | None = None
        self._stopped_early = False

    @property
    def done(self) -> int:
        return len(self.history)

    @property
    def is_cut_short(self) -> bool:
        """Whether it was the budget that ended training."""
        return self.done < self.task.steps and not self._stopped_early

    def restore(self, run: Run) -> None:
        """Go on from the folder's checkpoint, if it has one."""
        if not run.checkpoint_file.exists():
            return
        tensors, saved = read_tensors(run.checkpoint_file)
        if len(saved["history"]) > self.task.steps:
            raise InputError(
                f"{run.checkpoint_file} is at step {len(saved['history'])}, past the "
                f"{self.task.steps} asked for. Raise --epochs, or choose another --out."
            )
        self.task.load(weights_among(tensors), run.checkpoint_file)
        optimizer = self._optimizer.state_dict()
        for name, tensor in tensors.items():
            if moment := MOMENT.fullmatch(name):
                optimizer["state"].setdefault(int(moment[1]), {})[moment[2]] = tensor
            elif name.startswith(BEST):
                self._best_weights[name.removeprefix(BEST)] = tensor
        self._optimizer.load_state_dict(optimizer)
        self.ledger.load_state_dict(saved["ledger"])
        self.history = [StepRecord(*row) for row in saved["history"]]
        self._validations = {record["step"]: record for record in saved.get("validation", ())}

    def train(self, checkpoint_file: Path | None = None) -> None:
        """Take steps until they, the patience or the budget run out. Keep the chosen weights."""
        self._checkpoint_file = checkpoint_file
        with tracking(self.ledger):
            with suppress(ShotBudgetError):
                self._take_steps()
            self._stopped_early = self.done < self.task.steps and self._is_out_of_patience()
            self._save()
            # What follows is left out of the checkpoint, since a longer run would not do it here.
            self._checkpoint_file = None
            with suppress(ShotBudgetError):  # Bills over their quotes may leave only the test.
                self._validate()
        if self._best_weights:
            self.task.load(self._best_weights)

    def test(self) -> Summary:
        """Take the run's last shots. Gives its cost, how training ended, and its scores."""
        started = time.monotonic() - self._seconds
        with tracking(self.ledger):
            scores = self.task.test(self.budget.open_test())
        backend, seconds = backend_names(self.task.network), time.monotonic() - started
        kept = self._best_step() if self._best_weights else self.done
        summary: Summary = {
            "name": self.task.experiment.name,
            **spending(backend, self.ledger, seconds),
            "steps": self.done,
            "planned_steps": self.task.steps,
            "stopped_by_budget": self.is_cut_short,
            "stopped_early": self._stopped_early,
            "best_step": kept if self.done and self._best_weights else None,
            "validation": list(self._validations.values()),
        }
        validation = self._validations.get(kept, {})
        measures = {name: validation.get(name) for name in self.task.measure_names}
        return summary | prefixed("validation_", measures) | scores

    def metrics(self) -> list[Measures]:
        """The rows of ``metrics.csv``."""
        rows = []
        for step, (loss, shots, seconds) in enumerate(self.history, start=1):
            row = {"step": step, "epoch": math.ceil(step / self.task.steps_per_epoch)}
            scores = {k: v for k, v in self._validations.get(step, {}).items() if k in MEASURES}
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
            if self.done > 0 and self.done % self.task.validate_every == 0:
                self._validate()
            if self.done >= self.task.steps or self._is_out_of_patience():
                return
            if not (left := self.budget.open_step(self.task.steps - self.done)):
                return
            with self._saving_if_it_fails():
                loss = self._find_gradient()
            self._update_weights(self.done + left)
            self.history.append(StepRecord(loss, self.ledger.shots, time.monotonic() - started))
            if time.monotonic() - last_saved >= self.task.plan.checkpoint_seconds:
                self._save()
                last_saved = time.monotonic()
            # The first step may include compilation, so the second is the one to time.
            self._show_step(forecasts=self.done == first_step + 2)

    def _find_gradient(self) -> float:
        """Run the next batch forward and backward, which takes its shots. Gives the loss.

        Given the weights, a step depends only on the seed and on its index.
        """
        task = self.task
        task.trained.train()
        self._optimizer.zero_grad()
        with Stream.STEP.seeded(task.experiment.seed, self.done), counting_qnodes(task.network):
            inputs, targets = task.batch("train", _batch(task, self.done))
            loss, objective = self._losses(task.shaped(task.network(inputs), targets), targets)
            if not loss.isfinite():
                raise QcnnError(
                    f"Training diverged at step {self.done + 1}. Lower training.learning_rate."
                )
            if weight := task.plan.spectral_penalty:
                layers = quantum_layers(task.network).values()
                objective = objective + weight * sum(map(_squared_spectral_norm, layers))
            objective.backward()
        return loss.item()

    def _losses(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The loss that is logged, and the one that is lowered."""
        if self._class_weights is None:
            loss = self.task.loss(outputs, targets)
        else:
            weights = self._class_weights.to(outputs)
            loss = nn.functional.cross_entropy(as_logits(outputs), targets, weights)
        units = getattr(self.task.network, "units", None)
        if isinstance(units, Units) and self.task.own_loss is None:
            # So the steps do not depend on the targets' units, and each target counts alike.
            return loss, ((outputs - targets) / units.std).square().mean()
        return loss, loss

    def _update_weights(self, steps: int) -> None:
        """The schedule spans ``steps`` in all."""
        decay = {
            "constant": 1,
            "inverse": 1 / (self.done // self.task.steps_per_epoch + 1),
            "cosine": (1 + math.cos(math.pi * self.done / steps)) / 2,
        }[self.task.plan.schedule]
        self._optimizer.param_groups[0]["lr"] = self.task.plan.learning_rate * decay
        self._optimizer.step()

    def _validate(self) -> None:
        """Score the weights as they stand, unless that is done or there is no validation part."""
        if self.done in self._validations or not self.task.size("validation"):
            return
        self.budget.open_validation()
        with self._saving_if_it_fails():
            scores = self.task.validate(self.done)
        self._validations[self.done] = {"step": self.done, "shots": self.ledger.shots, **scores}
        if self.task.plan.keep_best and self._best_step() == self.done:
            self._best_weights = self.task.state()

    def _best_step(self) -> int:
        """That of the best validation. Of equal scores, the earliest."""
        monitor = self.task.plan.monitor
        best = min if MEASURES[monitor].is_error else max
        return best(self._validations, key=lambda step: self._validations[step][monitor] or 0)

    def _is_out_of_patience(self) -> bool:
        patience, steps = self.task.plan.patience, list(self._validations)
        return bool(patience and steps and self._best_step() not in steps[-patience:])

    def _show_step(self, forecasts: bool) -> None:
        if forecasts and self.ledger.shots and self.label == backend_names(self.task.network):
            left = (self._seconds - self.history[-2].seconds) * (self.task.steps - self.done)
            self.progress.say(f"Expected time to train: about {timedelta(seconds=round(left))}.")
        loss = fmean(step.loss for step in self.history[-_STEPS_AVERAGED:])
        note = f"loss {loss:.3f}  shots {self.history[-1].shots:,}"
        self.progress.advance(f"train ({self.label})", self.done, self.task.steps, note)

    @contextmanager
    def _saving_if_it_fails(self) -> Iterator[None]:
        """If the block fails, as a device's job may, save the steps finished before it."""
        spent_before = self.ledger.state_dict()
        buffers = [
            (module, name, buffer.detach().clone())
            for module in self.task.trained.modules()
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
        if self._checkpoint_file is None:
            return
        tensors = self.task.state() | prefixed(BEST, self._best_weights)
        for parameter, moments in self._optimizer.state_dict()["state"].items():
            tensors |= prefixed(f"optimizer.{parameter}.", moments)
        validations, ledger = list(self._validations.values()), self.ledger.state_dict()
        saved = {"history": self.history, "validation": validations, "ledger": ledger}
        write_tensors(self._checkpoint_file, tensors, saved)


def _squared_spectral_norm(layer: QuantumLayer) -> Tensor:
    """s² of the unit kernels, which sets the matrix estimator's variance; a mean over groups."""
    units = nn.functional.normalize(layer.weight.flatten(1))
    groups = units.unflatten(0, (Geometry.of(layer).groups, -1))
    return torch.linalg.matrix_norm(groups, ord=2).square().mean()


def _batch(task: Task, step: int) -> Tensor:
    epoch, batch = divmod(step, task.steps_per_epoch)
    order = _shuffled(task.size("train"), task.experiment.seed, epoch)
    remaining = order[batch * task.plan.batch_size :]
    is_last = batch == task.steps_per_epoch - 1
    return remaining if is_last else remaining[: task.plan.batch_size]


@lru_cache(maxsize=1)
def _shuffled(images: int, seed: int, epoch: int) -> Tensor:
    return torch.from_numpy(Stream.SHUFFLING.generator(seed, epoch).permutation(images))


def _class_weights(task: Task) -> Tensor | None:
    plan, data = task.plan, task.data
    if plan.class_weights == "off":
        return None
    if plan.class_weights == "balanced":
        sizes = data.train_labels[:].bincount(minlength=len(data.classes)).clamp(min=1)
        return len(data.train_labels) / (len(sizes) * sizes)
    return torch.tensor(plan.class_weights)
