"""Models that earlier releases saved must keep running. Never regenerate these fixtures."""

import json
import math
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn

import qcnn_pl as qc

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIRST, SECOND = FIXTURES / "format-1/models", FIXTURES / "release-0.2/models"
BEFORE_0_4 = FIXTURES / "before-0.4"
EXPECTED = {
    folder: json.loads((folder / "expected.json").read_text())
    for folder in (FIRST, SECOND, BEFORE_0_4)
}


def inputs_of(shape):
    return torch.linspace(-7, 9, math.prod(shape)).sin().view(shape)


def load(name):
    if name == "ibm":
        pytest.importorskip("qiskit_ibm_runtime")
    return torch.load(SECOND / f"{name}.pt", weights_only=False)


def check_as_it_was(model, inputs, expected):
    torch.testing.assert_close(qc.to_classical(model)(inputs), torch.tensor(expected["exact"]))
    with qc.track() as ledger:
        outputs = model(inputs)
    # Where noise decides how many patches are zero, the fixture holds a range.
    assert ledger.shots == pytest.approx(expected["shots"], abs=expected.get("give_or_take", 0))
    outputs.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())

    torch.save(qc.convert(model, centre=True), "again.pt")
    assert "centre=True" in repr(torch.load("again.pt", weights_only=False))


@pytest.mark.parametrize("path", sorted(FIRST.glob("*.pt")), ids=lambda path: path.stem)
def test_a_model_of_0_1_computes_spends_and_trains_as_it_did(path):
    expected = EXPECTED[FIRST]
    model = torch.load(path, weights_only=False)
    check_as_it_was(model, torch.tensor(expected["inputs"]), expected[path.stem])


@pytest.mark.filterwarnings("ignore:This model was trained on values from 0 to 1")
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.plugin) if n == "ibm" else n for n in EXPECTED[SECOND]],
)
def test_a_model_of_0_2_computes_spends_and_trains_as_it_did(name):
    model, expected = load(name), EXPECTED[SECOND][name]
    backends = [layer.backend.name for layer in model.modules() if hasattr(layer, "backend")]
    assert backends == expected["backends"]
    check_as_it_was(model, inputs_of(expected["shape"]), expected)


def test_a_saved_layer_keeps_its_unary_loading():
    with qc.track() as ledger:
        load("unary").configure(sigma=None)(inputs_of([1, 1, 2, 2]))
    assert ledger.wires == 5  # Binary loading takes 3.


def test_a_saved_layer_keeps_the_response_of_the_device_that_it_imitates():
    layer = load("imitated").configure(shots=10**6, signed=True)
    kernel = layer.weight.detach()[:1]
    cosines = (layer(kernel.expand(400, 1, 2, 2))[:, 0] - layer.bias[0]) / kernel.square().sum()
    # A gain of 0.7 and an offset of 0.05, then 2% of bits flipped. The scatter is 0.04.
    assert cosines.mean().item() == pytest.approx(0.75 * 0.96, abs=5 * 0.04 / math.sqrt(400))


def converted_network():
    return nn.Sequential(
        *(nn.Conv2d(1, 2, 3, bias=False), nn.BatchNorm2d(2), nn.ReLU()),
        *(nn.Conv2d(2, 2, 3), nn.Softplus(), nn.Flatten(), nn.Linear(8, 3)),
    ).eval()


def test_a_saved_conversion_keeps_its_report_and_hands_its_weights_back():
    model, classical, expected = load("converted"), converted_network(), EXPECTED[SECOND]
    assert "signed" in str(model.conversion_report)
    classical.load_state_dict(model.state_dict())
    model.load_state_dict(classical.state_dict())
    inputs = inputs_of(expected["converted"]["shape"])
    torch.testing.assert_close(classical(inputs), torch.tensor(expected["converted"]["exact"]))


def test_a_file_of_save_converted_keeps_its_weights_and_its_plan():
    model = qc.load_converted(converted_network(), SECOND.parent / "converted.safetensors")
    expected = EXPECTED[SECOND]["converted"]
    check_as_it_was(model, inputs_of(expected["shape"]), expected)


@pytest.mark.parametrize(
    "name", ["default.qubit", "tariff", pytest.param("ibm-packed", marks=pytest.mark.plugin)]
)
def test_a_layer_from_between_0_3_and_0_4_finds_its_tariff_and_its_calibration(name):
    if name.startswith("ibm"):
        pytest.importorskip("qiskit_ibm_runtime")
    layer = torch.load(BEFORE_0_4 / f"{name}.pt", weights_only=False)
    inputs = inputs_of([2, 1, 3, 3]).abs()
    exact = qc.to_classical(layer)(inputs).flatten()
    torch.testing.assert_close(exact, torch.tensor(EXPECTED[BEFORE_0_4][name]))
    with qc.track() as ledger:
        layer(inputs)
    shots = 8 * 7 if name == "ibm-packed" else 50  # Each of 8 twirls rounds its share up.
    assert ledger.by_subroutine["inner_product"].shots == shots * len(exact)
    assert ("calibration" in ledger.by_subroutine) == (name == "ibm-packed")
    assert name != "tariff" or layer.backend.tariff.dollars_per_shot == 0.1


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_classifier_from_between_0_3_and_0_4_keeps_its_ledger_and_predicts():
    classifier = pickle.loads((BEFORE_0_4 / "classifier.pkl").read_bytes())
    assert classifier.ledger_.shots == EXPECTED[BEFORE_0_4]["classifier"]
    assert classifier.predict_proba(inputs_of([5, 4]).numpy()).shape == (5, 2)
