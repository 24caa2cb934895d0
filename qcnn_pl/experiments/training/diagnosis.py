"""Measure how much of each quantum layer's output is signal, and say what went wrong with a run."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

from torch import Tensor, nn

from qcnn_pl.backends.emulation import stand_in
from qcnn_pl.conversion.copies import borrowed, make_exact, quantum_layers
from qcnn_pl.conversion.watching import LayerCall, watching
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.ledger import untracked
from qcnn_pl.experiments.scores import MEASURES, Summary
from qcnn_pl.experiments.training.tasks import Task, evaluating
from qcnn_pl.subroutines.settings import Settings

#: What is known of one layer. See :func:`layer_health`.
Health = dict[str, Any]
#: The loss of accuracy against the baseline that calls for an explanation. R² may lose twice this.
_FAR_BEHIND = 0.05
#: What a run that beats a control by less than 3 points of accuracy, or of R², does not show.
_NOT_SHOWN = {
    "frozen": "its kernels had to be trained",
    "random": "its kernels had to be trained",
    "linear": "these data need more than a linear model",
}


@contextmanager
def first_calls(network: nn.Module) -> Iterator[dict[str, LayerCall]]:
    """Keep the first call of each quantum layer inside the block."""
    calls: dict[str, LayerCall] = {}
    with watching(quantum_layers(network), lambda call: calls.setdefault(call.name, call)):
        yield calls


def layer_health(network: nn.Module, inputs: Tensor) -> list[Health]:
    """Each quantum layer, in the order of its first call. No device takes a shot.

    Sizes are root mean squares over a layer's outputs. The ``signal`` is how far the exact output
    differs from its mean over the inputs, and the ``noise`` how far shots move it. Of that,
    ``estimation_noise`` is left with sampling off. ``dead`` is the share of channels that are zero
    for every input, and ``saturated`` the share of non-zero outputs that sit at the cap.
    """
    with seeded(0), untracked(), evaluating(network):
        with borrowed(network), first_calls(network) as calls:
            make_exact(network)(inputs.clone())
        return list(map(_examined, calls.values()))


def diagnosed(summary: Summary, task: Task, test_calls: Mapping[str, LayerCall]) -> Summary:
    """The summary, with each layer's health and a sentence for each finding."""
    # A small batch may be all that fits in memory.
    inputs, _ = task.typical_batch(32 if task.plan.batch_size >= 8 else 8)
    layers = layer_health(task.network, inputs)
    with seeded(0), untracked(), evaluating(task.network, task.plan.test_shots):
        of_devices = {name: _device_fault(call) for name, call in test_calls.items()}

    settings = {name: layer.settings for name, layer in quantum_layers(task.network).items()}
    verdict = _verdict(summary)
    # Noise that cost nothing against the baseline is shots well saved.
    minds_noise = verdict is not None or summary["classical_test_loss"] is None
    # The device comes first, since one that returns noise also kills and drowns layers.
    faults = [of_devices.get(it["name"]) or _fault(it, settings, minds_noise) for it in layers]
    found = [fault for fault in faults if fault]
    if verdict:
        found = [verdict, *(found or [_likely_cause(summary, layers, settings)])]
    if summary["test_images"] < task.size("test"):
        found.append(
            f"The bills were so far over their quotes that {summary['test_images']:,} of the "
            f"{task.size('test'):,} test images could be scored, so raise max_seconds."
        )
    return summary | {"layers": layers, "diagnosis": [*found, *close_controls(summary)]}


def close_controls(summary: Summary) -> Iterator[str]:
    """A sentence for each control that comes close. Gaussian noise is expected to."""
    name, score, _, guess = _main_scores(summary)
    if score is None:
        return
    for control, scores in summary["controls"].items():
        theirs, text = scores.get(f"test_{name}") or 0.0, MEASURES[name].text
        opening = f"The {control} control comes close, at {text(theirs)} against {text(score)}"
        if control == "dead" and theirs - guess > abs(score - guess) / 3:
            yield (
                f"{opening}: the network learns from what is computed classically, such as the "
                "patches' norms, so put data.mean midway between the extremes of the data."
            )
        elif control in _NOT_SHOWN and score - theirs < 0.03:
            yield f"{opening}, so this run does not show that {_NOT_SHOWN[control]}."


def _repeated(
    call: LayerCall, noise: Literal["none", "emulated", "dead"], **options: Any
) -> Tensor:
    """The call's output on a stand-in for the layer's backend."""
    with borrowed(layer := call.layer):
        layer.configure(**options, backend=stand_in(layer.backend, noise))
        return layer(call.inputs, **call.keywords)


def _by_channel(outputs: Tensor, call: LayerCall) -> Tensor:
    channels = outputs.movedim(-1 - call.layer.axes, 0)
    return channels.reshape(len(channels), -1).double()


