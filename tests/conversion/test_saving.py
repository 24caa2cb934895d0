import json
from pathlib import Path

import pennylane as qml
import pytest
import torch
from torch import nn

import qcnn_pl as qc
from qcnn_pl.conversion.copies import exact_copy
from qcnn_pl.formats.storage import write_tensors

FIXTURES = Path(__file__).parents[1] / "fixtures"
IMAGES = torch.linspace(-9, 9, 72).view(2, 1, 6, 6)
FILE = Path("model.safetensors")


def network():
    return nn.Sequential(
        *(nn.Conv2d(1, 2, 3, bias=False), nn.BatchNorm2d(2), nn.ReLU()),
        *(nn.Conv2d(2, 2, 3), nn.Softplus(), nn.Flatten(), nn.Linear(8, 3)),
    ).eval()


def converted(**options):
    model = network()
    model[1].running_mean.normal_()
    own = {"0": {"cap": 33.0, "shots": 70}, "6": {"estimator": "matrix", "centre": True}}
    options = {"cap": None, "backend": "emulator"} | options
    return qc.convert(model, signed=True, dense=True, layers=own, **options)


def sampled(model):
    torch.manual_seed(1)
    return model(IMAGES)


@pytest.mark.parametrize("target", [network, converted, lambda: qc.to_classical(converted())])
def test_a_restored_model_draws_the_very_same_shots(target):
    model = converted(sigma=3.0)
    qc.save_converted(model, FILE)
    restored = qc.load_converted(target(), FILE)
    assert (restored[0].cap, restored[0].shots, restored[6].centre) == (33, 70, True)
    assert torch.equal(sampled(restored), sampled(model))
    assert restored[3].settings.given.keys() == model[3].settings.given.keys()


@pytest.mark.parametrize("folder", ["converted-1", "converted-3"])
def test_a_stored_file_opens(folder):
    restored = qc.load_converted(network(), FIXTURES / folder / "model.safetensors")
    expected = torch.tensor(json.loads((FIXTURES / folder / "outputs.json").read_text()))
    torch.testing.assert_close(exact_copy(restored)(IMAGES), expected)
    assert (restored[0].cap, restored[0].shots, restored[6].signed) == (33, 70, True)


@pytest.mark.parametrize(
    "backend",
    [
        lambda: qml.device("default.qubit"),
        lambda: qc.load_backend("default.mixed", noise={"readout": 0.1}),
    ],
    ids=["a device", "a changed profile"],
)
def test_a_backend_that_its_name_does_not_describe_is_asked_for(backend):
    qc.save_converted(converted(backend=backend()), FILE)
    for template in (network(), converted()):
        with pytest.raises(qc.InputError, match="Give backend="):
            qc.load_converted(template, FILE)
    assert not qc.load_converted(converted(backend=backend()), FILE)[0].backend.is_named
    restored = qc.load_converted(network(), FILE, backend="gaussian", epsilon=0.3)
    assert (restored[0].backend.name, restored[0].epsilon, restored[0].cap) == ("gaussian", 0.3, 33)


def test_tied_weights_and_an_activation_of_ones_own_are_kept():
    def tied():
        model = nn.Sequential(*(qc.QuantumLinear(2, 2, activation=torch.sigmoid) for _ in "ab"))
        model[1].weight = model[0].weight
        return model

    qc.save_converted(model := tied(), FILE)
    restored = qc.load_converted(tied(), FILE)
    assert restored[1].weight is restored[0].weight
    assert torch.equal(restored[1].weight, model[0].weight)
    assert restored[0].settings.activation is torch.sigmoid
    model[1].weight = nn.Parameter(torch.ones(2, 2))
    qc.save_converted(model, FILE)
    with pytest.raises(qc.InputError, match=r"ties 1\.weight to 0\.weight"):
        qc.load_converted(tied(), FILE)


