import numpy as np
import pennylane as qml
import pytest
import torch
from statistics_checks import fits
from torch.nn import functional

import qcnn_pl as qc
from qcnn_pl.circuits import NextLayerQram, QramMatrix, QramTree, load_norms, load_rows, load_state


def state_of(circuit, wires):
    """The state that the circuit's elementary gates make, and their names."""
    tape = qml.tape.make_qscript(lambda: (circuit(), qml.state())[1])()
    (tape,), _ = qc.circuits.to_gates(tape)
    names = {gate.name for gate in tape.operations}
    return qml.execute([tape], qml.device("default.qubit", wires=wires))[0], names


@pytest.mark.parametrize(
    "vector", [[-1, 0], [0, -0.0, -2, 0], [-1, -2, -3, -4], [3, -1, 0, 0, 2, 0, -5, 1]]
)
def test_trees_load_signed_states_with_ry_and_cnot_alone(vector):
    wires, unit = len(vector).bit_length() - 1, vector / np.linalg.norm(vector)
    state, gates = state_of(lambda: load_state(vector, range(wires)), wires)
    np.testing.assert_allclose(state, unit, atol=1e-12)
    assert gates <= {"RY", "CNOT"}

    state, _ = state_of(lambda: (qml.H(0), load_state(vector, range(1, wires + 1), 0)), wires + 1)
    np.testing.assert_allclose(state * 2**0.5, [*np.eye(len(unit))[0], *unit], atol=1e-12)


def test_norm_and_row_oracles_load_an_updated_matrix():
    matrix = np.random.default_rng(0).normal(size=(3, 4))
    stored = QramMatrix(matrix)
    for row, column, value in [(0, 1, -7.0), (2, 3, 0.0), (0, 1, 2.0)]:
        matrix[row, column] = value
        stored.update(row, column, value)
    state, _ = state_of(lambda: (load_norms(stored, [0, 1]), load_rows(stored, [0, 1], [2, 3])), 4)
    np.testing.assert_allclose(state[:12], matrix.ravel() / np.linalg.norm(matrix), atol=1e-12)


def test_an_update_rewrites_one_node_on_each_level():
    tree = QramTree(np.ones(1024))
    before = tree.angles()
    tree.update(700, -3.0)
    assert np.count_nonzero(tree.angles() != before) == 10
    np.testing.assert_array_equal(tree.angles(), QramTree(tree.values).angles())


def test_l2_sampling_follows_the_squares():
    vector = np.array([1.0, -2, 0, 3, 0.5])
    counts = QramTree(vector).sample(50_000, np.random.default_rng(0))
    assert fits(counts, vector**2 / (vector**2).sum())
    assert not fits(counts, abs(vector) / abs(vector).sum())


@pytest.mark.parametrize("pool", ["max", "avg", None])
@pytest.mark.parametrize("seed", range(3))
def test_online_pooling_equals_the_layers_on_the_same_samples(pool, seed):
    # A low cap makes ties, and an odd size leaves pixels outside every window.
    layer = qc.QuantumConv2d(1, 2, 2, epsilon=None, delta=None, sigma=1, cap=0.5).double()
    image = torch.randn(1, 8, 7, dtype=torch.float64)
    torch.manual_seed(seed)
    sampled = layer(image).detach().requires_grad_()
    torch.manual_seed(seed)
    pooled = layer.configure(pool=pool)(image).detach()

    qram = NextLayerQram(sampled.shape, kernel_size=(2, 3), pool=pool)
    twice = sampled.nonzero().repeat(2, 1)
    for position in twice[torch.randperm(len(twice))].tolist():
        qram.write(*position, sampled[tuple(position)].item())

    np.testing.assert_allclose(qram.pooled, pooled, atol=1e-12)
    patches = functional.unfold(pooled, (2, 3)).T
    np.testing.assert_allclose(qram.patches.rows.values, patches, atol=1e-12)
    np.testing.assert_allclose(qram.patches.norms.values, patches.norm(dim=1), atol=1e-12)
    windows = {"max": functional.max_pool2d, "avg": functional.avg_pool2d}
    (windows[pool](sampled, 2) if pool else sampled).sum().backward()
    assert qram.kept == set(map(tuple, (sampled.grad * sampled).nonzero().tolist()))


def test_positions_outside_the_data_are_refused():
    with pytest.raises(qc.InputError, match="outside"):
        QramTree([1, 2, 3]).update(3, 1.0)
    with pytest.raises(qc.InputError, match="outside"):
        NextLayerQram((1, 4, 4), 2).write(0, -1, 0, 1.0)
    with pytest.raises(qc.InputError, match="takes 2 wires"):
        load_state([1, 2, 3], wires=[0])
