import json
from pathlib import Path

import pytest
import torch
from billed_backend import Billed
from safetensors.torch import load_file
from sklearn.linear_model import LogisticRegression
from torch import nn

import qcnn_pl as qc
from qcnn_pl.experiments import load_data, train
from qcnn_pl.experiments.training import loop
from qcnn_pl.experiments.training.diagnosis import close_controls

ALL = {"training.controls": ["frozen", "dead", "gaussian"]}
pytestmark = pytest.mark.usefixtures("no_picture")


def weights(folder):
    return load_file(f"{folder}/weights.safetensors")


def test_controls_are_never_billed_and_leave_the_run_as_it_was(tiny):
    alone, backend = Billed(), Billed(paid=True)
    plain = train(tiny, "plain", {"backend": alone})
    with qc.track() as everything:
        summary = train(tiny, "run", {"backend": backend} | ALL, confirm=False)
    assert backend.jobs == alone.jobs
    assert everything.shots == summary["shots"] == plain["shots"]
    assert summary["test_loss"] == plain["test_loss"]
    saved = json.loads(Path("run/summary.json").read_text())["controls"]
    assert list(saved) == ALL["training.controls"]
    assert len({scores["test_loss"] for scores in saved.values()}) == 3

    train(tiny, "frozen", {"training.freeze_kernels": True})
    for name, tensor in weights("frozen").items():
        assert torch.equal(tensor, weights("run/control-frozen")[name])

    train(tiny, "run", overwrite=True)
    assert not list(Path("run").glob("control-*"))