def test_files_that_do_not_fit_are_named():
    with pytest.raises(qc.InputError, match="no file"):
        qc.load_converted(network(), FILE)
    with pytest.raises(qc.InputError, match="no quantum layer"):
        qc.save_converted(network(), FILE)
    qc.save_converted(converted(), FILE)
    for other in (network()[:4], network()[1:], network()[:6].append(nn.Linear(8, 4))):
        with pytest.raises(qc.InputError, match="architecture"):
            qc.load_converted(other, FILE)
    FILE.write_bytes(FILE.read_bytes()[:-1] + b"\x01")
    with pytest.raises(qc.InputError, match="damaged"):
        qc.load_converted(network(), FILE)
    write_tensors(FILE, {"weight": torch.ones(1)}, {"converted": {"format": 99}})
    with pytest.raises(qc.InputError, match="Upgrade"):
        qc.load_converted(network(), FILE)


@pytest.mark.parametrize("other", [nn.Tanh(), nn.BatchNorm2d(2, track_running_stats=False)])
def test_a_module_that_cannot_be_folded_in_is_named(other):
    qc.save_converted(converted(), FILE)
    model = network()
    model[1] = other
    with pytest.raises(qc.InputError, match=r"keeps no statistics.*Give the saved architecture"):
        qc.load_converted(model, FILE)


class Block(nn.Module):
    def __init__(self, activation=torch.relu, stride=1, gain=1.0, traceable=True):
        super().__init__()
        self.a, self.b = nn.Conv2d(1, 1, 3, stride), nn.Conv2d(1, 1, 3)
        self.norm, self.dropout = nn.BatchNorm2d(1), nn.Dropout(0.1 * stride)
        self.activation, self.gain, self.traceable, self.calls = activation, gain, traceable, 0

    def forward(self, x):
        self.calls += 1
        x = x if self.traceable or x.any() else -x
        return self.gain * self.norm(self.b(self.activation(self.a(x)))).relu()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("traceable", [True, False])
@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"stride": 2}, "stride of a is 2, but was 1"),
        ({"activation": torch.tanh}, "tanh"),
        ({"activation": nn.ReLU6()}, "only the given model has activation"),
        ({"gain": 2.0}, "gain of the model is 2"),
    ],
)
def test_a_model_that_would_compute_something_else_is_refused(traceable, other, message):
    model = qc.convert(Block(traceable=traceable), signed=True, cap=9.0, backend="emulator").eval()
    expected = sampled(model)
    qc.save_converted(model, FILE)
    with pytest.raises(qc.InputError, match=message):
        qc.load_converted(Block(traceable=traceable, **other), FILE)
    assert torch.equal(
        sampled(qc.load_converted(Block(traceable=traceable), FILE).eval()), expected
    )


def test_another_function_in_the_forward_pass_is_refused_unless_that_is_waived():
    class Other(Block):
        def forward(self, x):
            return self.gain * self.norm(self.b(self.activation(self.a(x)))).tanh()

    qc.save_converted(qc.convert(Block(), cap=9.0), FILE)
    with pytest.raises(qc.InputError, match=r"forward pass of the model.*strict=False"):
        qc.load_converted(Other(), FILE)
    assert qc.load_converted(Other(), FILE, strict=False).a.cap == 9
    assert qc.load_converted(type("Renamed", (Block,), {})(), FILE).a.cap == 9


def test_a_model_that_was_converted_otherwise_comes_back_as_saved_or_is_refused():
    options = {"cap": 9.0, "backend": "emulator"}
    model = qc.convert(Block(), exclude="a", **options).eval()
    qc.save_converted(model, FILE)
    template = qc.convert(Block(), centre=True, **options).eval()
    template.b.configure(activation=torch.sigmoid)
    assert torch.equal(sampled(qc.load_converted(template, FILE)), sampled(model))
    qc.save_converted(qc.convert(Block(), exclude="b", **options), FILE)
    with pytest.raises(qc.InputError, match="converted otherwise"):
        qc.load_converted(template, FILE)
