import math

import pennylane as qml
import pytest
import torch
from pennylane import estimator

import qcnn_pl as qc
from qcnn_pl.core.precision import median_copies
from qcnn_pl.cost.layer_cost import loader_toffoli


@pytest.mark.parametrize(("bits", "epsilon"), [(3, 0.6), (5, 0.15)])
def test_the_gates_are_those_of_the_circuit_when_it_is_taken_apart(bits, epsilon):
    fourier = qml.tape.QuantumScript([qml.QFT(range(bits))])
    (lowered,), _ = qml.transforms.decompose(fourier, gate_set={"H", "CNOT", "PhaseShift"})
    rotations = sum(gate.name == "PhaseShift" for gate in lowered.operations)
    t_gates = rotations * estimator.estimate(estimator.RZ()).gate_counts["T"]
    # Nine entries take 4 wires. With the test's own wire, a reflection ANDs 5 bits in 4 gates.
    iterations = sum(2**wire for wire in range(bits))
    queries = 1 + 2 * iterations
    layer = qc.QuantumConv2d(1, 4, 3, signed=True, epsilon=epsilon)
    (cost,) = qc.estimate_cost(layer, torch.ones(1, 1, 6, 6)).layers
    runs = 16 * 4 * median_copies(layer.failure_probability)
    assert cost.toffoli_with_qram == runs * (queries + 4 * iterations)
    assert cost.t_with_qram == cost.t_without_qram == runs * t_gates
    loader = estimator.QROMStatePreparation(8, epsilon / queries, select_swap_depths=4)
    assert "T" not in estimator.estimate(loader).gate_counts


def test_a_lookup_loader_grows_as_the_square_root_of_the_entries():
    small, large = (loader_toffoli(wires, 1e-3) for wires in (16, 22))
    assert large / small == pytest.approx(math.sqrt(2**22 / 2**16), rel=0.1)


@pytest.mark.parametrize("depth", [1, 4, 16, 64])
def test_no_single_select_swap_depth_does_better(depth):
    loader = estimator.QROMStatePreparation(14, 1e-3, select_swap_depths=depth)
    assert loader_toffoli(14, 1e-3) < estimator.estimate(loader).gate_counts["Toffoli"]
