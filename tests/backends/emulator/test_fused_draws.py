"""The draws that go straight from products to counts, against the plain ones in torch."""

import numpy as np
import pytest
import torch
from statistics_checks import same_law

import qcnn_pl as qc
from qcnn_pl.core.convolution import Convolution
from qcnn_pl.core.draws import CompiledDraws, TorchDraws
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.operands import MatrixPairs
from qcnn_pl.estimators.amplitude import PhaseEstimation
from qcnn_pl.estimators.hadamard import HadamardTest
from qcnn_pl.estimators.matrix import MatrixTest
from qcnn_pl.readouts.tomography import Signs
from qcnn_pl.subroutines.settings import choose


def compiled():
    return CompiledDraws(np.random.default_rng(0))


def plain():
    return TorchDraws(torch.Generator().manual_seed(0))


def matrix_test(pairs, shots, **options):
    return MatrixTest(pairs, choose({"estimator": "matrix", "shots": shots, **options}).precision)


def grouped_pairs(side):
    """Two groups of three kernels, with a zero kernel, and a zero image among seven."""
    torch.manual_seed(0)
    conv, images = torch.nn.Conv2d(4, 6, 2, groups=2), torch.randn(7, 4, side, side)
    weight = conv.weight.detach()
    weight[4], images[2] = 0, 0
    return Convolution(images, weight, Geometry.of(conv))


@pytest.mark.parametrize("side", [2, 14, 40])
@pytest.mark.parametrize(
    ("circuit_for", "scale"),
    [
        (lambda pairs: HadamardTest(pairs, 10**12), 10**12),
        (lambda pairs: PhaseEstimation(pairs, 15, 22), 2**22),
        (lambda pairs: matrix_test(pairs, 10**12), 10**12),
    ],
    ids=["hadamard", "amplitude", "matrix"],
)
def test_each_count_lands_at_its_own_pair(circuit_for, scale, side):
    circuit = circuit_for(grouped_pairs(side))
    ours, theirs = circuit.fused_draw(compiled()), circuit.draw(plain())
    torch.testing.assert_close(ours / scale, theirs.double() / scale, atol=2e-5, rtol=0)


@pytest.mark.parametrize("shots", [1, 3, 16])
def test_the_matrix_differences_follow_the_multinomial_law(shots):
    torch.manual_seed(0)
    patch, kernels = torch.randn(1, 4, dtype=torch.float64), torch.randn(3, 4, dtype=torch.float64)
    differences = matrix_test(MatrixPairs(patch.expand(30_000, 4), kernels), shots).fused_draw(
        compiled()
    )
    units = torch.nn.functional.normalize(kernels).numpy()
    signal = units @ patch[0].numpy() / patch.norm().item() / np.linalg.norm(units, 2)
    chances = np.concatenate([signal + 3**-0.5, signal - 3**-0.5]) ** 2 / 4
    counts = np.random.default_rng(1).multinomial(3 * shots, [*chances, 0], 30_000)
    ours, theirs = differences[0, 0].T.numpy(), counts[:, :3] - counts[:, 3:6]
    # Sums show the dependence between kernels, which share the patch's shots.
    for weights in (*np.eye(3), np.sign(signal)):
        assert same_law(ours @ weights, theirs @ weights)


@pytest.mark.parametrize("rule", ["paper", "symmetric"])
@pytest.mark.parametrize("shots", [20, 5000])
def test_sign_verdicts_follow_the_full_multinomial_law(rule, shots):
    unit = np.array([0.9, -0.42, 0.02, -0.015, 0.0, 0.03])
    unit /= np.linalg.norm(unit)
    measured = np.array([shots - 3 - shots // 5, shots // 5, 1, 1, 0, 1.0])
    reference = np.sqrt(measured / shots)
    chances = np.concatenate([unit + reference, unit - reference]) ** 2 / 4
    plus, minus = np.split(np.random.default_rng(1).multinomial(shots, chances, 4000), 2, axis=1)
    expected = np.sign(plus - minus) if rule == "symmetric" else 2 * (plus > 0.4 * measured) - 1
    units, counts = (torch.from_numpy(row).repeat(4000, 1) for row in (unit, measured))
    circuit = Signs(units, shots, counts, rule)
    for found in (circuit.fused_draw(compiled()).numpy(), circuit.draw(plain()).numpy()):
        assert all(same_law(found[:, i], expected[:, i]) for i in np.flatnonzero(measured))


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "gaussian"},
        {"backend": "emulator"},
        {"backend": "emulator", "estimator": "amplitude"},
        {"backend": "emulator", "estimator": "matrix", "readout": "interference"},
        {"backend": "qcnn.qubit"},
        {"backend": "qcnn.qubit", "estimator": "matrix"},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_a_step_does_not_depend_on_the_number_of_threads(options, monkeypatch):
    def step(threads):
        # Only our own loops are told, because torch's convolutions may round differently.
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        torch.manual_seed(0)
        layer, images = qc.QuantumConv2d(3, 4, 3, **options), torch.randn(6, 3, 32, 32)
        maps = layer(images.requires_grad_())
        return maps, *torch.autograd.grad(maps.sum(), [images, layer.weight])

    assert all(map(torch.equal, step(1), step(3)))
