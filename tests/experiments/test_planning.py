import re
import sys
from pathlib import Path

import pennylane as qml
import pytest
import torch
from torch import nn

import qcnn_pl as qc
from qcnn_pl.backends.call import Backend
from qcnn_pl.cli import main
from qcnn_pl.core.cost import Quote
from qcnn_pl.experiments import evaluate, load_experiment, load_model, plan, train

BUDGET = {"training.max_shots": 400_000}
GIVEN = {"quantum.epsilon": 0.1, "quantum.delta": 0.1}


class Processor(Backend):
    """It bills two seconds for a job and a millisecond for a shot, and must never be run."""

    name, emulated, bills_seconds = "processor", False, True

    def counts(self, circuit, call):
        raise AssertionError("A plan takes no shot on the device.")

    def quote(self, circuits):
        shots = sum(circuit.cost.shots for circuit in circuits)
        return Quote(jobs=1, shots=shots, seconds=2 + shots / 1000)


def chosen(found, path="quantum1"):
    return found.experiment.chosen[path].options


def two_layers():
    torch.manual_seed(0)
    first = qc.QuantumConv2d(1, 2, 3, backend="emulator", shots=7)
    return nn.Sequential(
        first, nn.Flatten(), qc.QuantumLinear(72, 10, signed=True, backend="emulator")
    )


@pytest.mark.parametrize("budget", [400_000, 10**9])
@pytest.mark.parametrize("product", ["classical", "estimator"])
def test_a_run_ends_within_its_budget_and_uses_most_of_it(tiny, capsys, budget, product):
    changes = {"training.max_shots": budget, "quantum.product": product}
    summary = train(tiny, "run", changes, progress=True)
    assert (summary["steps"], summary["stopped_by_budget"]) == (6, False)
    assert 0.8 * budget < summary["shots"] <= budget
    assert str(plan(tiny, None, changes)) in "".join(capsys.readouterr())
    layer = load_model("run")[0]
    assert (layer.estimator, layer.centre, layer.sigma, layer.product) == (
        "matrix",
        False,
        2,
        product,
    )
    assert evaluate("run")["test_loss"] == summary["test_loss"]


def test_what_is_given_is_obeyed_even_if_it_is_a_default(tiny):
    given = {"estimator": "hadamard", "allocation": "uniform", "readout": "tomography"}
    changes = BUDGET | {f"quantum.{name}": value for name, value in given.items()}
    assert chosen(plan(tiny, None, changes)).keys() == {"shots", "delta"}
    assert load_experiment(tiny, changes).key("") != load_experiment(tiny, BUDGET).key("")


def test_an_experiment_that_names_its_precisions_is_left_alone(tiny):
    free, held = (
        train(tiny, "free", GIVEN),
        train(tiny, "held", GIVEN | {"training.max_shots": 1e9}),
    )
    assert (held["shots"], held["test_loss"]) == (free["shots"], free["test_loss"])


def test_resuming_keeps_the_choice_whatever_the_new_budget(tiny):
    first = train(tiny, "run", BUDGET)
    longer = {"training.epochs": 3, "training.max_shots": 10**9}
    resumed = train(tiny, "run", longer, resume=True)
    choice = {"chosen": plan(tiny, 400_000).experiment.chosen}
    whole = train(load_experiment(tiny, longer).model_copy(update=choice), "whole")
    assert first["shots"] < resumed["shots"] == whole["shots"]
    assert resumed["test_loss"] == whole["test_loss"]
    with pytest.raises(qc.InputError, match=r"Cannot resume.*quantum\.estimator"):
        train(tiny, "run", longer | {"quantum.estimator": "hadamard"}, resume=True)


def test_a_planned_experiment_chooses_again_for_a_new_budget(tiny):
    summary = train(plan(tiny, 400_000).experiment, "run", {"training.max_shots": 1e8})
    assert 0.8e8 < summary["shots"] <= 1e8


