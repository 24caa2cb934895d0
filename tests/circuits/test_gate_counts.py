"""The ledger's two-qubit gates, against the CNOTs that a device is handed."""

import pennylane as qml
import pytest
import torch

import qcnn_pl as qc
from qcnn_pl.circuits import gate_counts
from qcnn_pl.circuits.lowering import traced


class CnotCounter(qml.devices.DefaultQubit):
    name = "default.qubit"
    gates = 0

    def execute(self, circuits, execution_config=None):
        for tape in circuits:
            assert all(len(gate.wires) == 1 or gate.name == "CNOT" for gate in tape.operations)
            cnots = sum(gate.name == "CNOT" for gate in tape.operations)
            self.gates += cnots * (tape.batch_size or 1) * tape.shots.total_shots
        return super().execute(circuits, execution_config)


@pytest.fixture
def device():
    return CnotCounter(seed=0)


@pytest.mark.parametrize(
    "options",
    [
        {"allocation": "norm", "shots": 9},
        {"estimator": "matrix", "readout": "interference"},
        {"estimator": "matrix", "allocation": "norm", "centre": True, "shots": 3},
        {"estimator": "image", "product": "estimator", "shots": 2, "stride": 2, "padding": 3},
        {"estimator": "image", "product": "estimator", "shots": 2, "allocation": "norm"},
        {"estimator": "amplitude", "epsilon": 0.6},
        {"estimator": "mle", "epsilon": 0.04},
        {"estimator": "iterative", "epsilon": 0.08},
        {"product": "circuit", "delta": 1.0},
    ],
    ids=str,
)
def test_a_training_step_counts_the_gates_of_its_decomposed_circuits(device, options):
    backend = qc.load_backend(device, loading="gates")
    layer = qc.QuantumConv1d(2, 4, 3, groups=2, backend=backend, **options)
    torch.nn.init.constant_(layer.bias, 3.0)
    layer.weight.data[0] = 0
    with qc.track() as ledger:
        layer(torch.rand(1, 2, 4, requires_grad=True)).sum().backward()
    assert ledger.two_qubit_gates == device.gates > 0


def test_the_gates_of_a_users_circuit_are_counted_from_its_function(device):
    class Circuit(qc.PairCircuit):
        def function(self, patch, kernel):
            qc.circuits.load_state(patch, [1, 2], control=0)
            qml.Toffoli([0, 1, 2])
            return qml.probs(wires=[0])

    class Estimator(qc.Estimator):
        def circuits(self, pairs, precision):
            return [Circuit(pairs, 7)]

        def decode(self, circuits, counts):
            return counts[0][..., 0]

    backend = qc.load_backend(device, loading="gates")
    with qc.track() as ledger:
        qc.inner_product(torch.rand(3, 4), torch.rand(4), estimator=Estimator(), backend=backend)
    assert ledger.two_qubit_gates == device.gates > 0


@pytest.mark.parametrize("rounds", [0, 1])
def test_the_coherent_circuit_counts_its_gates(device, rounds):
    backend = qc.load_backend(device, loading="gates")
    options = {"cap": 2.0, "bits": 2, "value_bits": 1, "rounds": rounds, "shots": 10}
    with qc.track() as ledger:
        qc.coherent_convolution(torch.rand(1, 4), torch.rand(1, 1, 2), backend=backend, **options)
    assert ledger.two_qubit_gates == device.gates


def test_a_ledger_from_before_gates_were_counted_gives_no_partial_sum():
    with qc.track() as ledger:
        qc.inner_product([1, 2], [3, 4], shots=10)
        state = ledger.state_dict()
        assert state["entries"][0].pop("two_qubit_gates") == 20
        ledger.load_state_dict(state)
        qc.inner_product([1, 2], [3, 4], shots=10)
    ledger.load_state_dict(ledger.state_dict())
    assert (ledger.shots, ledger.two_qubit_gates) == (20, None)
    assert ledger.table()[-1][-1] == "not counted"


def test_gates_are_counted_without_unrolling_a_grover_power():
    def gates(power):
        tape = traced(qc.circuits.amplified_test, [1, 2, 3], [3, 1, 2], power)
        return gate_counts.shot_cost(tape).two_qubit_gates

    assert gates(10**12) == gates(0) + 10**12 * (gates(1) - gates(0))
