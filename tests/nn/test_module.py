"""The layer as a torch module and as a TorchLayer."""

import copy
import io
import math
import subprocess
import sys

import pennylane as qml
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import qcnn_pl as qc
from qcnn_pl.subroutines.settings import EFFECTS_OFF

BACKENDS = ["default.qubit", "qcnn.qubit", "emulator", "gaussian"]


def step(layer, images, seed=1, call=lambda layer, images: layer(images)):
    torch.manual_seed(seed)
    images = images.clone().requires_grad_()
    output = call(layer, images)
    return output, *torch.autograd.grad(output.sum(), [images, layer.weight])


def same(first, second):
    return all(map(torch.equal, first, second))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("batch", [(), (0,), (1,), (3,)])
def test_shapes_and_dtypes(backend, dtype, batch):
    layer = qc.QuantumConv2d(2, 3, 2, dtype=dtype, backend=backend, pool="max", delta=0.5)
    output, inputs, kernels = step(layer, torch.rand(*batch, 2, 5, 7, dtype=dtype))
    assert output.shape == (*batch, 3, 2, 3)
    assert output.dtype == inputs.dtype == kernels.dtype == dtype
    assert kernels.isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_seed_decides_everything(backend):
    layer, images = qc.QuantumConv2d(1, 4, 2, backend=backend), torch.randn(2, 1, 4, 4)
    first = step(layer, images)
    assert same(first, step(layer, images))
    assert not any(map(torch.equal, first, step(layer, images, seed=2)))
    assert same(first, step(layer, images, call=lambda f, x: checkpoint(f, x, use_reentrant=False)))


@pytest.mark.parametrize("backend", ["qcnn.qubit", "emulator"])
def test_memory_layout_and_autocast_change_nothing(backend):
    layer, images = qc.QuantumConv2d(3, 4, 2, backend=backend), torch.randn(2, 3, 4, 4)
    expected = step(layer, images)
    with torch.autocast("cpu"):
        assert same(step(layer, images), expected)
    last = {"memory_format": torch.channels_last}
    torch.testing.assert_close(step(layer.to(**last), images.to(**last)), expected)


def test_it_shares_state_and_initial_weights_with_conv2d():
    layers = []
    for kind in (qc.QuantumConv2d, nn.Conv2d):
        torch.manual_seed(0)
        layers.append(kind(2, 4, (2, 3)))
    layer, conv = layers
    assert same(layer.parameters(), conv.parameters())
    layer.reset_parameters()
    assert not torch.equal(layer.weight, conv.weight)
    conv.load_state_dict(layer.state_dict())
    layer.load_state_dict(conv.state_dict(), assign=True)
    assert layer.qnode_weights["weight"] is layer.weight


