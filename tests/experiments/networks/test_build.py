from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import qcnn_pl as qc
from qcnn_pl.conversion.copies import exact_copy
from qcnn_pl.experiments import Experiment, evaluate, train
from qcnn_pl.experiments.networks.build import build_network
from qcnn_pl.nn.layer import QuantumLayer

EVERY_TYPE = [
    {"type": "conv", "channels": 2, "kernel_size": 3, "padding": "same"},
    {"type": "quantum", "channels": 3, "kernel_size": 2, "signed": True},
    {"type": "norm"},
    {"type": "activation", "function": "silu"},
    {"type": "residual", "channels": 3},
    {"type": "residual", "channels": 4, "stride": 2, "norm": False, "shots": 50},
    {"type": "pool"},
    {"type": "global_pool"},
    {"type": "quantum_dense", "features": 5},
    {"type": "norm"},
    {"type": "dropout", "rate": 0.1},
    {"type": "quantum_dense", "features": "classes"},
]
CONV = {"type": "quantum", "channels": 16, "kernel_size": 3}


def experiment(layers, **tables):
    return Experiment.from_table({"backend": "emulator", "layers": layers, **tables}, "test")


@pytest.mark.parametrize("shape", [(2, 7), (2, 7, 6), (1, 5, 6, 5)], ids=len)
def test_every_type_runs_shots_and_has_a_baseline_that_computes_the_same(shape):
    plan = experiment(EVERY_TYPE, quantum={"sigma": 4.0}, training={"init": "he"})
    network, baseline = (
        build_network(each, shape, 3).eval() for each in (plan, plan.classical_baseline())
    )
    inputs = torch.randn(2, *shape)
    with qc.track() as unspent:
        expected = baseline(inputs)
    torch.testing.assert_close(exact_copy(network)(inputs), expected)
    assert expected.shape == (2, 3)
    assert not unspent.entries
    with qc.track(network) as ledger:
        network(inputs).square().sum().backward()
    assert set(ledger.by_layer) == {
        *("quantum2", "residual5.branch.0", "residual5.branch.3", "quantum_dense9", "classes"),
        *("residual6.branch.0", "residual6.branch.2", "residual6.shortcut.0"),
    }
    assert network.residual6.shortcut[0].shots == 50


def test_a_residual_block_adds_its_input():
    plan = experiment([{"type": "residual", "channels": 2}], quantum={"pool": "max"})
    block = build_network(plan.classical_baseline(), (2, 4, 4), 2).residual1
    nn.init.zeros_(block.branch[4].weight)
    inputs = torch.randn(3, 2, 4, 4)
    torch.testing.assert_close(block(inputs), inputs.relu())


def test_the_released_types_keep_their_keys():
    plan = experiment([CONV, {"type": "pool"}, {"type": "dense", "features": 4}])
    names = [name for name, _ in build_network(plan, (1, 8, 8), 2).named_children()]
    assert names == ["quantum1", "pool2", "flatten", "dense3", "relu3", "classes"]


def test_overrides_reach_blocks_and_dense_layers():
    plan = experiment(EVERY_TYPE).updated({"layers.*.shots": 7, "backend": "gaussian"})
    layers = [m for m in build_network(plan, (1, 9), 2).modules() if isinstance(m, QuantumLayer)]
    assert {(layer.shots, layer.backend.name) for layer in layers} == {(7, "gaussian")}


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([CONV | {"padding": 500}], "Layer 1: .* Use less padding"),
        ([CONV | {"type": "conv", "padding": 500}, {"type": "global_pool"}], "Use less padding"),
        ([CONV | {"type": "conv", "kernel_size": 9}], "8×8 input .* than the 9×9"),
        ([CONV | {"type": "conv", "kernel_size": [3, 3, 3]}], "kernel_size must be"),
        ([{"type": "residual", "channels": 2, "kernel_size": 2}], "must be odd"),
        ([{"type": "residual", "channels": 2, "pool": "max"}], "no choice of pool"),
        ([{"type": "quantum_dense", "features": "classes"}, {"type": "norm"}], "must be the last"),
        ([{"type": "quantum_dense", "features": 2}, {"type": "norm"}, CONV], "dense layers last"),
    ],
)
def test_bad_networks_are_named(layers, message):
    with pytest.raises(qc.InputError, match=message):
        build_network(experiment(layers), (1, 8, 8), 10)


def test_apples_gpu_is_refused_with_the_reason():
    with pytest.raises(qc.InputError, match="float64"):
        build_network(experiment([CONV], training={"device": "mps"}), (1, 8, 8), 10)


def test_a_residual_network_learns_and_is_scored_with_its_running_statistics():
    rng = np.random.default_rng(0)
    labels = np.arange(81) % 2
    images = rng.uniform(0, 0.5, (81, 6, 6)) + 0.5 * labels[:, None, None]
    np.savez(
        "data.npz", x_train=images[:65], y_train=labels[:65], x_test=images[65:], y_test=labels[65:]
    )
    plan = experiment(
        [EVERY_TYPE[4], *EVERY_TYPE[7:]],
        data={"source": str(Path("data.npz").resolve())},
        quantum={"sigma": "off", "epsilon": 0.02},
        # The running statistics catch up with the weights only once those have settled.
        training={"epochs": 16, "schedule": "cosine", "batch_size": 16, "baseline": False},
    )
    assert train(plan, "run")["test_accuracy"] > 0.9
    # One image at a time, a normalisation in training mode would see no brightness at all.
    assert evaluate("run", {"training.batch_size": 1})["test_accuracy"] > 0.9


def test_a_pooled_head_scores_each_class_by_its_own_kernels_and_has_no_weights():
    plan = experiment([CONV | {"channels": 6, "signed": True}], head="pool")
    network, images = build_network(plan.classical_baseline(), (1, 4, 5), 3), torch.rand(2, 1, 4, 5)
    assert list(network.state_dict()) == ["quantum1.weight", "quantum1.bias"]
    maps = nn.functional.conv2d(images, *network.parameters())
    expected = [pair.exp().mean(dim=(1, 2, 3)).log() for pair in maps.split(2, dim=1)]
    torch.testing.assert_close(network(images), torch.stack(expected, dim=1))
    with pytest.raises(qc.InputError, match="a multiple of 4"):
        build_network(plan, (1, 4, 5), 4)