def test_a_simulator_with_added_noise_is_spared_the_matrix_estimators_gates(tiny):
    model = qml.NoiseModel({qml.noise.op_eq("CNOT"): qml.noise.partial_wires(qml.IsingXX, 0.1)})
    device = qml.device("default.qubit")
    assert chosen(plan(tiny, 10**6, {"backend": device}))["estimator"] == "matrix"
    assert "estimator" not in chosen(plan(tiny, 10**6, {"backend": qml.add_noise(device, model)}))


def test_an_override_wins_over_a_stored_choice(tiny):
    train(tiny, "run", BUDGET)
    layer = load_model("run", {"layers.*.epsilon": 0.05})[0]
    assert (layer.epsilon, layer.shots, layer.estimator) == (0.05, None, "matrix")


def test_too_small_a_budget_is_refused_with_the_least_that_does(tiny):
    with pytest.raises(qc.InputError, match="max_shots is 1,000, but") as refusal:
        train(tiny, "run", {"training.max_shots": 1000})
    assert not Path("run").exists()
    least = int(re.search(r"at least ([\d,]*\d)", str(refusal.value))[1].replace(",", ""))
    assert not train(tiny, "run", {"training.max_shots": least})["stopped_by_budget"]
    with pytest.raises(qc.InputError, match="at least"):
        plan(tiny, least - 1)


def test_a_users_layers_are_chosen_for_one_by_one_and_keep_their_own_options(tiny):
    model = two_layers()
    summary = train(tiny, "run", {"training.max_shots": 2e6}, model=model)
    assert 1.6e6 < summary["shots"] <= 2e6
    first, _, head = load_model("run", model=two_layers())
    assert (first.shots, first.estimator, first.sigma) == (7, "hadamard", None)
    assert head.shots > 7
    assert model[2].shots is None


def test_a_processor_gets_small_circuits_and_no_sampling_within_its_seconds(tiny):
    changes = {"backend": Processor(), "quantum.sigma": "auto"}
    found = plan(tiny, None, changes, max_seconds=600)
    options = chosen(found)
    assert (options["sigma"], options["product"], found.spend.cost.wires) == (None, "estimator", 3)
    assert 450 < found.spend.quote.seconds <= 600
    assert "tile" not in chosen(
        plan(tiny, None, changes | {"quantum.tile": "off"}, max_seconds=600)
    )
    with pytest.raises(qc.InputError, match="max_seconds is 20, but the whole run needs at least"):
        plan(tiny, None, changes, max_seconds=20)


def test_choosing_takes_no_shot_and_keeps_to_what_a_device_allows(tiny):
    device = qml.device("default.qubit")
    with qml.Tracker(device) as tracker:
        found = plan(tiny, 10**12, {"backend": device})
    assert tracker.totals == {}
    assert chosen(found)["shots"] * 32 * 72 < qc.load_backend(device).max_shots_per_call
    unary = qc.load_backend("default.qubit", loading="unary")
    assert "estimator" not in chosen(plan(tiny, 10**6, {"backend": unary}))
    with pytest.raises(qc.InputError, match="no budget to plan"):
        plan(tiny, 10**6, {"backend": "gaussian"})


def test_a_plan_replaces_precisions_that_are_too_dear_and_says_so(tiny):
    found = plan(tiny, 400_000, GIVEN)
    assert found.fits
    assert "do not fit" in str(found)


def test_the_command_writes_the_experiment_that_train_would_choose(tiny, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["qcnn-pl", "plan", tiny, "--max-shots", "4e5"])
    with pytest.raises(SystemExit, match="0"):
        main()
    assert "two-qubit gates" in capsys.readouterr().out
    planned, direct = train("tiny-planned.toml", "planned"), train(tiny, "direct", BUDGET)
    assert planned["test_loss"] == direct["test_loss"]

    Path("tiny-planned.toml").write_text("mine")
    with pytest.raises(SystemExit, match="--overwrite"):
        main()
    assert Path("tiny-planned.toml").read_text() == "mine"
