"""Find a plan for a budget of shots, or the budget for an agreement.

The answer changes when the margin between the two highest logits changes sign. To first order,
a layer adds Σ (∂margin/∂pixel)² × (the pixel's variance) to the variance of that margin.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from qcnn_pl import estimators
from qcnn_pl.backends.call import Call
from qcnn_pl.conversion.batches import Inputs
from qcnn_pl.conversion.copies import copy_of, exact_copy, make_emulated, quantum_layers
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, check_whole
from qcnn_pl.core.ledger import untracked
from qcnn_pl.core.tables import Tabular, number
from qcnn_pl.cost.counts import Observation, backward_cost, by_layer, observe, worst_forward_cost
from qcnn_pl.cost.scores import OfOutput, default_loss, heads_of, margins
from qcnn_pl.nn.layer import QuantumLayer
from qcnn_pl.subroutines.methods import Methods

MOST_SHOTS = 10**9
_MOST_PRICES = 10
#: The values of σ that a plan chooses among.
_SIGMAS = tuple(2.0**power for power in range(-2, 11))
#: Any number would serve, since variance falls as 1/shots. With many, none is lost to rounding.
_TRIAL_SHOTS = 1024
#: A level is the mean of the shots for each pixel, before they are rounded and bounded.
_LOWEST_LEVEL, _HIGHEST_LEVEL = 1e-9, 1e18
#: Enough inputs to keep a processor busy, and few enough for a large network's activations.
_INPUTS_AT_ONCE = 16
#: The search ends when a budget that is too small and one that is enough are within this ratio.
_CLOSE_ENOUGH = 1.2
#: A plan holds these as the layer had them, because its cost and its noise depend on them.
_KEPT_OPTIONS = ("estimator", "allocation", "centre", "tile", "product", "gradient_shots")
#: Options of a layer, by name.
Options = dict[str, Any]
#: The options of each layer, by its path.
Choice = dict[str, Options]
Model = TypeVar("Model", bound=nn.Module)


class LayerPlan(NamedTuple):
    """One layer's part of a plan.

    Attributes:
        options: What :meth:`Plan.apply` sets on it.
        cost: The most that it spends on one input.
        noise: Its share of the mean squared error of the margin between the top two logits.
    """

    options: Options
    cost: Cost
    noise: float


@dataclass(frozen=True, repr=False)
class Plan(Tabular):
    """What :func:`plan` finds. It prints as a table.

    Attributes:
        layers: A :class:`LayerPlan` for each quantum layer, by its path in the model.
        agreement: How often the planned model gave the exact model's label, by emulation.
        inputs: How many inputs that was measured on.
        is_workable: Whether the agreement is nearer to 1 than to guessing.
        labels: How labels are read from the output. Of several, the agreement is the lowest.
        backward: The most that a backward pass on one input takes, if every layer is trained. A
            batch takes less for each input, because it shares one gradient of the kernels.
    """

    layers: dict[str, LayerPlan]
    agreement: float
    inputs: int
    is_workable: bool
    labels: tuple[str, ...] = ()
    backward: Cost = field(default_factory=Cost)

    text_columns = 2

    @property
    def shots_per_input(self) -> int:
        """The most that a forward pass takes, for each input of the planned shape."""
        return sum(layer.cost.shots for layer in self.layers.values())

    @property
    def two_qubit_gates_per_input(self) -> int:
        """The same bound for gates, with gate-level loading."""
        return sum(layer.cost.two_qubit_gates for layer in self.layers.values())

    def apply(self, model: Model) -> Model:
        """Set the planned options on the model's layers, and return the model.

        Raises:
            InputError: The model lacks one of the planned layers. It is then left as it was.
        """
        layers = quantum_layers(model)
        for name in self.layers.keys() - layers.keys():
            raise InputError(
                f"This model has no quantum layer {name!r}. Apply a plan to the model that it "
                "was made for."
            )
        for name, layer in self.layers.items():
            layers[name].configure(**layer.options)
        return model

    def table(self) -> list[list[str]]:
        """A header, a row for each layer, and the total for one input."""
        rows = [["layer", "estimator", "shots a pixel", "σ", "shots", "two-qubit gates", "noise"]]
        for name, (options, cost, noise) in self.layers.items():
            estimator = estimators.find(options["estimator"]).name
            sigma = number(options["sigma"], "g")
            counts = [f"{cost.shots:,}", number(cost.two_qubit_gates), f"{noise:.0%}"]
            rows.append([name or "the layer", estimator, f"{options['shots']:,}", sigma, *counts])
        totals = [f"{self.shots_per_input:,}", number(self.two_qubit_gates_per_input)]
        return [*rows, ["each input", "", "", "", *totals, ""]]

    def notes(self) -> list[str]:
        # Two successes and two failures more keep the error above 0 (Agresti and Coull, 1998).
        count = self.inputs + 4
        rate = (self.agreement * self.inputs + 2) / count
        notes = [
            f"By emulation, it gives the exact model's label for {self.agreement:.1%} of "
            f"{self.inputs:,} inputs, with a standard error of "
            f"{100 * math.sqrt(rate * (1 - rate) / count):.1f} points."
        ]
        if self.labels:
            notes.append(f"The labels are {' and '.join(self.labels)}.")
        if self.backward.shots:
            notes.append(f"A backward pass adds at most {self.backward.shots:,} shots an input.")
        if not self.is_workable:
            notes.append(
                "This budget cannot work: that is nearer to guessing than to the exact model. "
                "Give agreement= to find a budget that can. estimator='matrix' needs the "
                "fewest shots."
            )
        return notes


def plan(
    model: nn.Module,
    inputs: object,
    *,
    shots_per_input: float | None = None,
    agreement: float | None = None,
    repeats: int = 4,
    scores: OfOutput | None = None,
) -> Plan:
    """Share shots among a classifier's quantum layers. It takes no shot on any device.

    A backward pass finds each layer's sensitivity w = Σ (∂margin/∂pixel)² × (the pixel's variance
    at one shot), where the margin lies between the top two logits. Each pixel then gets shots
    ∝ √(w / pixels). A layer that samples its map has its σ chosen at the same price. The layers
    keep their estimators, tiles and gradient settings. The agreement is measured by emulation,
    without a device's noise.

    Args:
        model: It maps a batch to logits. It is planned in ``eval()`` mode, and left as it is.
        inputs: A batch of typical inputs, none of them test data. A hundred is a good number.
            Several arguments are a tuple, or a dict of keywords.
        shots_per_input: The budget for a forward pass. The ledger never exceeds it.
        agreement: In place of a budget: how often the label must be the exact model's.
        repeats: How often each input is emulated, to measure an agreement.
        scores: A function from the model's output to its logits, with the classes last. By default
            they are found, for each token or pixel that has some, and the plan says where.

    Returns:
        The plan, for :meth:`Plan.apply`. A warning says if its agreement is near to guessing.

    Raises:
        InputError: The budget is below one shot for each pixel, no budget reaches the agreement,
            a layer's estimator takes no ``shots``, or it is unclear where the classes are.

    >>> layer = qc.QuantumConv2d(1, 4, 3, estimator="matrix", signed=True)
    >>> model = torch.nn.Sequential(layer, torch.nn.Flatten(), torch.nn.Linear(16, 3))
    >>> qc.plan(model, torch.randn(50, 1, 4, 4), shots_per_input=16_000).apply(model)[0].shots
    1000
    """
    if (shots_per_input is None) == (agreement is None):
        raise InputError("Give shots_per_input or agreement, and not both.")
    if agreement is not None and not (isinstance(agreement, Real) and 0 < agreement <= 1):
        raise InputError(f"agreement must be a share above 0, up to 1; got {agreement!r}.")
    budget = shots_per_input or 0
    if not (isinstance(budget, Real) and 0 <= budget < math.inf):
        raise InputError(f"shots_per_input must be a number from 0; got {budget!r}.")
    check_whole("repeats", repeats, lowest=1)
    with untracked(), seeded(0), torch.inference_mode(False):
        search = _Search(model, Inputs.of(model, inputs), repeats, scores)
        if agreement is not None:
            return search.reaching(agreement)
        found = search.within(budget)
    if not found.is_workable:
        warnings.warn(" ".join(found.notes()), stacklevel=2)
    return found


class _Demand:
    """What a layer's calls on one input cost, and how they add to the margin's squared error.

    Attributes:
        estimation: What it adds with one shot for each pixel. That is measured, so that it serves
            any estimator which has a law.
        sampling: The same for each of :data:`_SIGMAS`. It stays 0 in a layer that is not sampled.
    """

    def __init__(self, calls: list[Observation]) -> None:
        self.calls, self.layer = calls, calls[0].layer
        self.estimation, self.sampling = 0.0, dict.fromkeys(_SIGMAS, 0.0)
        self.pixels = sum(seen.maps.numel() for seen in calls)
        self.is_sampled = self.layer.settings.draws(1) is not None

    def add(self, seen: Observation) -> None:
        """Add the errors of one call, from its exact pass and one emulated estimate of it."""
        if seen.upstream is None:
            return
        settings, backend = self.layer.settings.updated({"shots": _TRIAL_SHOTS}), self.layer.backend
        step = Methods(settings, backend).estimation.step(seen.convolution)
        (estimates,) = Call(self.layer, backend).perform([step])
        effects = seen.upstream * (estimates - seen.convolution.exact())
        self.estimation += _TRIAL_SHOTS * float(effects.double().square().sum())
        for sigma in _SIGMAS if self.is_sampled else ():
            self.sampling[sigma] += _sampling_error(seen.maps, seen.upstream, sigma)

    def options_at(self, price: float) -> Options:
        """The options that minimise error + price × shots."""
        shots = max(1, round(min(math.sqrt(self.estimation / (price * self.pixels)), MOST_SHOTS)))
        sigma = min(_SIGMAS, key=lambda sigma: self.sampling[sigma] + price * sigma * self.pixels)
        return {"shots": shots, "sigma": sigma if self.is_sampled else None}

    def error(self, options: Options) -> float:
        return self.estimation / options["shots"] + self.sampling.get(options["sigma"], 0.0)

    def cost(self, options: Options) -> Cost:
        """The most that one input can cost."""
        settings = self.layer.settings.updated(options)
        return sum((worst_forward_cost(seen, settings) for seen in self.calls), Cost())


def _sampling_error(maps: Tensor, upstream: Tensor, sigma: float) -> float:
    """A pixel of value f is missed with probability exp(−σf / mean f), and then reads 0."""
    values, effects = maps.flatten(1), (maps * upstream).flatten(1)
    missed = torch.exp(-sigma * (values / values.mean(dim=1, keepdim=True)).nan_to_num())
    bias = (effects * missed).sum(dim=1)
    variance = (effects.square() * missed * (1 - missed)).sum(dim=1)
    return float((bias.square() + variance).sum())


class _Search:
    """A model's sensitivities, and an emulated copy on which to try shares of shots."""

    def __init__(
        self, model: nn.Module, batch: Inputs, repeats: int, scores: OfOutput | None
    ) -> None:
        self._repeats, self._scores = repeats, scores or (lambda output: output)
        self._emulated = make_emulated(copy_of(model)).eval()
        for name, layer in quantum_layers(self._emulated).items():
            _check_plannable(name or "The layer", layer)
            layer.requires_grad_()  # A gradient must reach even frozen layers.
        exact = exact_copy(self._emulated)
        if (axis := batch.axis(exact)) is None:
            batch.outputs(exact)  # A model that fails on the batch must say so first.
            warnings.warn(
                "The model's outputs change when the batch is split, so the plan takes the whole "
                "batch as one input.",
                stacklevel=3,
            )
        self._inputs = batch.size(axis)
        starts = range(0, self._inputs, _INPUTS_AT_ONCE)
        self._parts = [batch.part(start, start + _INPUTS_AT_ONCE, axis) for start in starts]

        calls = by_layer(observe(self._emulated, batch.part(0, 1, axis), default_loss))
        self._demands = {path: _Demand(own) for path, own in calls.items()}
        if not calls:
            raise InputError("The model ran no quantum layer. Convert it first, with qc.convert.")
        self._heads = heads_of(exact_copy(exact), self._parts[0], scores)
        self._exact_logits = self._logits(exact)
        for part in self._parts:
            self._add_errors(part, part.size(axis))

    def _add_errors(self, part: Inputs, inputs: int) -> None:
        def all_margins(output: object) -> Tensor:
            return margins(self._logits_in(output)).sum()

        for path, own in by_layer(observe(self._emulated, part, all_margins)).items():
            priced = self._demands[path].pixels if path in self._demands else 0
            if sum(seen.maps.numel() for seen in own) > priced * inputs:
                raise InputError(
                    f"{path} does more work for some inputs than for the first, so no plan can "
                    "bound its shots. Plan each part of the model, or leave that layer classical."
                )
            for seen in own:
                self._demands[path].add(seen)

    def within(self, budget: float) -> Plan:
        def shots(level: float) -> int:
            return sum(self._demands[path].cost(own).shots for path, own in self._at(level).items())

        if budget < shots(0):
            raise InputError(
                f"{budget:,.0f} shots for each input cannot work: one shot for each pixel, and the "
                f"least sampling, take {shots(0):,}. Raise shots_per_input, or leave some "
                "layers classical."
            )
        choice = self._at(highest_level(lambda level: shots(level) / budget, full_enough=1.0))
        return self._plan(choice, self._agreement(choice))

    def reaching(self, wanted: float) -> Plan:
        """Double or halve the level until it brackets the agreement, and then bisect."""
        too_low, enough, level = 0.0, math.inf, self._first_guess(wanted)
        while enough > _CLOSE_ENOUGH * too_low:
            choice = self._at(level)
            if (agreement := self._agreement(choice)) >= wanted:
                enough, best = level, (choice, agreement)
                too_low = level if choice == self._at(0) else too_low
            elif choice == self._at(_HIGHEST_LEVEL):
                raise InputError(
                    f"No budget reaches an agreement of {wanted:.1%}: the most shots give "
                    f"{agreement:.1%}. Ask for less."
                )
            else:
                too_low = level
            level = 2 * level if enough == math.inf else max((too_low * enough) ** 0.5, enough / 2)
        return self._plan(*best)

    def _at(self, level: float) -> Choice:
        """Every layer buys shots until one more would lower the error by less than one price."""
        demands = self._demands.values()
        worth = sum(math.sqrt(each.estimation * each.pixels) for each in demands) or 1.0
        price = (worth / (max(level, _LOWEST_LEVEL) * sum(each.pixels for each in demands))) ** 2
        return {path: each.options_at(price) for path, each in self._demands.items()}

    def _error(self, choice: Choice) -> float:
        return sum(self._demands[path].error(own) for path, own in choice.items()) or 1e-300

    def _first_guess(self, wanted: float) -> float:
        """The level that would do if each margin's error were normal, with the mean variance."""
        gaps, level = margins(self._exact_logits).double(), 1.0
        # An agreement is measured in whole answers, so half an answer short of it will do.
        wanted -= 0.5 / (len(gaps) * self._repeats)
        while level < _HIGHEST_LEVEL:
            deviation = math.sqrt(self._error(self._at(level)) / len(gaps))
            if torch.special.ndtr(gaps / deviation).mean() >= wanted:
                break
            level *= 2
        return level

    def _agreement(self, choice: Choice) -> float:
        """Of several heads, the lowest."""
        for path, options in choice.items():
            self._demands[path].layer.configure(**options)
        draws = [self._logits(self._emulated) for _ in range(self._repeats)]
        return min(
            float((torch.stack(found).argmax(dim=2) == exact.argmax(dim=1)).double().mean())
            for exact, *found in zip(self._exact_logits, *draws, strict=True)
        )

    def _logits(self, model: nn.Module) -> list[Tensor]:
        """Those of each head, for all the inputs."""
        with torch.no_grad():
            by_part = [self._logits_in(part.run(model)) for part in self._parts]
        return [torch.cat(head) for head in zip(*by_part, strict=True)]

    def _logits_in(self, output: object) -> list[Tensor]:
        return [head.logits(self._scores(output)) for head in self._heads]

    def _plan(self, choice: Choice, agreement: float) -> Plan:
        layers, backward = {}, Cost()
        for path, options in choice.items():
            demand = self._demands[path]
            demand.layer.configure(**options)  # Estimated gradients may follow ``shots``.
            backward = sum(map(backward_cost, demand.calls), backward)
            kept = {name: getattr(demand.layer, name) for name in _KEPT_OPTIONS}
            noise = demand.error(options) / self._error(choice)
            layers[path] = LayerPlan(kept | options, demand.cost(options), noise)
        guessing = 1 / max(logits.shape[1] for logits in self._exact_logits)
        is_workable, labels = agreement >= (1 + guessing) / 2, tuple(map(str, self._heads))
        return Plan(layers, agreement, self._inputs, is_workable, labels, backward)