def _examined(call: LayerCall) -> Health:
    exact, settings = call.output, call.layer.settings
    estimated = _repeated(call, "emulated", sigma=None, coherent=False)
    errors = {
        "signal": exact - exact.mean(dim=0),
        "noise": _repeated(call, "emulated") - exact,
        "estimation_noise": estimated - exact,
    }
    health: Health = {"name": call.name}
    health |= {name: float(each.double().square().mean().sqrt()) for name, each in errors.items()}
    # Heavy noise carries a channel over the ReLU's threshold. That one is drowned, not dead.
    is_stirred = (_by_channel(estimated, call) != 0).double().mean(dim=1) >= 0.01
    is_alive = _by_channel(exact, call).any(dim=1) | is_stirred
    at_cap = 0 if settings.signed or not settings.cap else int((exact >= settings.cap).sum())
    health["dead"] = 1 - int(is_alive.sum()) / len(is_alive)
    return health | {"saturated": at_cap / max(1, int(exact.count_nonzero()))}


def _device_fault(call: LayerCall) -> str | None:
    """A sentence, if a call's outputs lie nearer to a dead device's than to an ideal one's.

    Exact outputs would not tell: a layer that was trained on coin flips may have only zeros.
    """
    if not (call.layer.settings.has_effects and call.layer.backend.runs_circuits):
        return None
    ideal, ideal_again = (_repeated(call, "none").double() for _ in range(2))
    dead, dead_again = (_repeated(call, "dead").double() for _ in range(2))
    # Shots of its own, so that its noise cancels in these sums.
    direction = ideal_again - dead_again
    lost, whole = (ideal - call.output) * direction, float(((ideal - dead) * direction).sum())
    is_clear = lost.sum() > 4 * lost.norm()  # By four standard errors.
    if not (is_clear and 0 < whole < 2 * lost.sum()):
        return None
    return (
        f"Layer {call.name} loses its signal on {call.layer.backend.name}: it keeps "
        f"{max(0, 1 - float(lost.sum()) / whole):.0%} of what sets an ideal device apart from coin "
        "flips, so use a small tile such as 4, or another device."
    )


def _main_scores(summary: Summary) -> tuple[str, float | None, float | None, float]:
    """The measure that a run is judged by, and its value for the run, its baseline and guessing."""
    name = "accuracy" if "test_accuracy" in summary else "r2"
    scores = summary.get(f"test_{name}"), summary.get(f"classical_test_{name}")
    return name, *scores, summary.get("majority_accuracy", 0.0)


def _chance(summary: Summary) -> float:
    """The score up to which a network has learnt next to nothing."""
    if (guess := summary.get("majority_accuracy")) is None:
        return 0.05
    return guess + 2 * math.sqrt(guess * (1 - guess) / summary["test_images"])


def _verdict(summary: Summary) -> str | None:
    """What is wrong with the score, if anything. A user's own loss has no scale to judge by."""
    name, score, baseline, guess = _main_scores(summary)
    if score is None:
        return None
    measure = MEASURES[name]
    opening = f"The {measure.name} of {measure.text(score)} is"
    if score < _chance(summary):
        return f"{opening} not clearly above the {measure.text(guess)} of always {measure.guess}."
    within_reach = max(score + _FAR_BEHIND, summary.get("test_accuracy_high", score + 0.1))
    if baseline is not None and baseline > within_reach:
        return f"{opening} well below the baseline's {measure.text(baseline)}."
    return None


def _likely_cause(summary: Summary, layers: list[Health], settings: Mapping[str, Settings]) -> str:
    """Why a run did badly although none of its layers is plainly at fault."""
    _, _, baseline, _ = _main_scores(summary)
    longer = "for more epochs, or change training.learning_rate."
    if summary["stopped_by_budget"]:
        return "The budget cut training short, so raise max_shots or max_seconds."
    if baseline is not None and baseline < _chance(summary):
        return f"Nor is its baseline's, so shots are not the cause: train {longer}"
    if not (noisy := [layer for layer in layers if layer["noise"] > 0]):
        return f"Train {longer}"
    worst = min(noisy, key=lambda layer: layer["signal"] / layer["noise"])
    return f"Layer {worst['name']} is the noisiest, so {_quieter(worst, settings[worst['name']])}."


def _fault(layer: Health, settings: Mapping[str, Settings], minds_noise: bool) -> str | None:
    name, signal, noise = layer["name"], layer["signal"], layer["noise"]
    if layer["dead"] >= 0.75:
        return (
            f"Layer {name} has died: {layer['dead']:.0%} of its channels give zero for every "
            "image, so lower training.learning_rate, or centre the inputs with data.mean."
        )
    if layer["saturated"] >= 0.5:
        return (
            f"Layer {name} is saturated: {layer['saturated']:.0%} of its non-zero outputs sit at "
            f"the cap, so raise its cap (now {settings[name].cap:g}), or raise data.std."
        )
    if minds_noise and noise > 2 * signal:
        return (
            f"Layer {name} is drowned in shot noise: its noise is {noise:.2g} and its signal "
            f"{signal:.2g}, so {_quieter(layer, settings[name])}."
        )
    return None


def _quieter(layer: Health, settings: Settings) -> str:
    """What to do with the setting behind the larger share of a layer's noise."""
    moves = {"shots": "raise", "epsilon": "lower", "eta": "lower", "sigma": "raise"}
    is_sampling = settings.draws(1) and 2 * layer["estimation_noise"] ** 2 < layer["noise"] ** 2
    names = reversed(moves) if is_sampling else moves
    name = next((each for each in names if getattr(settings, each)), None)
    return f"{moves[name]} its {name} (now {getattr(settings, name):,g})" if name else "check it"
