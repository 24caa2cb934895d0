"""What a run reports: its cost and its measures, their means over seeds, and the words for them."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath
from statistics import fmean, stdev
from typing import Any, NamedTuple

from scipy import stats

from qcnn_pl.core.ledger import Ledger
from qcnn_pl.core.tables import Number

#: What ``summary.json`` holds. ``docs/experiments.md`` lists its keys.
Summary = dict[str, Any]
#: A run's summary, and its curves.
Outcome = Mapping[str, Any]
#: Scores by name. One that the samples do not define is ``None``.
Measures = dict[str, float | None]
CONFIDENCE = 0.95
UNTRAINED, CUT_SHORT = "untrained", "cut short"


def prefixed(prefix: str, measures: Mapping[str, object]) -> Summary:
    return {prefix + name: value for name, value in measures.items()}


def spending(backend: str, ledger: Ledger, seconds: float) -> Summary:
    """What made a result, and what it cost."""
    summary = {"backend": backend, "emulated": ledger.emulated, "seconds": round(seconds, 2)}
    totals = ["circuits", "shots", "queries", "two_qubit_gates", "wires", "processor_seconds"]
    if ledger.amplified_queries:
        totals.append("amplified_queries")
    return summary | {name: getattr(ledger, name) for name in totals}


class Measure(NamedTuple):
    name: str
    style: str = ".3f"
    scale: float = 1
    #: What the score of a network that has learnt nothing is called.
    guess: str = ""
    is_error: bool = False

    @property
    def heading(self) -> str:
        return f"{self.name} (%)" if self.scale == 100 else self.name

    def text(self, value: float, margin: float | None = None) -> str:
        """A score as a sentence gives it."""
        return str(Number(value, ".1%" if self.scale == 100 else self.style, margin))

    def mean(self, values: Sequence[float], sign: str = "") -> Number | None:
        """The mean, with its interval if there are several values."""
        if not values:
            return None
        centre, margin = interval([self.scale * value for value in values])
        return Number(centre, sign + self.style, margin)


#: Of those that a run has, the first is its main one.
MEASURES = {
    "accuracy": Measure("accuracy", ".1f", 100, "guessing the commonest class"),
    "balanced_accuracy": Measure("balanced accuracy", ".1f", 100),
    "pixel_accuracy": Measure("pixel accuracy", ".1f", 100),
    "auc": Measure("AUC", guess="guessing"),
    "r2": Measure("R²", guess="guessing the mean"),
    "rmse": Measure("RMSE", ".3g", is_error=True),
    "loss": Measure("loss", ".3g", is_error=True),
}


def interval(values: Sequence[float]) -> tuple[float, float | None]:
    """Student's interval for the mean of n values: mean ± t(n − 1)·deviation/√n.

    >>> mean, margin = interval([0.80, 0.82, 0.84])
    >>> f"{mean:.2f} ± {margin:.2f}"
    '0.82 ± 0.05'
    """
    if len(values) == 1:
        return values[0], None
    quantile = float(stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1))
    return fmean(values), quantile * stdev(values) / math.sqrt(len(values))


def value_name(value: object) -> str:
    """A value as a sweep file writes it. An absolute path keeps only its last part."""
    if isinstance(value, bool):
        return str(value).lower()
    if value is None:
        return "default"
    path = PureWindowsPath(str(value))  # It reads the slashes of either system.
    return path.name if path.root else str(value)


def backend_name(outcome: Outcome) -> str:
    """Where a result comes from. Emulation is always called so."""
    name = value_name(outcome["backend"])
    if name == "emulator":
        return "emulation"
    return f"{name} (emulation)" if outcome["emulated"] else name


def control_name(name: str) -> str:
    return f"{name} control ({'classical' if name == 'linear' else 'emulation'})"


def budget_mark(outcome: Outcome) -> str:
    """What a budget did to a run, or the empty string if it did nothing."""
    if not outcome.get("stopped_by_budget"):
        return ""
    return CUT_SHORT if outcome["steps"] else UNTRAINED


@dataclass(frozen=True)
class Runs:
    """The outcomes of one experiment, at one seed or several."""

    by_seed: Mapping[Hashable, Outcome]

    @property
    def first(self) -> Outcome:
        return next(iter(self.by_seed.values()))

    @property
    def baseline(self) -> "Runs":
        """What the same network gave when it was trained classically."""
        return Runs({seed: _classical(outcome) for seed, outcome in self.by_seed.items()})

    @property
    def controls(self) -> dict[str, "Runs"]:
        """The scores of each control, under a label that says if they are emulated."""
        by_seed = {seed: outcome.get("controls") or {} for seed, outcome in self.by_seed.items()}
        return {
            control_name(name): Runs({seed: by_seed[seed].get(name, {}) for seed in by_seed})
            for name in self.first.get("controls") or ()
        }

    @property
    def main_measure(self) -> str:
        return next((name for name in MEASURES if self.values(f"test_{name}")), "loss")

    def guessing(self, name: str) -> list[float]:
        """The test score of a network that has learnt nothing, if the measure has one."""
        if name == "accuracy":
            return self.values("majority_accuracy")[:1]
        return {"auc": [0.5], "r2": [0.0]}.get(name, [])

    @property
    def mark(self) -> str:
        """What budgets did to these runs, such as ``"cut short in 2 of 5 seeds"``."""
        marks = [budget_mark(outcome) for outcome in self.by_seed.values()]
        counts = {mark: marks.count(mark) for mark in (UNTRAINED, CUT_SHORT) if mark in marks}
        return ", ".join(
            mark if count == len(marks) else f"{mark} in {count} of {len(marks)} seeds"
            for mark, count in counts.items()
        )

    def values(self, key: str) -> list[Any]:
        """One value for each seed. It is empty unless every seed has it."""
        values = [outcome.get(key) for outcome in self.by_seed.values()]
        return [] if None in values else values

    def mean(self, name: str, part: str = "test") -> Number | None:
        return MEASURES[name].mean(self.values(f"{part}_{name}"))

    def differences(self, key: str, other: "Runs") -> list[float]:
        """A score less the other runs', seed by seed."""
        pairs = [(ours, other.by_seed.get(seed, {})) for seed, ours in self.by_seed.items()]
        return [a[key] - b[key] for a, b in pairs if None not in (a.get(key), b.get(key))]