def _check_plannable(name: str, layer: QuantumLayer) -> None:
    estimator = estimators.find(layer.settings.estimator)
    if not estimator.takes_shots:
        raise InputError(
            f"{name} has estimator={estimator.name!r}, which takes no shots to share. "
            "Use 'matrix' or 'hadamard'."
        )
    if not layer.backend.runs_circuits:
        raise InputError(
            f"{name} is on {layer.backend.name}, which has no shots to share. "
            "Use backend='emulator', or a device."
        )


def highest_level(share_at: Callable[[float], float], full_enough: float) -> float:
    """Nearly the highest level whose share of the budget is at most 1. That of level 0 must be.

    A price takes time, but is close to a line in the level, so a few secants find it.
    """
    fits, too_dear, level = [(0.0, share_at(0))], None, 100.0
    for _ in range(_MOST_PRICES):
        if (share := share_at(level)) > 1:
            too_dear = level, share
        else:
            fits.append((level, share))
        if fits[-1][1] >= full_enough:
            break
        (low, at_low), (high, at_high) = (fits[-1], too_dear) if too_dear else fits[-2:]
        if at_high > at_low:
            level = low + (high - low) * ((1 + full_enough) / 2 - at_low) / (at_high - at_low)
        else:
            level = 10 * high
    return fits[-1][0]
