"""What release 0.3 stored opens whole, with the values that it ran with. Never regenerate it."""

import json
import math
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

import qcnn_pl as qc
from qcnn_pl.experiments import evaluate, load_model, report, sweep, train

RELEASE = Path(__file__).parents[1] / "fixtures/release-0.3"
MODELS = json.loads((RELEASE / "models/expected.json").read_text())
RUNS = json.loads((RELEASE / "expected.json").read_text())
DEFAULTS = {"epsilon": 0.1, "sigma": 0.5, "delta": 0.1, "sign_rule": "paper"}
EXACT = {f"layers.*.{name}": None for name in ("epsilon", "sigma", "delta")}


@pytest.fixture
def stored():
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("models"))


def inputs_of(shape):
    return torch.linspace(-7, 9, math.prod(shape)).sin().view(shape)


def quantum_layers(model):
    return [layer for layer in model.modules() if hasattr(layer, "backend")]


def in_force(layer, names):
    values = {name: getattr(layer, name) for name in names}
    return json.loads(json.dumps(values))


def check_as_it_was(model, name):
    expected = MODELS[name]
    layers, inputs = quantum_layers(model), inputs_of(expected["shape"])
    assert [layer.backend.name for layer in layers] == expected["backends"]
    for layer, options in zip(layers, expected["options"], strict=True):
        # A signed layer never sampled, whatever σ it held.
        used = {key: value for key, value in options.items() if key != "sigma" or not layer.signed}
        assert in_force(layer, used) == used
    torch.testing.assert_close(qc.to_classical(model)(inputs), torch.tensor(expected["exact"]))

    with qc.track() as ledger:
        outputs = model(inputs)
    # An adaptive estimator's counts choose its shots, and noise decides which patches are zero.
    leeway = {"iterative": 0.4, "adaptive-object": 0.4, "trained": 0.2}.get(name, 0.002)
    if name == "ibm-calibrated":
        # Of its stored shots, 48 were padding and 3,000 gave each of three slots a line of its own.
        assert ledger.by_subroutine["inner_product"].shots == expected["shots"] - 3048
        assert ledger.by_subroutine["calibration"].shots == 8 * 200  # As its profile says.
    else:
        assert ledger.shots == pytest.approx(expected["shots"], rel=leeway)
    outputs.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def marks_of(name):
    if name.startswith("ibm"):
        return [pytest.mark.plugin]
    return [pytest.mark.slow] if name == "workers" else []


@pytest.mark.filterwarnings("ignore:This model was trained on values")
@pytest.mark.parametrize("name", [pytest.param(name, marks=marks_of(name)) for name in MODELS])
def test_a_whole_model_keeps_its_settings_its_outputs_and_its_cost(name):
    if name.startswith("ibm"):
        pytest.importorskip("qiskit_ibm_runtime")
    check_as_it_was(torch.load(RELEASE / f"models/{name}.pt", weights_only=False), name)


def network():
    return nn.Sequential(
        *(nn.Conv2d(1, 2, 3, bias=False), nn.BatchNorm2d(2), nn.ReLU()),
        *(nn.Conv2d(2, 2, 3), nn.Softplus(), nn.Flatten(), nn.Linear(8, 3)),
    ).eval()


@pytest.mark.parametrize("name", ["converted", "converted-in-part"])
def test_a_file_of_save_converted_keeps_its_folded_bias_and_its_settings(name):
    check_as_it_was(qc.load_converted(network(), RELEASE / f"{name}.safetensors"), name)


@pytest.mark.parametrize("name", ["converted", "converted-back"])
def test_a_folded_model_hands_its_weights_back(name):
    model, classical = torch.load(RELEASE / f"models/{name}.pt", weights_only=False), network()
    classical.load_state_dict(model.state_dict())
    outputs = classical(inputs_of(MODELS[name]["shape"]))
    torch.testing.assert_close(outputs, torch.tensor(MODELS[name]["exact"]))