def _classical(outcome: Outcome) -> Outcome:
    prefix = "classical_"
    return {key.removeprefix(prefix): outcome[key] for key in outcome if key.startswith(prefix)}


def result_lines(result: Outcome) -> Iterator[str]:
    """What ``train`` and ``evaluate`` print. An earlier release stored only some of it."""
    if result.get("stopped_by_budget"):
        yield (
            f"The budget stopped training after {result['steps']} steps. To go on, add --resume "
            "and a larger --max-shots or --max-seconds. qcnn-pl plan finds settings that fit."
        )
    if result.get("stopped_early"):
        yield f"Stopped after {result['steps']} steps: the validation score no longer improved."
    if result.get("best_step") is not None:
        yield f"Kept the weights of step {result['best_step']}, the best on validation."
    main, *others = (name for name in MEASURES if result.get(f"test_{name}") is not None)
    key, measure = f"test_{main}", MEASURES[main]
    backend = f"{result['backend']} (emulation)" if result["emulated"] else result["backend"]
    yield f"Held-out {measure.name} on {backend}: {_compared(result, main)}"
    for name in others[:-1]:  # The last is the loss, which has no scale to judge by.
        yield f"Also {MEASURES[name].name} {_compared(result, name)}"
    for name, scores in result.get("controls", {}).items():
        if key in scores:
            yield f"The {control_name(name)}: {_with_interval(scores, main)}"
    if "draws" in result:
        values = [draw[key] for draw in result["draws"]]
        yield (
            f"Mean ± standard deviation over {result['repeats']} draws of the shots; "
            f"{measure.name} ran from {measure.text(min(values))} to {measure.text(max(values))}"
        )
    cost = f"{result['circuits']:,} circuits, {result['shots']:,} shots"
    if result.get("two_qubit_gates"):
        cost += f", {result['two_qubit_gates']:,} two-qubit gates"
    yield f"{result['test_images']:,} images held out; {cost}, {result['seconds']:.0f} s"
    if result.get("processor_seconds") is not None:
        yield f"Processor time: {result['processor_seconds']:,.1f} billed seconds"
    for sentence in result.get("diagnosis", ()):
        yield f"Warning: {sentence}"


def _with_interval(scores: Outcome, name: str) -> str:
    key, text = f"test_{name}", MEASURES[name].text
    if f"{key}_std" in scores or f"{key}_low" not in scores:
        return text(scores[key], scores.get(f"{key}_std"))
    low, high = text(scores[f"{key}_low"]), text(scores[f"{key}_high"])
    return f"{text(scores[key])} ({CONFIDENCE:.0%} interval {low} to {high})"


def _compared(result: Outcome, name: str) -> str:
    measure, parts = MEASURES[name], [_with_interval(result, name)]
    if (classical := result.get(f"classical_test_{name}")) is not None:
        parts.append(f"the same network trained classically: {measure.text(classical)}")
    for guess in Runs({0: result}).guessing(name):
        parts.append(f"always {measure.guess}: {measure.text(guess)}")
    return "; ".join(parts)
