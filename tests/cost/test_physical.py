import os
import subprocess
import sys

import pytest
import torch
from torch import nn

import qcnn_pl as qc
from qcnn_pl.circuits import to_gates
from qcnn_pl.circuits.lowering import traced
from qcnn_pl.core.operands import MatrixPairs
from qcnn_pl.cost.physical import LogicalCounts, Machine
from qcnn_pl.estimators import find
from qcnn_pl.estimators.base import Precision

IMAGES = torch.rand(2, 1, 4, 4, generator=torch.Generator().manual_seed(0))


def deepest_circuit(estimator, length):
    pairs = MatrixPairs(torch.randn(1, length).double(), torch.randn(3, length).double())
    return find(estimator).circuits(pairs, Precision(0.1, 0.05, None, "uniform"))[-1]


def physical(model=None, machine=True, **options):
    model = model or qc.QuantumConv2d(1, 2, 3, **{"shots": 100, "sigma": None} | options)
    return qc.estimate_cost(model, IMAGES, physical=machine).physical


@pytest.mark.parametrize(("estimator", "length"), [("hadamard", 8), ("mle", 2), ("matrix", 1)])
def test_the_loaded_angles_are_the_rotations_of_the_circuit_in_gates(estimator, length):
    circuit = deepest_circuit(estimator, length)
    tape = traced(circuit.function, *next(circuit.blocks(1)).written_out().operands)
    (lowered,), _ = to_gates(tape)
    rotations = sum(gate.name == "RY" for gate in lowered.operations)
    assert LogicalCounts(circuit).angles == rotations > 0


def test_phase_estimation_is_counted_as_by_hand():
    circuit = deepest_circuit("amplitude", 8)
    counts, bits, wires = LogicalCounts(circuit), circuit.bits, 4
    iterations = 2**bits - 1
    assert counts.levels == wires * (1 + 2 * iterations) == wires * circuit.shot_cost.queries
    assert (counts.toffoli, counts.qubits) == (5 * iterations, wires + bits + 2)
    # A controlled phase is three rotations by half its angle, so that of π/2 is three T gates.
    assert (counts.t, counts.rotations) == (3 * (bits - 1), 3 * (bits - 1) * (bits - 2) // 2)
    assert counts.measurements == bits


def test_the_figures_agree_with_the_surface_code_worked_by_hand():
    cost = physical()
    row = cost.total["gates"]
    assert (row.logical_qubits, row.shots) == (5, 8 * 100)
    # 31 rotations, each of 0.53·log₂(1/precision) + 4.86 T gates (Kliuchnikov et al., 2023). A T
    # gate takes a logical cycle, of d rounds with five gates and a measurement.
    t_gates = 0.53 * -torch.tensor(row.rotation_error).log2().item() + 4.86
    shot = 31 * (t_gates + 1) * row.code_distance * 350e-9
    assert row.seconds == pytest.approx(800 * shot, rel=0.05)
    assert 31 * row.rotation_error < cost.machine.error_budget
    assert row.physical_qubits > 2 * 5 * (2 * row.code_distance**2 - 1)
    assert row.classical_seconds == pytest.approx(8 * 9 / 1e10)


def test_the_qram_is_named_and_its_lookups_take_time():
    fast, slow = (physical(machine=Machine(lookup_seconds=time)) for time in (0, 1e-3))
    assert slow.total["gates"].seconds == fast.total["gates"].seconds
    assert (slow.total["QRAM"].lookups, slow.total["QRAM"].qram_angles) == (800 * 2 * 5, 31)
    assert slow.total["QRAM"].seconds - fast.total["QRAM"].seconds == pytest.approx(8)
    assert "bucket" in str(slow)


def test_a_better_machine_or_a_looser_budget_takes_a_smaller_code():
    usual = physical().total["gates"]
    for machine in (Machine(error_rate=1e-4), Machine(error_budget=0.1)):
        assert physical(machine=machine).total["gates"].code_distance < usual.code_distance


@pytest.mark.parametrize("options", [{"estimator": "matrix"}, {"tile": 4}], ids=str)
def test_a_network_takes_the_largest_machine_and_the_summed_time(options):
    first = qc.QuantumConv2d(1, 4, 2, backend="emulator", shots=10, **options)
    model = nn.Sequential(first, qc.QuantumConv2d(4, 2, 3, estimator="amplitude"))
    cost = physical(model)
    with qc.track() as ledger:
        first(IMAGES)
    for loading, layers in cost.layers.items():
        assert layers[0].shots == ledger.shots / 2
        assert cost.total[loading].seconds == sum(layer.seconds for layer in layers)
        assert cost.total[loading].physical_qubits == max(row.physical_qubits for row in layers)


def test_a_layer_that_runs_no_circuit_takes_no_machine():
    assert physical(shots=None, epsilon=None).total["gates"].physical_qubits == 0


def test_without_the_extra_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qdk", None)
    with pytest.raises(qc.QcnnError, match="pip install 'qdk"):
        physical()


def test_a_machine_out_of_range_is_refused():
    with pytest.raises(qc.InputError, match="error_rate must be a number from 1e-12"):
        Machine(error_rate=0.01)


@pytest.mark.slow
def test_telemetry_is_off_before_the_estimator_is_imported():
    program = (
        "import sys, threading; from qcnn_pl.cost.physical import require_qdk\n"
        # The thread that would send the telemetry cannot start, whatever is being tested.
        "threading.Thread.start = lambda thread: sys.exit('a thread was started')\n"
        "require_qdk()"
    )
    environment = {name: value for name, value in os.environ.items() if "TELEMETRY" not in name}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


@pytest.mark.parametrize(
    "options", [{"coherent": True, "eta": 0.2}, {"estimator": "image", "shots": 9}], ids=str
)
def test_a_layer_in_superposition_is_priced_by_its_own_circuits(options):
    layer = qc.QuantumConv2d(1, 2, 3, **options)
    nn.init.ones_(layer.weight)
    estimate = qc.estimate_cost(layer, IMAGES, physical=True)
    row = estimate.physical.total["gates"]
    assert row.shots == estimate.forward.shots / len(IMAGES)
    assert row.logical_qubits >= estimate.forward.wires