def test_an_interrupted_control_resumes_to_the_same_scores(tiny, monkeypatch):
    changes = {"training.controls": ["gaussian"]}
    whole, steps = train(tiny, "whole", changes), []
    find_gradient = loop.Loop._find_gradient

    def interrupted(self):
        steps.append(self.done)
        if len(steps) == 9:
            raise KeyboardInterrupt
        return find_gradient(self)

    monkeypatch.setattr(loop.Loop, "_find_gradient", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(tiny, "run", changes)
    assert train(None, "run", resume=True)["controls"] == whole["controls"]
    assert steps[9:] == [2, 3, 4, 5]


def test_a_control_takes_as_many_steps_as_the_budget_left_to_its_run(tiny):
    changes = {"backend": Billed(), "training.controls": ["frozen"], "training.max_seconds": 200}
    changes |= {"quantum.epsilon": 0.1, "quantum.delta": 0.1}
    summary = train(tiny, "run", changes)
    assert 0 < summary["steps"] < 6
    assert (
        json.loads(Path("run/control-frozen/summary.json").read_text())["steps"] == summary["steps"]
    )


def controlled(name, model, inputs, targets, **changes):
    """Train a regression for one step that moves nothing, and give the summary."""
    changes |= {"task": "regression", "steps": 1, "learning_rate": 1e-12, "controls": [name]}
    changes = {"training": changes | {"baseline": False}}
    parts = (inputs, targets), (-inputs, -targets)
    return train("digits", name, changes, model=model, data=parts)


def test_a_dead_device_tells_nothing_of_the_sign():
    layer = qc.QuantumLinear(4, 1, bias=False, signed=True, shots=10_000, backend="emulator")
    inputs = torch.cat([layer.weight, -layer.weight] * 4).detach()
    summary = controlled("dead", layer, inputs, inputs @ layer.weight.detach().T)
    # Each cosine is 0 ± 1/100 in place of ±1.
    assert summary["controls"]["dead"]["test_r2"] == pytest.approx(0, abs=5 * 2 / 100 / 8**0.5)
    assert summary["test_r2"] == pytest.approx(1)


@pytest.mark.parametrize("estimator", ["hadamard", "matrix"])
def test_gaussian_noise_is_as_large_as_that_of_the_shots(estimator):
    options = {"signed": True, "shots": 25, "estimator": estimator, "backend": "emulator"}
    layer, inputs = qc.QuantumLinear(16, 128, bias=False, **options), torch.randn(32, 16)
    summary = controlled("gaussian", layer, inputs, qc.to_classical(layer)(inputs).detach())
    assert json.loads(Path("gaussian/control-gaussian/summary.json").read_text())["shots"] == 0
    # Three deviations are compared, each of 4,096 errors whose sizes differ a little.
    error = summary["controls"]["gaussian"]["test_loss"] ** 0.5
    assert error == pytest.approx(summary["test_loss"] ** 0.5, rel=5 * 0.025)


def test_a_network_of_dense_quantum_layers_has_those_frozen():
    options = {"signed": True, "backend": "emulator"}
    network = nn.Sequential(qc.QuantumLinear(4, 3, **options), qc.QuantumLinear(3, 1, **options))
    changes = {"training.task": "regression", "training.steps": 2, "training.controls": ["frozen"]}
    train("digits", "run", changes, model=network, data=(torch.rand(10, 4), torch.rand(10)))
    first, last = load_file("run/initial.safetensors"), weights("run/control-frozen")
    assert {name for name in first if not first[name].equal(last[name])} == {"0.bias", "1.bias"}


@pytest.mark.parametrize(
    ("frozen", "dead", "warned"),
    [(0.89, 0.14, []), (0.93, 0.14, ["frozen"]), (0.89, 0.817, ["dead"])],
)
def test_a_control_that_comes_close_is_named(frozen, dead, warned):
    scores = {"frozen": frozen, "dead": dead, "gaussian": 0.95}
    summary = {"test_accuracy": 0.95, "majority_accuracy": 0.1}
    summary["controls"] = {name: {"test_accuracy": score} for name, score in scores.items()}
    assert [warning.split()[1] for warning in close_controls(summary)] == warned


@pytest.mark.slow
def test_a_dead_device_learns_from_the_norms_unless_the_pixels_are_centred():
    changes = {"backend": "emulator", "training.controls": ["dead"], "training.baseline": False}
    changes |= {"training.epochs": 2}
    plain = train("digits", "plain", changes)
    centred = train("digits", "centred", changes | {"data.mean": 0.5})
    assert plain["controls"]["dead"]["test_accuracy"] > 0.3
    assert centred["controls"]["dead"]["test_accuracy"] < 0.25


def test_the_fitted_controls_see_the_pixels_or_spend_the_runs_bill_on_untrained_maps():
    changes = {"backend": "emulator", "training.baseline": False, "training.steps": 10}
    changes |= {"data.train_limit": 300, "quantum.shots": 20, "quantum.sigma": "off"}
    changes |= {"layers.1.signed": True, "training.controls": ["random", "linear"]}
    summary, data = train("digits", "run", changes), load_data("digits", train_limit=300)
    random, linear = summary["controls"].values()
    assert 0.95 * summary["shots"] < random["shots"] <= summary["shots"]
    assert random["test_accuracy"] > 0.8

    plain = LogisticRegression().fit(
        data.train_images.flatten(1).numpy(), data.train_labels.numpy()
    )
    right = plain.score(data.test_images.flatten(1).numpy(), data.test_labels.numpy())
    assert linear["test_accuracy_low"] < right < linear["test_accuracy_high"]
    error = (right * (1 - right) / 360) ** 0.5
    width = linear["test_accuracy_high"] - linear["test_accuracy_low"]
    assert width == pytest.approx(2 * 1.96 * error, rel=0.2)
    assert any("linear control comes close" in sentence for sentence in summary["diagnosis"])


def test_the_linear_control_of_a_regression_finds_a_linear_target():
    layer, inputs = qc.QuantumLinear(4, 1, signed=True, backend="emulator"), torch.randn(60, 4)
    summary = controlled("linear", layer, inputs, inputs @ torch.randn(4, 1))
    assert summary["controls"]["linear"]["test_r2"] > 0.999


def test_the_gaussian_control_takes_tiles_shared_shots_and_test_shots(small):
    changes = {"quantum.tile": 2, "quantum.allocation": "norm", "training.test_shots": 99}
    summary = train(small, "run", changes | {"training.controls": ["gaussian"]})
    assert summary["controls"]["gaussian"]["test_loss"] < 1


@pytest.mark.parametrize(("centre", "low", "high"), [(False, 0, 0.25), (True, 0.5, 1)])
def test_the_demo_learns_on_a_dead_device_only_from_centrings_classical_share(centre, low, high):
    changes = {"backend": "emulator", "quantum.centre": centre, "training.epochs": 1}
    changes |= {"training.baseline": False, "training.controls": ["dead"]}
    summary = train("economy-digits", "run", changes)
    assert summary["test_accuracy"] > 0.8
    assert low < summary["controls"]["dead"]["test_accuracy"] < high
