"""The models that are trained beside a run: its classical baseline, and its controls.

Each control lacks one part of the run, to show what that part contributed. All are computed on
this machine, whatever the run's backend.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import get_args

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from torch import Tensor, nn

from qcnn_pl.backends.call import Call
from qcnn_pl.backends.emulation import stand_in
from qcnn_pl.backends.registry import load_backend
from qcnn_pl.conversion import copies
from qcnn_pl.conversion.watching import LayerCall, watching
from qcnn_pl.core.circuit import Step
from qcnn_pl.core.convolution import KernelGradient
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.ledger import is_variational, track, untracked
from qcnn_pl.cost.counts import Observation, observe
from qcnn_pl.experiments.data import spread
from qcnn_pl.experiments.networks.build import backends_of, convolutions_of, load_state
from qcnn_pl.experiments.scores import Measures, Summary, prefixed
from qcnn_pl.experiments.training.loop import Loop
from qcnn_pl.experiments.training.runs import BASELINE, Run
from qcnn_pl.experiments.training.tasks import PartName, Task, evaluating
from qcnn_pl.subroutines.methods import Methods
from qcnn_pl.subroutines.settings import EFFECTS_OFF, Settings, choose, options_of

#: The controls that are one linear model, fitted at once. They need no folder.
_FITTED = ("random", "linear")
_MOST_IMAGES_FITTED = 10_000
_PENALTIES = np.logspace(4, -2, 7)


def controls_of(task: Task, stored: Sequence[str]) -> list[str]:
    """The names of a run's controls.

    Args:
        stored: Controls that the run began with. Release 0.3 dropped those that could not apply.
    """
    names: list[str] = []
    for name in task.plan.controls:
        if (reason := _why_not(name, task)) is None:
            names.append(name)
        elif task.plan.mode != "classical" and name not in stored:
            raise InputError(f"The {name} control cannot apply: {reason}. Leave it out.")
    return names


def scores_of(name: str, main: Loop, run: Run) -> Measures:
    """Bring a companion to its end in this folder. The run's network is left as it was."""
    with copies.borrowed(main.task.trained), untracked():
        main.task.load(main.initial)
        if name in _FITTED:
            return _fitted_control(name, main)
        loop = _loop_for(name, main)
        with run.locked(wait=True):
            # It costs no shot to start again: after a change, or an extension that was given up.
            if not run.manifest_file.exists() or run.changes(loop.task.experiment, loop.task.data):
                run.clear()
            if not run.has_finished(loop.task.experiment):
                with suppress(InputError):
                    loop.restore(run)
                run.begin(loop.task)
                loop.train(run.checkpoint_file)
                run.finish(loop.test(), loop.task.state(), loop.metrics(), loop.ledger)
            return _held_out(run.summary())


def _loop_for(name: str, main: Loop) -> Loop:
    """Turn the run's network, which must be borrowed and untrained, into this companion."""
    task, network = main.task, main.task.network
    if name == BASELINE:
        copies.make_exact(network)
        return Loop(replace(task, experiment=task.experiment.classical_baseline()), main.progress)
    if name == "frozen":
        _freeze_kernels(network)
    if task.plan.mode == "converted":
        with copies.borrowed(network):
            _loop_for(BASELINE, main).train()
            weights = task.state()
        load_state(network, weights)
    for layer in copies.quantum_layers(network).values():
        layer.backend = stand_in(layer.backend, "dead" if name == "dead" else "emulated")
    copies.make_emulated(network)
    if name == "gaussian":
        with seeded(0):
            calls = observe(network, *task.typical_batch(32))
            matched = {seen.layer: _gaussian_options(seen) for seen in calls}
        for layer, options in matched.items():
            layer.settings = choose(options, layer.settings.shape)
            layer.backend = load_backend("gaussian.pair")
    # A control has no budget, and takes as many steps as the run's budget allowed.
    changes: dict[str, object] = {"baseline": False, "controls": []}
    changes |= {"max_shots": None, "max_seconds": None}
    if name == "frozen":
        changes["freeze_kernels"] = True
    if main.is_cut_short:
        changes["steps"] = max(main.done, 1)
    # A file keeps only a note of a backend object, so the control's folder opens on no device.
    experiment = task.experiment.updated({"backend": load_backend("emulator"), "training": changes})
    control = Loop(replace(task, experiment=experiment), main.progress)
    control.label = f"{name} control"
    return control


def _fitted_control(name: str, main: Loop) -> Measures:
    """The scores of a linear model on the pixels, or on the maps of the untrained network."""
    task, network = main.task, main.task.network
    if name == "linear":
        return _linear_scores(task, lambda inputs: inputs)
    # The run's whole bill, its test included, is spent on seeing each image once.
    spent, test = main.ledger, main.budget.price.test
    tests = 1 + spent.shots / max(1, test.shots)
    if spent.processor_seconds and test.quote.seconds:
        tests = 1 + spent.processor_seconds / test.quote.seconds
    factor = tests * task.size("test") / sum(map(len, _samples(task).values()))
    calls: list[LayerCall] = []

    def last_maps(inputs: Tensor) -> Tensor:
        calls.clear()
        network(inputs)
        return calls[-1].output

    with evaluating(copies.make_emulated(network), task.plan.test_shots), track(network) as ledger:
        for layer in copies.quantum_layers(network).values():
            layer.configure(**_with_more_shots(layer.settings, factor))
        with seeded(task.experiment.seed), watching(convolutions_of(network), calls.append):
            return _linear_scores(task, last_maps) | {"shots": ledger.shots}