def has_the_old_defaults(run):
    (layer,) = quantum_layers(load_model(run))
    return in_force(layer, DEFAULTS) == DEFAULTS


@pytest.mark.usefixtures("stored")
def test_a_run_opens_and_goes_on_at_the_precision_that_it_left_to_the_defaults():
    assert evaluate("run", EXACT)["test_loss"] == pytest.approx(RUNS["exact_loss"], rel=1e-5)
    assert "stored" in report("run").read_text(encoding="utf-8")
    assert train("experiment.toml", "run", {"training.epochs": 2}, resume=True)["steps"] == 4
    assert has_the_old_defaults("run")


@pytest.mark.usefixtures("stored")
def test_an_unfinished_run_ends_at_the_cost_of_an_unbroken_one():
    summary = train(out="unfinished-run", resume=True)
    assert summary["steps"] == 6
    assert summary["shots"] == pytest.approx(RUNS["unfinished_shots"], rel=0.01)
    assert has_the_old_defaults("unfinished-run")


@pytest.mark.usefixtures("stored")
def test_a_regression_keeps_the_units_of_its_targets():
    images = inputs_of((48, 1, 4, 4)).abs()
    targets = images[:, 0, :2].mean(dim=(1, 2)) * 50 + 100
    parts = (images[:32], targets[:32]), (images[32:], targets[32:])
    error = evaluate("regression-run", EXACT, data=parts)["test_rmse"]
    assert error == pytest.approx(RUNS["regression_exact_rmse"], rel=1e-4)
    assert report("regression-run").exists()
    longer = train(None, "regression-run", {"training.epochs": 2}, data=parts, resume=True)
    assert longer["steps"] == 4


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize(("folder", "steps"), [("sweep", [2, 2]), ("unfinished-sweep", [2, 6])])
def test_a_sweep_keeps_its_cells_and_their_precision(folder, steps):
    cells = sorted(Path(folder).glob("cells/*"))
    finished = {path: path.read_bytes() for path in Path(folder).glob("cells/*/summary.json")}
    rows = sweep(f"{folder}.toml", folder, workers=1)
    assert [(row["status"], row["steps"]) for row in rows] == [("done", count) for count in steps]
    assert sorted(row["cell"] for row in rows) == [cell.name for cell in cells]
    assert finished == {path: path.read_bytes() for path in finished}
    assert all(map(has_the_old_defaults, cells))
    assert "2 of 2 cells" in report(folder).read_text(encoding="utf-8")


@pytest.mark.plugin
@pytest.mark.usefixtures("stored")
def test_a_run_on_a_fake_processor_opens_with_its_controls_and_goes_on():
    pytest.importorskip("qiskit_ibm_runtime")
    exact = {"backend": "emulator", "layers.*.epsilon": None, "layers.*.allocation": "uniform"}
    loss = evaluate("processor-run", exact)["test_loss"]
    assert loss == pytest.approx(RUNS["processor_exact_loss"], rel=1e-5)
    assert "dead" in report("processor-run").read_text(encoding="utf-8").lower()

    before = json.loads(Path("processor-run/summary.json").read_text())
    after = train(None, "processor-run", {"training.steps": 3}, resume=True)
    assert after["steps"] == 3
    assert after["processor_seconds"] > before["processor_seconds"]
    assert after["controls"].keys() == before["controls"].keys()


@pytest.mark.usefixtures("stored")
def test_a_run_of_a_users_model_opens_and_goes_on_at_the_earlier_defaults():
    def model():
        layer = qc.QuantumConv2d(1, 2, 4, stride=4, backend="emulator")
        return nn.Sequential(layer, nn.Flatten(), nn.Linear(8, 10))

    for steps in (1, 2, 3):
        summary = train(None, "model-run", {"training.steps": steps}, model=model(), resume=True)
        assert summary["steps"] == steps
        assert in_force(load_model("model-run", model=model())[0], DEFAULTS) == DEFAULTS
