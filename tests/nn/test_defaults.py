import copy

import pytest
import torch
from torch import nn

import qcnn_pl as qc

LAYERS = {
    "narrow": (lambda **o: qc.QuantumConv2d(1, 4, 3, **o), (4, 1, 16, 16)),
    "large map": (lambda **o: qc.QuantumConv2d(16, 32, 3, **o), (2, 16, 32, 32)),
    "widest": (lambda **o: qc.QuantumConv2d(512, 64, 3, **o), (4, 512, 5, 5)),
    "dense": (lambda **o: qc.QuantumLinear(2000, 100, **o), (16, 2000)),
    "tiny": (lambda **o: qc.QuantumLinear(3, 2, **o), (400, 3)),
    "transposed": (lambda **o: qc.QuantumConvTranspose1d(32, 8, 4, 2, **o), (4, 32, 30)),
}


def cosine(first, second):
    return float(torch.cosine_similarity(first.flatten(), second.flatten(), dim=0))


@pytest.mark.parametrize("product", ["classical", "estimator"])
@pytest.mark.parametrize("kind", LAYERS)
def test_default_outputs_and_gradients_point_the_true_way_at_any_size(kind, product):
    make, shape = LAYERS[kind]
    layer = make(backend="emulator", signed=True, product=product, bias=False)
    inputs = torch.randn(shape, requires_grad=True)
    found, true = layer(inputs), layer.classical_type.forward(layer, inputs)
    assert cosine(found.detach(), true.detach()) > 0.95
    upstream, leaves = torch.randn_like(true), (inputs, layer.weight)
    gradients = (torch.autograd.grad(each, leaves, upstream) for each in (found, true))
    for measured, exact in zip(*gradients, strict=True):
        assert cosine(measured, exact) > 0.9
        errors = measured - exact
        assert errors.mean().abs() < 5 * errors.std() / errors.numel() ** 0.5


def test_the_gaussian_model_leaves_the_input_gradient_exact():
    layer = qc.QuantumLinear(200, 3, backend="gaussian", signed=True)
    inputs = torch.randn(4, 200, requires_grad=True)
    layer(inputs).sum().backward()
    torch.testing.assert_close(inputs.grad, layer.weight.detach().sum(dim=0).expand(4, -1))


def test_the_papers_sign_rule_leans_negative():
    vector = torch.randn(20_000)
    errors = qc.tomography(vector, 0.1, sign_rule="paper", backend="emulator") - vector
    assert errors.mean() < -5 * errors.std() / errors.numel() ** 0.5


def test_the_rule_and_its_values_in_repr():
    layer = qc.QuantumConv2d(100, 100, 3)
    assert (layer.epsilon, layer.sigma, layer.delta, layer.backward_sigma) == (0.01, 8, 0.016, 16)
    assert "epsilon=0.01, sigma=8.0, delta=0.016, backward_sigma=16.0" in repr(layer)
    assert qc.QuantumConv2d(1, 4, 3).epsilon == qc.QuantumLinear(2, 2).epsilon == 0.1


def test_a_given_value_is_obeyed_until_it_is_handed_back():
    layer = qc.QuantumConv2d(100, 100, 3, epsilon=0.1, sigma=0.5, delta=0.1)
    assert (layer.epsilon, layer.sigma, layer.delta, layer.backward_sigma) == (0.1, 0.5, 0.1, None)
    assert copy.deepcopy(layer).configure(epsilon="auto").epsilon == 0.01
    assert layer.configure(cap=3.0).epsilon == 0.1


def test_options_come_back_with_their_use():
    layer = qc.QuantumConv2d(4, 4, 3, delta=0.01, readout="interference", sigma=3.0)
    layer.configure(product="estimator", gradient_shots=5).configure(product="classical")
    assert (layer.delta, layer.readout, layer.gradient_shots) == (0.01, "interference", None)
    assert layer.configure(signed=True).configure(signed=False).sigma == 3
    assert layer.configure(shots=10).configure(shots=None).epsilon == 0.05
    assert layer.configure(eta=0.1, sigma=None).configure(eta=None).sigma == 8


@pytest.mark.parametrize(
    "options",
    [
        {"signed": True, "cap": 1.0},
        {"signed": True, "sigma": 3.0},
        {"signed": True, "eta": 0.1},
        {"pool_size": 3},
        {"readout": "interference", "sign_rule": "paper"},
        {"gradient_shots": 5},
        {"product": "estimator", "delta": 0.1},
    ],
)
def test_an_option_with_no_effect_is_refused(options):
    with pytest.raises(qc.InputError, match=f"{list(options)[-1]} has no effect"):
        qc.QuantumConv2d(1, 2, 3, **options)


def test_whole_numbers_may_be_written_as_floats():
    layer = qc.QuantumConv2d(1, 1, 2, shots=1e3, product="estimator", gradient_shots=(1e2, 2.0))
    assert repr((layer.shots, layer.gradient_shots)) == "(1000, (100, 2))"
    with pytest.raises(qc.InputError, match="whole number"):
        layer.shots = 2.5


@pytest.mark.parametrize("kind", ["Conv2d", "ConvTranspose2d"])
def test_spectral_norm_treats_a_layer_as_its_counterpart(kind):
    exact = {"signed": True, "epsilon": None, "delta": None}
    layers = getattr(nn, kind)(4, 4, 3), getattr(qc, f"Quantum{kind}")(4, 4, 3, **exact)
    classical, quantum = (nn.utils.parametrizations.spectral_norm(x).eval() for x in layers)
    quantum.load_state_dict(classical.state_dict())
    images = torch.rand(2, 4, 5, 5)
    torch.testing.assert_close(quantum(images), classical(images))


@pytest.mark.parametrize("kind", ["narrow", "dense", "transposed"])
def test_setting_an_option_leaves_the_state_of_a_spectral_norm_alone(kind):
    layer = nn.utils.parametrizations.spectral_norm(LAYERS[kind][0]())
    # With a new weight, any further power iteration would move the stored vectors.
    nn.init.normal_(layer.parametrizations.weight.original)
    before = copy.deepcopy(layer.state_dict())
    layer.shots = 100
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_the_gaussian_models_default_output_and_gradient_point_the_true_way():
    layer = qc.QuantumConv2d(16, 32, 3, signed=True, backend="emulator")
    images, upstream = torch.randn(2, 16, 6, 6), torch.randn(2, 32, 4, 4)
    true = torch.nn.grad.conv2d_weight(images, layer.weight.shape, upstream)
    (found,) = torch.autograd.grad(
        layer.configure(backend="gaussian")(images), layer.weight, upstream
    )
    assert cosine(found, true) > 0.9
    exact = torch.conv2d(images, layer.weight, layer.bias)
    assert (layer(images) - exact).norm() < 0.3 * exact.norm()
