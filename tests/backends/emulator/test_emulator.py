"""Two-sample tests of the emulator against default.qubit."""

import math

import pytest
import torch
from statistics_checks import has_variance, same_law

import qcnn_pl as qc
from qcnn_pl.backends.call import Call
from qcnn_pl.core.draws import TorchDraws, new_generator
from qcnn_pl.subroutines.settings import EFFECTS_OFF

COSINES = [0.0, 1.0, -1.0, 0.37]


@pytest.fixture(params=["compiled", "torch"])
def draws(request, monkeypatch):
    """Run each test also with the samplers that a GPU would use."""
    if request.param == "torch":
        monkeypatch.setattr(Call, "draws", lambda call, device: TorchDraws(new_generator(device)))


def estimates(backend, cos, repeats=1500, **options):
    rows = torch.tensor([[cos, math.sqrt(1 - cos**2)]] * repeats, dtype=torch.float64)
    return qc.inner_product(rows, [1.0, 0.0], backend=backend, **options)


@pytest.mark.usefixtures("draws")
@pytest.mark.parametrize(
    "options",
    [
        {"shots": 3},
        {"shots": 2000},
        {"shots": 5, "allocation": "norm"},
        {"estimator": "amplitude", "epsilon": 0.6, "failure_probability": 0.3},
        {"estimator": "amplitude", "epsilon": 0.11, "failure_probability": 0.01},
        {"estimator": "mle", "epsilon": 0.4},
        {"estimator": "mle", "epsilon": 0.02},
        {"estimator": "l2_sampling", "epsilon": 0.5},
        {"estimator": "l2_sampling", "epsilon": 0.02},
    ],
    ids=str,
)
def test_inner_products_cannot_be_told_apart(options):
    for cos in COSINES:
        assert same_law(
            *(estimates(name, cos, 600, **options) for name in ("emulator", "default.qubit"))
        )


def test_the_same_test_rejects_the_gaussian_model_and_wrong_laws():
    real = estimates("default.qubit", 0.0, shots=4)
    # This ε gives the Gaussian the very mean and variance of four shots.
    assert not same_law(real, estimates("gaussian", 0.0, epsilon=0.25))
    real = estimates("default.qubit", 0.37, shots=2000)
    assert not same_law(real, estimates("emulator", 0.37, shots=1000))
    assert not same_law(real, estimates("emulator", -0.37, shots=2000))
    one, many = ({"estimator": "amplitude", "failure_probability": p} for p in (0.3, 0.01))
    assert not same_law(
        estimates("default.qubit", 0.37, **one), estimates("emulator", 0.37, **many)
    )


def identity_layer(backend, **options):
    layer = qc.QuantumConv1d(1, 1, 1, bias=False, backend=backend, **{**EFFECTS_OFF, **options})
    torch.nn.init.ones_(layer.weight)
    return layer.double()


def seen_patterns(backend, values, sigma):
    maps = identity_layer(backend, sigma=sigma)(values.double().expand(1500, 1, -1))
    return (maps[:, 0] > 0).double() @ 2.0 ** torch.arange(len(values)).double()


@pytest.mark.usefixtures("draws")
@pytest.mark.parametrize("sigma", [0.3, 1.5, 40])
def test_sampling_cannot_be_told_apart(sigma):
    values = torch.tensor([0.02, 0.0, 3.0, 0.5, 1.0])
    real = seen_patterns("default.qubit", values, sigma)
    assert same_law(real, seen_patterns("emulator", values, sigma))
    assert not same_law(real, seen_patterns("emulator", values**2, sigma))


def input_gradients(backend, repeats, **options):
    """Many readouts of one vector. Its small entries are where signs go wrong."""
    vector = torch.tensor([0.8, -0.6, 0.1, -0.1, 0.0, 0.01], dtype=torch.float64)
    inputs = torch.ones(repeats, 1, 6, dtype=torch.float64, requires_grad=True)
    layer = identity_layer(backend, **options).requires_grad_(False)
    (layer(inputs) * vector).sum().backward()
    return inputs.grad[:, 0].T


@pytest.mark.usefixtures("draws")
@pytest.mark.parametrize(
    "options",
    [
        {"delta": 1.0},
        {"delta": 1.0, "sign_rule": "paper"},
        {"delta": 0.08},
        {"delta": 0.1, "backward_sigma": 0.5},
    ],
    ids=str,
)
def test_tomography_cannot_be_told_apart(options):
    real, emulated = (
        input_gradients(name, 600, **options) for name in ("default.qubit", "emulator")
    )
    assert all(map(same_law, real, emulated))


def test_the_tomography_test_rejects_the_other_sign_rule():
    real = input_gradients("default.qubit", 6000, delta=1.0, sign_rule="paper")
    assert not all(
        map(same_law, real, input_gradients("emulator", 6000, delta=1.0, sign_rule="symmetric"))
    )


@pytest.mark.parametrize("delta", [1.0, 0.2])
def test_the_product_circuit_cannot_be_told_apart(delta):
    def readouts(backend):
        layer = qc.QuantumConv1d(1, 2, 2, backend=backend, **EFFECTS_OFF).requires_grad_(False)
        layer.configure(product="circuit", delta=delta)
        layer.weight[:], layer.bias[:] = torch.tensor([[[1.0, 0.3]], [[-0.6, -0.25]]]), 2.0
        inputs = torch.ones(200, 1, 2, requires_grad=True)
        layer(inputs).sum().backward()
        return inputs.grad[:, 0].T

    assert all(map(same_law, readouts("default.qubit"), readouts("emulator")))


def test_the_gaussian_model_follows_the_papers_text():
    images = torch.ones(2, 1, 2000).double() * torch.tensor([1.0, 5.0])[:, None, None]
    images[:, :, 0] *= 3
    for backend, scales in (("gaussian", [3, 15]), ("gaussian.pair", [1, 5])):
        layer = identity_layer(backend, epsilon=0.01, cap=None)
        noise = (layer(images) - images).detach()[:, 0, 1:].numpy()
        assert all(
            has_variance(n, (0.02 * scale) ** 2) for n, scale in zip(noise, scales, strict=True)
        )

    vector = torch.randn(2000).double()
    noise = qc.tomography(vector, 0.1, backend="gaussian") - vector
    assert has_variance(noise.numpy(), (0.1 * float(vector.norm())) ** 2)
    assert not input_gradients("gaussian", 2, delta=0.1).diff().any()
    with pytest.raises(qc.InputError, match="no shots"):
        qc.inner_product([1], [1], shots=5, backend="gaussian")
