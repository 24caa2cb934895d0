"""The image estimator, against torch's convolutions and the law of its own gates."""

import numpy as np
import pennylane as qml
import pytest
import torch
from statistics_checks import fits, has_variance, rate_at_most, same_law
from torch.nn.functional import conv2d

import qcnn_pl as qc
from qcnn_pl.backends.call import Call
from qcnn_pl.circuits.lowering import elementary_gates, traced
from qcnn_pl.core.convolution import Convolution, InputGradient, KernelGradient
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.estimators.base import Precision
from qcnn_pl.estimators.image import Image
from qcnn_pl.experiments import load_experiment, train
from qcnn_pl.experiments.networks.build import build_network

IMAGE = {"estimator": "image", "product": "estimator", "signed": True}
CONVOLUTIONS = [qc.QuantumConv1d, qc.QuantumConv2d, qc.QuantumConv3d]
TRANSPOSED = [qc.QuantumConvTranspose1d, qc.QuantumConvTranspose2d, qc.QuantumConvTranspose3d]


def random_layer(seed, **options):
    """The seed sets the number of axes and the kind of layer, and chance all the rest."""
    rng, axes = np.random.default_rng(seed), 1 + seed % 3
    if seed % 10 == 9:
        return qc.QuantumLinear(5, 3, **options), torch.randn(2, 2, 5)
    tops = (4, 4, 3, 3) if axes < 3 else (3, 3, 2, 2)
    kernel, stride, dilation, padding = (tuple(rng.integers(1, top, axes).tolist()) for top in tops)
    groups = int(rng.integers(1, 3))
    options |= {"groups": groups, "dilation": dilation}
    channels = groups * int(rng.integers(1, 4 - axes // 2)), 2 * groups
    if seed % 10 in (2, 4, 6):
        layer = TRANSPOSED[axes - 1](*channels, kernel, stride, (0, 1, 0)[:axes], **options)
        return layer, torch.randn(2, channels[0], *(2, 3, 1)[:axes])
    mode = ("zeros", "reflect", "replicate", "circular")[seed // 3 % 4]
    layer = CONVOLUTIONS[axes - 1](*channels, kernel, stride, padding, padding_mode=mode, **options)
    return layer, torch.randn(2, channels[0], *[(7,), (3, 5), (2, 3, 2)][axes - 1])


def both_passes(layer, inputs):
    inputs = inputs.detach().requires_grad_()
    outputs = layer(inputs)
    upstream = torch.linspace(-1, 2, outputs.numel()).view_as(outputs).to(outputs)
    return outputs, *torch.autograd.grad(outputs, [layer.weight, inputs], upstream)


@pytest.mark.parametrize("backend", ["emulator", "qcnn.qubit"])
@pytest.mark.parametrize("seed", range(20))
def test_three_circuits_for_each_image_converge_to_torch_in_any_geometry(seed, backend):
    allocation = ("uniform", "norm")[seed % 2]
    layer, inputs = random_layer(
        seed, backend=backend, shots=10**11, allocation=allocation, **IMAGE
    )
    with qc.track() as ledger:
        found = both_passes(layer, inputs)
    for ours, true in zip(found, both_passes(qc.to_classical(layer), inputs), strict=True):
        assert (ours - true).norm() <= 1e-4 * true.norm()
    assert ledger.circuits == 3 * len(inputs.flatten(0, -2 - layer.axes))


def test_the_gates_give_the_documented_law():
    image, weight = torch.randn(2, 4, 3).double(), torch.randn(3, 2, 2, 2).double()
    norms = weight.flatten(1).norm(dim=1)
    largest = torch.linalg.matrix_norm(weight.flatten(1) / norms[:, None], ord=2)
    y = conv2d(image, weight).permute(1, 2, 0) / (2 * largest * image.norm() * norms)
    law = torch.stack([18**-0.5 + 3**0.5 * y, 18**-0.5 - 3**0.5 * y]).square() / 8
    qnode = qml.QNode(qc.circuits.image_test, qml.device("default.qubit"))
    for circuit in (qnode, qc.circuits.to_gates(qnode)):
        found = circuit(image.numpy(), weight.numpy()).reshape(2, 4, 4, -1)[:, :3, :2, :3]
        np.testing.assert_allclose(found, law, atol=1e-12)


def repeated(backend, image, weight, times, **options):
    layer = qc.QuantumConv1d(1, len(weight), 2, bias=False, backend=backend, **IMAGE, **options)
    layer.weight.data = torch.tensor(weight)[:, None]
    return layer(torch.tensor(image).expand(times, 1, -1)).detach()


@pytest.mark.parametrize("backend", ["emulator", "default.qubit"])
def test_one_shot_for_each_pixel_has_no_bias_and_the_stated_variance(backend):
    found = repeated(backend, [1.0, -2.0, 0.0, 0.0, 2.0], [[3.0, 4.0], [-4.0, 3.0]], 1000, shots=1)
    true = torch.tensor([[-5.0, -6, 0, 8], [-10, 8, 0, 6]])
    variance = (2 * 9 * 25 / 3 + (8 - 1) * true**2) / 8
    assert ((found.mean(dim=0) - true).abs() < 5 * (variance / 1000).sqrt()).all()
    assert has_variance((found - true) / variance.sqrt(), 1)
    assert not has_variance((found - true) / variance.sqrt(), 2)


def test_the_emulators_pixels_share_their_shots_as_a_devices_do():
    """Each of two shots falls on one outcome, which independent counts would not."""
    emulated, measured = (
        repeated(backend, [0.0, 1.0, 0.0], [[1.0, 1.0]], 1500, shots=1).abs().sum(dim=(1, 2))
        for backend in ("emulator", "default.qubit")
    )
    assert emulated.max() == pytest.approx(4 * (2 / 3) ** 0.5)
    assert same_law(emulated.round(decimals=3), measured.round(decimals=3))


@pytest.mark.parametrize("seed", [0, 1, 5, 7])
def test_the_emulators_law_is_that_of_the_gates_in_all_three_circuits(seed):
    layer, inputs = random_layer(seed)
    pairs = Convolution(inputs.double(), layer.weight.detach().double(), Geometry.of(layer))
    upstream = torch.randn_like(pairs.as_maps(pairs.exact()))
    gradients = (kind(pairs, upstream).pairs() for kind in (KernelGradient, InputGradient))
    for product in (pairs, *gradients):
        (circuit,) = Image().circuits(product, Precision(None, 0.05, 1, "uniform"))
        qnode = qml.QNode(circuit.function, qml.device("default.qubit"), diff_method=None)
        for rows, operands, _ in circuit.blocks(2):
            chances = qnode(*operands).reshape(len(rows), -1)[:, circuit.kept_outcomes]
            np.testing.assert_allclose(chances, circuit.law()[rows], atol=1e-12)


@pytest.mark.parametrize("stride", [1, 2])
def test_the_gates_of_both_gradients_are_those_of_their_decompositions(stride):
    layer = qc.QuantumConv1d(2, 3, 2, stride, padding=1)
    pairs = Convolution(torch.randn(1, 2, 4), layer.weight.detach(), Geometry.of(layer))
    upstream = torch.randn_like(pairs.as_maps(pairs.exact()))
    for kind in (KernelGradient, InputGradient):
        product = kind(pairs, upstream).pairs()
        (circuit,) = Image().circuits(product, Precision(None, 0.05, 1, "uniform"))
        tape = traced(circuit.function, *next(circuit.blocks(1)).operands)
        gates = [gate.name for gate in elementary_gates(tape.operations)]
        assert gates.count("CNOT") == circuit.shot_cost.two_qubit_gates


def test_a_kernel_gradient_has_no_bias_when_most_images_get_a_single_shot():
    options = {"shots": 1, "gradient_shots": 1, "allocation": "norm", **IMAGE}
    layer = qc.QuantumConv1d(1, 1, 2, bias=False, backend="emulator", **options)
    images = torch.tensor([[[1.0, -2, 2]], [[0.0, 1, 3]]]).repeat(500, 1, 1)
    found = torch.cat([both_passes(layer, images)[1] for _ in range(30)])
    _, true, _ = both_passes(qc.to_classical(layer), images)
    margin = 6 * found.std(dim=0) / 30**0.5
    assert ((found.mean(dim=0) - true).abs() < margin).all()
    assert margin.max() < true.abs().max() / 4


def test_a_device_of_coin_flips_leaves_each_outcome_its_share():
    backend = qc.load_backend("emulator", noise={"scrambling": 1.0})
    found = repeated(backend, [1.0, 2.0], [[1.0, 1.0]], 2000, shots=1).sign().flatten()
    assert fits([(found == sign).sum() for sign in (1, -1, 0)], [1 / 8, 1 / 8, 3 / 4])


def test_epsilon_bounds_the_error_by_the_patch_or_the_images_mean_square():
    options = {"epsilon": 0.1, "failure_probability": 0.02, **IMAGE}
    layer = qc.QuantumConv2d(2, 3, 3, stride=(1, 2), backend="emulator", **options)
    images = torch.randn(200, 2, 6, 6) * (torch.rand(200, 1, 6, 6) < 0.1)
    images[:, 0, 2, 2] = 1
    squares = conv2d(images.square(), torch.ones(1, 2, 3, 3), stride=(1, 2))
    patches = squares.maximum(18 * images.square().mean(dim=(1, 2, 3), keepdim=True)).sqrt()
    bounds = 0.2 * patches * layer.weight.flatten(1).norm(dim=1)[:, None, None]
    errors = (layer(images) - qc.to_classical(layer)(images)).abs()
    assert rate_at_most((errors > bounds).numpy(), 0.02)
    assert not rate_at_most((errors > bounds / 4).numpy(), 0.02)


@pytest.mark.parametrize("allocation", ["uniform", "norm"])
@pytest.mark.parametrize("backend", ["emulator", "default.qubit"])
def test_shots_are_for_each_entry_and_zeros_take_none(backend, allocation):
    options = {"shots": 3, "gradient_shots": (50, 2), "allocation": allocation, **IMAGE}
    layer = qc.QuantumConv1d(2, 3, 2, bias=False, backend=backend, **options)
    layer.weight.data[1] = 0
    inputs = torch.randn(3, 2, 5) * torch.tensor([1.0, 0, 20])[:, None, None]
    with qc.track() as ledger:
        outputs, _, _ = both_passes(layer, inputs)
    assert not outputs[1].any()
    assert not outputs[:, 1].any()
    assert ledger.shots == 3 * (2 * 2 * 4) + 50 * layer.weight.numel() + 2 * inputs.numel()


def test_sharing_shots_by_norm_lowers_the_error_of_an_uneven_batch():
    images = torch.randn(100, 1, 8) * torch.tensor([30.0] * 5 + [1.0] * 95)[:, None, None]
    layer = qc.QuantumConv1d(1, 2, 3, backend="emulator", shots=20, **IMAGE)
    true = qc.to_classical(layer)(images)
    even, shared = (
        (layer.configure(allocation=a)(images) - true).norm() for a in ("uniform", "norm")
    )
    assert shared < 0.6 * even


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_values_whose_squares_leave_float64_keep_their_product(scale):
    layer = qc.QuantumConv1d(
        1, 2, 2, bias=False, backend="emulator", shots=10**10, **IMAGE
    ).double()
    images = torch.randn(1, 1, 5).double()
    assert torch.allclose(layer(images * scale) / scale, qc.to_classical(layer)(images), atol=1e-3)


def test_a_device_is_given_no_patch_no_norm_of_one_and_no_product():
    class Sealed(Convolution):
        exact = patches = patch_norms = None

    class NoArithmetic(Geometry):
        convolve = windows = box_sums = None

    geometry = Geometry((2,), (1,), (1,), ((0, 0),), (1,))
    layer = Convolution(torch.randn(2, 2, 4), torch.randn(3, 2, 2), geometry)
    gradients = (
        kind(layer, torch.randn(2, 3, 3)).pairs() for kind in (KernelGradient, InputGradient)
    )
    for pairs in (layer, *gradients):
        blind = NoArithmetic(**vars(pairs.geometry))
        sealed = Sealed(pairs.images, pairs.weight, blind, pairs.across_images)
        step = Image().step(sealed, Precision(None, 0.05, 10**10, "norm"))
        (found,) = Call("test", qc.load_backend("qcnn.qubit")).perform([step])
        assert torch.allclose(found, pairs.exact(), atol=2e-3)


def test_a_whole_layer_on_a_device_forms_no_patch_and_no_product(monkeypatch):
    for name in ("exact", "patches", "patch_norms", "patch_matrix"):
        monkeypatch.setattr(Convolution, name, None)
    for kind in (KernelGradient, InputGradient):
        monkeypatch.setattr(kind, "vectors", None)
    layer = qc.QuantumConv2d(1, 2, 2, backend="qcnn.qubit", estimator="image", product="estimator")
    torch.nn.init.constant_(layer.bias, 2.0)
    assert all(found.any() for found in both_passes(layer, torch.rand(2, 1, 3, 3)))


def test_a_drawing_of_the_layer_shows_the_circuit_of_a_whole_image():
    drawing = qml.draw(qc.QuantumConv2d(1, 2, 2, **IMAGE), decimals=None)(torch.rand(3, 1, 4, 4))
    assert len(drawing.splitlines()) == 8
    assert "Shift" in drawing
    assert "QRAM" not in drawing


@pytest.mark.parametrize("seed", [0, 4, 7, 9, 11])
def test_the_circuit_that_is_drawn_is_as_wide_and_as_long_as_those_that_run(seed):
    layer, inputs = random_layer(seed, shots=1, **IMAGE)
    with qc.track() as ledger:
        layer(inputs)
    program = qc.circuits.to_openqasm(layer.func, inputs)
    assert f"qreg q[{ledger.wires}]" in program
    assert program.count("\ncx ") * ledger.shots == ledger.two_qubit_gates


def test_a_run_whose_gradients_are_too_wide_takes_no_forward_shot(tmp_path):
    """Its forward circuits have 11 qubits at most, and its input gradient has 13."""
    layers = [{"type": "quantum", "channels": count, "kernel_size": 2} for count in (2, 8)]
    changes = {"layers": layers, "data.source": "digits", "data.train_limit": 40}
    changes["backend"] = qc.load_backend("qcnn.qubit", max_wires=12)
    with qc.track() as ledger, pytest.raises(qc.InputError, match=r"needs 13 qubits.*smaller"):
        train("image-mnist", tmp_path, changes)
    assert ledger.shots == 0


def test_the_papers_network_leaves_under_a_fifth_of_its_arithmetic_to_the_computer():
    network = build_network(load_experiment("image-mnist"), (1, 28, 28), 10)
    cost = qc.estimate_cost(network, torch.rand(32, 1, 28, 28), torch.arange(32) % 10).total
    # No count can be below an angle for each pixel that is loaded, and a product for each output.
    assert 784 + 2 * 2420 + 2560 < cost.angles_forward < cost.classical_forward / 5
    # Each image's kernel gradients factorise its own maps: 5 of 22×22, and 10 of 16×16.
    assert 5**2 * 484 + 10**2 * 256 < cost.angles_backward < cost.classical_backward / 5


def test_a_layer_with_no_settings_has_its_outputs_and_gradients_close_to_torchs():
    layer = qc.QuantumConv2d(8, 8, 3, backend="emulator", **IMAGE)
    images = torch.randn(4, 8, 6, 6)
    pairs = zip(
        both_passes(layer, images), both_passes(qc.to_classical(layer), images), strict=True
    )
    assert all(torch.cosine_similarity(a.flatten(), b.flatten(), dim=0) > 0.9 for a, b in pairs)


@pytest.mark.parametrize(
    ("options", "backend", "named"),
    [
        ({}, {"max_wires": 8}, r"needs 10 qubits.*smaller images.*estimator='matrix'"),
        ({"tile": 4}, {}, "tile"),
        ({"centre": True}, {}, "centre"),
        ({}, {"loading": "unary"}, "loading='unary'"),
        ({}, {"mitigation": "calibrate"}, "mitigation='calibrate'"),
    ],
)
def test_what_cannot_run_is_refused_by_name_before_any_shot(options, backend, named):
    backend = qc.load_backend("default.qubit", **backend)
    with qc.track() as ledger, pytest.raises(qc.InputError, match=named):
        qc.QuantumConv2d(1, 2, 2, backend=backend, **IMAGE, **options)(torch.rand(1, 1, 8, 8))
    assert ledger.shots == 0


@pytest.mark.parametrize(
    ("image", "weight", "named"),
    [
        (np.ones((2, 4)), np.ones((1, 3, 2)), r"\(2, 4\) and \(1, 3, 2\)"),
        (np.ones((1, 2)), np.ones((1, 1, 3)), "spans 3 pixels"),
        (np.zeros((1, 4)), np.ones((1, 1, 2)), "non-zero"),
        (np.ones((1, 4)), np.zeros((1, 1, 2)), "non-zero"),
    ],
)
def test_the_circuit_refuses_what_has_no_convolution(image, weight, named):
    with pytest.raises(qc.InputError, match=named):
        qc.circuits.image_test(image, weight)