@pytest.mark.parametrize("backend", [*BACKENDS, "lightning.qubit", "default.mixed.noisy"])
def test_it_can_be_copied_and_saved_after_use(backend):
    layer, images = qc.QuantumConv2d(1, 2, 2, backend=backend, delta=0.5), torch.rand(1, 3, 3)
    expected, file = step(layer, images), io.BytesIO()
    layer.qnode(images[0, 0, :2].repeat(2), layer.weight)
    torch.save(layer, file)
    for twin in (copy.deepcopy(layer), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert same(step(twin, images), expected)


def test_a_device_object_is_shared_by_copies_and_asked_for_if_it_cannot_be_saved():
    device = qml.device("lightning.qubit", wires=4, seed=0)
    layer, file = qc.QuantumConv2d(1, 1, 2, backend=device), io.BytesIO()
    layer(torch.ones(1, 2, 2))
    assert copy.deepcopy(layer).qnode.device is device
    with pytest.warns(UserWarning, match="cannot be pickled"):
        torch.save(layer, file)
    restored = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    with pytest.raises(qc.InputError, match="backend again"):
        restored(torch.ones(1, 2, 2))
    assert restored.configure(backend=device).qnode.device is device


@pytest.mark.parametrize(
    ("estimator", "gate"), [("hadamard", "|Ψ⟩"), ("amplitude", "QFT†"), ("mle", "Q^")]
)
@pytest.mark.parametrize("backend", ["default.qubit", "emulator"])
def test_it_is_a_torch_layer_that_can_be_drawn(estimator, gate, backend):
    layer = qc.QuantumConv2d(1, 2, 2, estimator=estimator, epsilon=0.02, backend=backend)
    assert isinstance(layer, qml.qnn.TorchLayer)
    assert gate in qml.draw(layer.qnode)(torch.rand(4), layer.weight)
    assert gate in qml.draw(layer)(torch.rand(1, 2, 2))


def test_its_qnode_runs_on_the_given_device_with_the_layers_shots():
    device = qml.device("default.qubit", seed=0)
    layer = qc.QuantumConv2d(1, 1, 2, backend=device, shots=33)
    with qml.Tracker(device) as tracker:
        assert layer.qnode(-layer.weight, layer.weight) == -1
    assert tracker.totals["shots"] == 33
    layer.shots = 5
    assert layer.qnode.shots.total_shots == 5


def test_options_are_attributes_that_are_checked():
    layer = qc.QuantumConv2d(1, 2, 3, padding=1, shots=100)
    assert repr(layer) == (
        "QuantumConv2d(1, 2, kernel_size=(3, 3), stride=(1, 1), padding=(1, 1), "
        "backend='default.qubit', shots=100, sigma=8.0, delta=0.1, backward_sigma=16.0)"
    )
    layer.epsilon, layer.backend = 0.2, "emulator"
    assert (layer.epsilon, layer.shots, layer.backend.name) == (0.2, None, "emulator")
    with pytest.raises(qc.InputError, match="sigma"):
        layer.configure(sigma=-1, backend="gaussian")
    assert (layer.sigma, layer.backend.name) == (8.0, "emulator")


def test_an_activation_with_parameters_is_trained():
    activation = nn.Sequential(nn.PReLU(), nn.Sigmoid())
    layer = qc.QuantumConv2d(1, 2, 2, activation=activation)
    layer(torch.randn(4, 1, 4, 4)).sum().backward()
    assert len([p for p in layer.parameters() if p.grad.any()]) == 3


@pytest.mark.parametrize("backend", ["default.qubit", "emulator"])
def test_zero_patches_kernels_and_maps_give_the_right_values(backend):
    layer = qc.QuantumConv2d(1, 2, 2, backend=backend, sigma=None)
    layer.bias.data[:] = torch.tensor([0.5, -0.5])
    f_of_bias = torch.tensor([0.5, 0.0])[:, None, None].expand(2, 2, 2)
    output, _, kernels = step(layer, torch.zeros(1, 3, 3))
    assert torch.equal(output, f_of_bias)
    assert not kernels.any()

    nn.init.zeros_(layer.weight)
    output, inputs, _ = step(layer, torch.rand(1, 3, 3))
    assert torch.equal(output, f_of_bias)
    assert not inputs.any()

    nn.init.constant_(layer.configure(sigma=0.5).bias, -1.0)
    with qc.track() as ledger:
        assert not any(tensor.any() for tensor in step(layer, torch.rand(1, 3, 3)))
    assert ledger.circuits == 0


def test_an_overflowing_gradient_passes_through_for_loss_scaling():
    layer = qc.QuantumConv2d(1, 2, 2)
    (layer(torch.randn(4, 1, 3, 3)) * math.inf).sum().backward()
    assert not layer.weight.grad.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 0}, "epsilon must be"),
        ({"epsilon": math.nan}, "epsilon must be"),
        ({"failure_probability": 1}, "failure_probability must be"),
        ({"shots": 1.5}, "shots must be a whole number"),
        ({"shots": True}, "shots must be a whole number"),
        ({"sigma": -1, "delta": "0.1"}, "delta must be.*sigma must be"),
        ({"cap": 0}, "cap must be"),
        ({"pool": "mean"}, "pool cannot be 'mean'. Choose from 'max', 'avg', None"),
        ({"estimator": "amplitud"}, "Did you mean 'amplitude'"),
        ({"epsilom": 0.1}, "Did you mean 'epsilon'"),
        ({"shots": 5, "epsilon": 0.1}, "epsilon or shots, not both"),
        ({"sigma": 0.5, "eta": 0.1}, "sigma or eta, not both"),
        ({"shots": 5, "estimator": "mle"}, "shots is for estimator='hadamard'"),
        ({"activation": "relu"}, "activation must be a function"),
        ({"activation": nn.Sigmoid}, r"Give Sigmoid\(\)"),
        ({"device": "default.qubit"}, "backend="),
        ({"device": qml.device("default.qubit", seed=0)}, "backend="),
        ({"stride": 0}, "stride must be"),
        ({"groups": 2}, "divisible by groups"),
        ({"dtype": torch.complex64}, "dtype must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(qc.InputError, match=message):
        qc.QuantumConv2d(1, 2, 2, **options)


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (torch.full((1, 3, 3), math.nan), {}, "input holds NaN"),
        (torch.full((1, 3, 3), math.inf), EFFECTS_OFF, "input holds NaN or infinite"),
        (torch.ones(3, 3), {}, "input must have shape"),
        (torch.ones(1, 2, 3, 3), {}, "in_channels=1"),
        (torch.ones(1, 1, 3), {}, "smaller than the 2×2"),
        (torch.ones(1, 3, 3, dtype=torch.float64), {}, "input is torch.float64"),
        (torch.ones(1, 3, 3), {"pool": "max", "pool_size": 3}, "pool_size=3"),
        (torch.ones(1, 3, 3), {"activation": lambda x: x - 100}, "activation must stay within"),
    ],
)
def test_bad_inputs_are_named(inputs, options, message):
    with pytest.raises(qc.InputError, match=message):
        qc.QuantumConv2d(1, 2, 2, **options)(inputs)


def test_importing_loads_no_command_line_or_optional_library():
    heavy = {"dask", "matplotlib", "numba", "PIL", "pydantic", "rich", "sklearn", "typer"}
    code = (
        "import sys, torch, pennylane; before = set(sys.modules); import qcnn_pl;"
        f"print(sorted({heavy} & (set(sys.modules) - before)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
