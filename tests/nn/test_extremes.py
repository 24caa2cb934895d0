"""Counts that would overflow, and signals that a threshold would lose."""

import numpy as np
import pytest
import torch

import qcnn_pl as qc
from qcnn_pl.core.precision import hadamard_shots
from qcnn_pl.core.tensors import exact_sum
from qcnn_pl.estimators.base import share_by_weight


@pytest.mark.parametrize("seed", range(20))
def test_shares_add_up_exactly_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    weights = torch.from_numpy(10 ** rng.uniform(-3, 0, (2, 500)))
    totals = [500 + int(10 ** rng.uniform(0, 20)) for _ in range(2)]
    shots = share_by_weight(weights, totals)
    assert [sum(row) for row in shots.tolist()] == totals
    assert exact_sum(shots) == sum(totals)
    assert shots.min() >= 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"allocation": "norm"},
        {"estimator": "matrix"},
        {"estimator": "matrix", "allocation": "norm"},
        {"tile": 4},
    ],
    ids=str,
)
def test_more_shots_than_an_int64_holds_are_counted_and_refused(options):
    layer = qc.QuantumConv2d(1, 16, 3, backend="emulator", shots=10**15, sigma=None, **options)
    images = torch.rand(2, 1, 28, 28)
    with qc.track(max_shots=1000) as refused, pytest.raises(qc.ShotBudgetError):
        layer(images)
    with qc.track() as ledger:
        maps = layer(images)
    assert (refused.shots, ledger.shots) == (0, 10**15 * maps.numel())
    assert ledger.shots > 2**63
    torch.testing.assert_close(maps, qc.to_classical(layer)(images))


def test_the_finest_precision_is_counted_exactly():
    layer = qc.QuantumConv2d(1, 64, 3, backend="emulator", epsilon=1e-6, allocation="norm")
    cost = qc.estimate_cost(layer.configure(sigma=None), torch.rand(1, 1, 64, 64)).forward
    assert cost.shots == hadamard_shots(1e-6, 0.05) * 64 * 62 * 62


def test_a_circuit_whose_own_shots_would_overflow_is_refused():
    options = {"estimator": "matrix", "shots": 10**15, "backend": "emulator"}
    with pytest.raises(qc.InputError, match="can be counted"):
        qc.inner_product(torch.ones(2), torch.ones(20_000, 2), **options)


@pytest.mark.parametrize("backend", ["emulator", "qcnn.qubit"])
@pytest.mark.parametrize("offset", [0, 1e3, 3e6, 1e9])
@pytest.mark.parametrize("tile", [None, 4])
def test_centring_keeps_a_signal_that_rides_on_any_offset(offset, backend, tile):
    options = {"centre": True, "signed": True, "shots": 10**10, "tile": tile, "backend": backend}
    layer = qc.QuantumConv2d(2, 3, 3, bias=False, dtype=torch.float64, **options)
    layer.weight.data -= layer.weight.data.mean(dim=(1, 2, 3), keepdim=True)
    signal = torch.randn(1, 2, 4, 4).double()
    true = qc.to_classical(layer)(signal)
    torch.testing.assert_close(layer(signal + offset), true, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_flat_patch_is_its_offset_and_runs_no_circuit(dtype):
    layer = qc.QuantumConv2d(1, 2, 7, centre=True, signed=True, dtype=dtype)
    images = torch.randn(20, 1, 1, 1, dtype=dtype).expand(20, 1, 8, 8)
    with qc.track() as ledger:
        torch.testing.assert_close(layer(images), qc.to_classical(layer)(images))
    assert ledger.shots == 0


@pytest.mark.parametrize("backend", ["emulator", "qcnn.qubit"])
@pytest.mark.parametrize(
    "options", [{}, {"estimator": "matrix"}, {"centre": True}, {"tile": 2}], ids=str
)
@pytest.mark.parametrize(
    ("dtype", "small", "large"), [(torch.float64, 1e-200, 1e100), (torch.float32, 1e-30, 1e25)]
)
def test_vectors_whose_squares_underflow_keep_their_products(dtype, small, large, options, backend):
    a, f = torch.randn(3, 5, dtype=dtype), torch.randn(2, 5, dtype=dtype)
    for left, right in ((small, large), (large, small)):
        found = qc.inner_product(a * left, f * right, shots=10**10, backend=backend, **options)
        torch.testing.assert_close(found / (small * large), a @ f.T, atol=1e-3, rtol=0)


def test_a_readout_is_honoured_without_delta():
    settings = {"epsilon": None, "delta": None, "backward_sigma": 1, "signed": True}
    layer, inputs = qc.QuantumLinear(4, 2, **settings), torch.rand(1, 4, requires_grad=True)
    widths = []
    for choice in (
        {},
        {"readout": "interference"},
        {"readout": "tomography", "product": "circuit"},
    ):
        with qc.track() as ledger:
            layer.configure(**choice)(inputs).sum().backward()
        widths.append(ledger.wires)
    assert widths == [2, 3, 5]


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "gaussian", "estimator": "amplitude"},
        {"backend": "gaussian", "readout": "interference"},
        {"backend": "gaussian", "product": "circuit"},
    ],
    ids=str,
)
def test_the_gaussian_model_says_which_options_it_cannot_use(options):
    with pytest.warns(UserWarning, match="has no effect"):
        qc.QuantumConv1d(1, 1, 1, **options)
