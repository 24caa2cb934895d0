"""Choose the precisions that an experiment left out, to fit its budget. It takes no shot.

Shots go to three uses in each layer: its pixels, its input gradient and its kernel gradient. If
a use has n entries in a step, and one shot for each gives a squared error of v times their mean
square, then N shots give v/N. The sum of these errors is least for N ∝ √(v/n). That leaves one
number to find, the *level* at which the whole run costs the budget.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from torch import nn

from qcnn_pl import estimators
from qcnn_pl.conversion.copies import borrowed
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.tables import Tabular, number
from qcnn_pl.cost.counts import Observation, by_layer, observe
from qcnn_pl.cost.planner.plan import MOST_SHOTS, Choice, Options, highest_level
from qcnn_pl.experiments.data import Dataset
from qcnn_pl.experiments.files.experiment import (
    Experiment,
    ExperimentLike,
    Overrides,
    load_experiment,
    with_objects,
)
from qcnn_pl.experiments.files.own_objects import Loss
from qcnn_pl.experiments.files.tables import QuantumOptions
from qcnn_pl.experiments.networks.build import backends_of, bills_seconds
from qcnn_pl.experiments.training.checks import trainable
from qcnn_pl.experiments.training.pricing import Price, Spend
from qcnn_pl.experiments.training.sources import data_of
from qcnn_pl.experiments.training.tasks import Task
from qcnn_pl.formats.textfiles import OFF
from qcnn_pl.subroutines.settings import options_of

#: The part of a budget that is planned where a price is only an estimate, as one in seconds is.
_SAFE_SHARE = 0.9
_PRECISIONS = {"epsilon": "auto", "sigma": "auto", "delta": "auto"}
_PRECISIONS |= {"backward_sigma": OFF, "gradient_shots": OFF}
_REASONS = {
    "shots": "Shots are shared so that the layers' errors add up to the least.",
    "estimator": "The matrix estimator needs the fewest shots where gates make no error.",
    "sigma": "Sampling is off, since it would take shots and save none.",
    "readout": "Interference reads a gradient from few copies without bias.",
    "tile": "Tiles keep every circuit small enough for a processor.",
}
#: Simulators without noise. Anywhere else, the matrix estimator's many gates would cost accuracy.
_NOISELESS = {"emulator", "qcnn.qubit", "default.qubit", "lightning.qubit"}
#: A Hadamard test on so many entries takes three qubits and six two-qubit gates.
_PROCESSOR_TILE = 4
#: What the error of each gradient counts beside that of the pixels. An optimiser averages it away.
_KERNEL_WEIGHT, _INPUT_WEIGHT = 0.1, 0.1
_FEWEST_COPIES = 0.25


@dataclass(frozen=True, repr=False)
class TrainingPlan(Tabular):
    """What a budget chooses. It prints as a table, with the reasons.

    Attributes:
        experiment: The experiment with the choice in its table ``chosen``, ready to train.
        spend: The most that the whole run takes, as ``shots``, a ``cost`` and a ``quote``.
        fits: Whether that is within the budget. If not, training stops early.
        replaces: Whether the experiment's own precisions were too dear, and were set aside.
    """

    experiment: Experiment
    spend: Spend
    fits: bool
    replaces: bool = False

    def table(self) -> list[list[str]]:
        """A header, and a row for each layer."""
        chosen = self.experiment.to_table().get("chosen", {})
        names = list(dict.fromkeys(name for options in chosen.values() for name in options))
        rows = [[path, *(str(own.get(name, "")) for name in names)] for path, own in chosen.items()]
        return [["layer", *names] if chosen else ["No precision is left to choose."], *rows]

    def notes(self) -> list[str]:
        cost, seconds, header = self.spend.cost, self.spend.quote.seconds, self.table()[0]
        notes = ["The experiment's own precisions do not fit, and are replaced."] * self.replaces
        notes += [reason for name, reason in _REASONS.items() if name in header]
        time = f", for about {seconds:,.0f} seconds of processor time" if seconds else ""
        whole = (
            f"The whole run takes up to {number(self.spend.shots)} shots and "
            f"{number(cost.two_qubit_gates)} two-qubit gates on {cost.wires} qubits{time}."
        )
        return [*notes, whole if self.fits else f"{whole} So the budget stops training early."]


def plan(
    experiment: ExperimentLike,
    max_shots: float | None = None,
    overrides: Overrides = None,
    *,
    max_seconds: float | None = None,
    model: nn.Module | None = None,
    data: object = None,
    loss: Loss | None = None,
) -> TrainingPlan:
    """The precisions that :func:`train` chooses for a budget, and what the run then costs.

    If the experiment's own precisions are too dear, ``train`` keeps them and stops early. A plan
    chooses them anew instead, and says so.

    Args:
        experiment: A preset's name, a TOML file or an :class:`Experiment`.
        max_shots: For training, validation and the test together. By default, the experiment's.
        overrides: Dotted keys, as for :meth:`Experiment.updated`.
        max_seconds: The same for a processor's time.
        model: As for :func:`train`.
        data: As for :func:`train`.
        loss: As for :func:`train`.

    Raises:
        InputError: There is no budget, or it is too small. The message gives the least that does.

    >>> from qcnn_pl.experiments import plan
    >>> plan("digits", 1e8).spend.shots <= 1e8
    True
    """
    budgets = {"training.max_shots": max_shots, "training.max_seconds": max_seconds}
    overrides = with_objects(overrides, model, data, loss)
    overrides |= {key: budget for key, budget in budgets.items() if budget is not None}
    given = load_experiment(experiment, overrides).model_copy(update={"chosen": {}})
    dataset = data_of(given)
    found = planned(given, dataset)
    if found is not None and not found.fits:
        freed = given.updated({f"layers.*.{name}": value for name, value in _PRECISIONS.items()})
        found = planned(freed, dataset, replaces=True)
    if found is None:
        raise InputError(
            "There is no budget to plan. Give max_shots with quantum layers that run circuits, or "
            "max_seconds with a backend that bills its time, such as ibm.fake_marrakesh."
        )
    return found


def planned(experiment: Experiment, data: Dataset, replaces: bool = False) -> TrainingPlan | None:
    """The plan for an experiment's budget, or ``None`` if it has chosen already or has no budget.

    Raises:
        InputError: The budget has pixels' shots to choose, and cannot pay one for each.
    """
    training = experiment.training
    if experiment.chosen or not (training.max_shots or training.max_seconds):
        return None
    with trainable(experiment, data) as task, warnings.catch_warnings(action="ignore"):
        network = task.network
        takes_shots = any(backend.runs_circuits for backend in backends_of(network))
        if not (takes_shots and (training.max_shots or bills_seconds(network))):
            return None
        with borrowed(task.trained), seeded(0):
            inputs, loss = task.typical_batch()
            calls = observe(network.train(), inputs, loss if training.mode == "quantum" else None)
        try:
            search = _BudgetSearch(task, calls, may_join=True)
        except InputError:  # The device loads in unary, or a layer has too many kernels for it.
            search = _BudgetSearch(task, calls, may_join=False)
        choice = search.choice()
        spend, fits = search.price(choice), search.share(choice) <= 1
    chosen = {
        path: QuantumOptions(**{name: OFF if v is None else v for name, v in options.items()})
        for path, options in choice.items()
    }
    return TrainingPlan(experiment.model_copy(update={"chosen": chosen}), spend, fits, replaces)


def within_budget(experiment: Experiment, data: Dataset) -> Experiment:
    """The experiment with the choice of its budget, if that has any to make."""
    found = planned(experiment, data)
    return found.experiment if found else experiment


class _BudgetSearch:
    """Prices a run at each level that is tried. It leaves the network as it was."""

    def __init__(self, task: Task, calls: list[Observation], may_join: bool) -> None:
        self._task = task
        tables = (task.experiment.quantum, *task.experiment.layers)
        may_tile = not any(getattr(table, "tile", None) == OFF for table in tables)
        self._layers = {
            path: OpenPrecisions(own, may_join, may_tile)
            for path, own in by_layer(calls).items()
            if own[0].layer.backend.runs_circuits
        }
        # These two take shots until enough are kept, so they are priced at what they should take.
        self._worst = all(seen.layer.product != "circuit" for seen in calls)
        self._is_bound = self._worst and not any(seen.layer.coherent for seen in calls)
        self._prices: dict[str, Spend] = {}
        self._least = self.price(self._at(0))

    def choice(self) -> Choice:
        if self.share(self._at(0)) <= 1:
            return self._at(highest_level(lambda level: self.share(self._at(level)), 0.97))
        if not any(each.has_pixels for each in self._layers.values()):
            return {}
        short = (
            f"{key} is {budget:,.10g}, but the whole run needs at least {math.ceil(needed):,}"
            for key, needed, budget in self._needs(self._least)
            if needed > budget
        )
        raise InputError(
            f"{', and '.join(short)}, at one shot for each pixel. Raise it, or take fewer steps, "
            "fewer images or a smaller network. Any precision that you gave is kept, so check it."
        )

    def price(self, choice: Choice) -> Spend:
        if (key := repr(choice)) not in self._prices:
            with borrowed(self._task.network):
                for path, options in choice.items():
                    self._layers[path].layer.configure(**options)
                self._prices[key] = Price(self._task, self._worst).left()
        return self._prices[key]

    def share(self, choice: Choice) -> float:
        return max(needed / budget for _, needed, budget in self._needs(self.price(choice)))

    def _at(self, level: float) -> Choice:
        return {path: own for path, each in self._layers.items() if (own := each.at(level))}

    def _needs(self, spend: Spend) -> list[tuple[str, float, float]]:
        """The name of each budget that is set, the least of it that pays for this, and its size."""
        shots = spend.shots if self._is_bound else spend.shots / _SAFE_SHARE
        needs = {"max_shots": shots, "max_seconds": spend.quote.seconds / _SAFE_SHARE}
        budgets = {key: getattr(self._task.plan, key) for key in needs}
        return [(key, needs[key], budget) for key, budget in budgets.items() if budget]


class OpenPrecisions:
    """What the user left to the budget in one layer.

    Args:
        calls: The layer's calls in one step.
        may_join: Whether one circuit may measure a patch against all the kernels.
        may_tile: Whether a processor's vectors may be cut into tiles.

    Attributes:
        methods: The options that are chosen whatever the level.
    """

    def __init__(self, calls: Sequence[Observation], may_join: bool, may_tile: bool) -> None:
        self._calls, self.layer = calls, calls[0].layer
        settings, backend = self.layer.settings, self.layer.backend
        given, estimator = settings.given.keys(), estimators.find(settings.estimator)
        # The shots of amplitude estimation hardly depend on ε, so a budget says nothing about it.
        self.has_pixels = estimator.takes_shots and not given & {"epsilon", "shots"}
        if settings.product == "estimator":
            self._has_gradients = self.has_pixels and "gradient_shots" not in given
        else:
            self._has_gradients = "delta" not in given
        self._has_gradients &= bool(calls[0].dearest_gradients())

        is_processor = backend.sends_rounds or backend.bills_seconds or backend.paid
        methods: Options = {}
        if settings.sigma and not settings.coherent:
            methods["sigma"] = None  # Every pixel is estimated anyway, so sampling saves nothing.
        if self.has_pixels:
            methods["allocation"] = "norm"
            is_noiseless = backend.name in _NOISELESS and not backend.is_transformed
            if may_join and is_noiseless and not is_processor:
                methods["estimator"] = "matrix"
        if self._has_gradients and settings.product == "classical":
            if is_processor and not given & {"product", *options_of("readout")}:
                methods["product"] = "estimator"
            elif "sign_rule" not in given:
                methods["readout"] = "interference"
        is_open = self.has_pixels or self._has_gradients
        if is_open and may_tile and is_processor:
            methods |= {} if estimator.takes_images else {"tile": _PROCESSOR_TILE}
        self.methods = settings.applicable({k: v for k, v in methods.items() if k not in given})
        self._settings = settings.updated(self.methods)
        self._most = (backend.max_shots_per_call or math.inf) / 5  # A pass has up to four stages.

    def at(self, level: float) -> Options:
        """The layer's options at this level."""
        options, first = dict(self.methods), self._calls[0].convolution
        images, _, kernels, patches = first.shape
        if self.has_pixels:
            pixels = sum(seen.maps.numel() for seen in self._calls)
            noise = self._noise(first.dimension, kernels)
            options["shots"] = _whole(self._for_each(level, noise, pixels))
        if not self._has_gradients:
            return options

        weights, inputs = first.weight.numel(), first.images.numel()
        if self._settings.product == "estimator":
            of_kernels = _KERNEL_WEIGHT * self._noise(images * patches, kernels)
            channels = first.weight.shape[1]
            of_inputs = _INPUT_WEIGHT * self._noise(kernels * first.dimension // channels, channels)
            shots = (
                self._for_each(level, of_kernels, weights),
                self._for_each(level, of_inputs, inputs),
            )
            return options | {"gradient_shots": [_whole(each) for each in shots]}
        copies = weights * max(_FEWEST_COPIES, self._for_each(level, _KERNEL_WEIGHT, weights))
        delta = math.sqrt(36 * math.log(max(weights, 2)) / copies)
        options["delta"] = _rounded(min(max(delta, 1e-6), 1.0))
        if self._calls[0].needs_gradient[0] and "backward_sigma" not in self._settings.given:
            copies = max(_FEWEST_COPIES, self._for_each(level, _INPUT_WEIGHT, inputs))
            options["backward_sigma"] = _rounded(copies)
        return options

    def _noise(self, length: int, kernels: int) -> float:
        """v for products of this length, whose cosines are about 1/√length."""
        estimator = estimators.find(self._settings.estimator)
        if not (estimator.joins_kernels or estimator.takes_images):
            return length
        kernels = min(kernels, self._settings.tile or kernels)
        squared_spectral_norm = min(kernels, (1 + math.sqrt(kernels / length)) ** 2)
        return length * squared_spectral_norm / (2 * kernels)

    def _for_each(self, level: float, noise: float, entries: int) -> float:
        return min(level * math.sqrt(noise / entries), self._most / entries, MOST_SHOTS)


def _whole(shots: float) -> int:
    return max(1, round(shots))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