def _held_out(summary: Summary) -> Measures:
    """What a control's own summary says about data that it was not trained on."""
    keys = (key for key in summary if key.startswith(("test_", "validation_")))
    return {key: summary[key] for key in keys if isinstance(summary[key], float)}


def _why_not(control: str, task: Task) -> str | None:
    """What keeps a control from applying, if anything does."""
    network = task.network
    if control in _FITTED and not task.data.outputs:
        return "it predicts classes or numbers, and these targets are neither"
    if control == "frozen":
        has_circuits = copies.quantum_layers(network) or any(map(is_variational, network.modules()))
        return None if has_circuits else "the network has no quantum layer"
    if control == "linear":
        return None
    if copies.own_qnodes(network):
        return "it cannot change what the device of your own QNode returns"
    if control == "random" and not convolutions_of(network):
        return "the network has no quantum convolution"
    return None if backends_of(network) else "the network takes no shot"


def _freeze_kernels(network: nn.Module) -> None:
    """Those of the convolutions; in a network that has none, those of its other circuits."""
    ours = (convolutions_of(network) or copies.quantum_layers(network)).values()
    for layer in ours or filter(is_variational, network.modules()):
        layer.requires_grad_(False)
    if not any(parameter.requires_grad for parameter in network.parameters()):
        for bias in (layer.bias for layer in ours if layer.bias is not None):
            bias.requires_grad_()


def _gaussian_options(seen: Observation) -> dict[str, object]:
    """Options with the ε and δ at which the Gaussian model errs as much as this layer's shots."""
    pairs, settings, backend = seen.convolution, seen.layer.settings, seen.layer.backend

    def tolerance(step: Step, exact: Tensor, deviations: Tensor) -> float | None:
        """The factor by which noise of these deviations is as large as the step's error."""
        (found,) = Call("control", backend).perform([step])
        ratio = float((found - exact).norm() / deviations.expand_as(exact).norm())
        return min(max(ratio, 1e-6), 1.0) if ratio > 0 else None

    kept = (*options_of("activation"), "sigma", "eta", "mask_cap")
    options = EFFECTS_OFF | {name: getattr(settings, name) for name in kept}
    methods = Methods(settings, backend)
    options["epsilon"] = tolerance(methods.estimation.step(pairs), pairs.exact(), 2 * pairs.scales)
    if seen.upstream is not None:
        gradient = KernelGradient(pairs, pairs.as_maps(seen.upstream))
        readout, exact = methods.gradient_step(gradient), gradient.vectors
        options["delta"] = tolerance(readout, exact, exact.norm(dim=1, keepdim=True))
    return options


def _with_more_shots(settings: Settings, factor: float) -> dict[str, float]:
    """The options with which a forward pass takes about so many times the shots."""
    options = {name: getattr(settings, name) or 0 for name in ("shots", "sigma", "epsilon", "eta")}
    scaled = {"shots": max(1, int(options["shots"] * factor)), "sigma": options["sigma"] * factor}
    scaled |= {name: min(1, options[name] / math.sqrt(factor)) for name in ("epsilon", "eta")}
    return {name: scaled[name] for name, value in options.items() if value}


def _samples(task: Task) -> dict[PartName, Tensor]:
    """The indices of those that a fitted control sees."""
    samples = {part: torch.arange(task.size(part)) for part in get_args(PartName)}
    samples["train"] = spread(task.size("train"), _MOST_IMAGES_FITTED)
    return {part: indices for part, indices in samples.items() if len(indices)}


def _linear_scores(task: Task, seen: Callable[[Tensor], Tensor]) -> Measures:
    """Fit a logistic or a ridge regression, whose penalty is chosen by cross-validation."""
    features, targets = {}, {}
    for part, samples in _samples(task).items():
        batches = (task.batch(part, each) for each in samples.split(task.plan.batch_size))
        rows = [(seen(x).reshape(len(x), -1).cpu(), y.cpu()) for x, y in batches]
        values, targets[part] = map(torch.cat, zip(*rows, strict=True))
        # Ridge rounds the targets to the precision of the features.
        features[part] = values.to(torch.promote_types(targets[part].dtype, torch.float32))
    mean = features["train"].mean(dim=0)
    scale = float((features["train"] - mean).std()) or 1
    inputs = {part: ((each - mean) / scale).numpy() for part, each in features.items()}

    model, grid = LogisticRegression(max_iter=200), {"C": 1 / _PENALTIES}
    if task.data.targets:
        model, grid = Ridge(), {"alpha": _PENALTIES}
    search = GridSearchCV(model, grid, cv=KFold(3, shuffle=True, random_state=0))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        search.fit(inputs.pop("train"), targets["train"].numpy())

    scores: Summary = {}
    for part, rows_of_part in inputs.items():
        truth = targets[part]
        if task.data.targets:
            outputs = torch.from_numpy(search.predict(rows_of_part)).reshape(truth.shape)
        else:
            chances = torch.zeros(len(truth), task.data.outputs)
            chances[:, search.classes_] = torch.tensor(search.predict_proba(rows_of_part)).float()
            outputs = chances.clamp(min=1e-30).log()
        kept = task.kept(outputs, truth)
        scores |= prefixed(f"{part}_", task.measures(*kept))
    return _held_out(scores | task.details(*kept))
