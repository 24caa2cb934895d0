"""An estimator, and a backend, written outside the package."""

import re
from pathlib import Path

import pytest
import torch

import qcnn_pl as qc
from qcnn_pl.backends.call import Backend

GUIDE = Path(__file__).parents[2] / "docs/extending.md"
guide = {}
exec(re.search(r"```python\n(.*?)```", GUIDE.read_text("utf-8"), re.DOTALL)[1], guide)
Overlap, OverlapCircuit = guide["Overlap"], guide["OverlapCircuit"]


@pytest.mark.parametrize("backend", ["default.qubit", "lightning.qubit", "qcnn.qubit", "emulator"])
def test_it_runs_in_a_layer_and_is_counted(backend):
    layer = qc.QuantumConv2d(1, 2, 2, estimator=Overlap(), shots=2500, backend=backend, signed=True)
    image = torch.rand(1, 1, 3, 3)
    with qc.track() as ledger:
        errors = layer(image) - qc.to_classical(layer)(image)
    assert 0 < errors.abs().max() < 5 * 2 / 50
    # Loading 4 entries under one control takes 2 + 4 CNOTs, and a shot loads twice.
    expected = qc.Cost(circuits=8, shots=20_000, queries=40_000, wires=3, two_qubit_gates=240_000)
    assert ledger.total == qc.estimate_cost(layer, image).forward == expected


class Lawless(Overlap):
    def circuits(self, pairs, precision):
        circuit = type("LawlessCircuit", (OverlapCircuit,), {"chances": qc.PairCircuit.chances})
        return [circuit(pairs, precision.shots_for(pairs))]


def test_without_a_law_the_emulator_refuses_and_a_device_runs():
    lawless = Lawless()
    assert qc.inner_product([3, 4], [3, 4], estimator=lawless) == pytest.approx(25)
    with pytest.raises(qc.InputError, match="gives no law"):
        qc.inner_product([3, 4], [3, 4], estimator=lawless, backend="emulator")


class Relay(Backend):
    name, emulated = "relay", False

    def counts(self, circuit, call):
        return qc.load_backend("qcnn.qubit").counts(circuit, call)


def test_a_backend_needs_only_to_supply_counts():
    layer = qc.QuantumConv2d(1, 2, 2, backend=Relay(), estimator="matrix", activation=torch.sigmoid)
    with qc.track() as ledger:
        layer(torch.rand(1, 1, 3, 3)).sum().backward()
    assert layer.weight.grad.any()
    assert {account.backend for account in ledger.entries} == {"relay"}
    with pytest.raises(qc.InputError, match="no QNode"):
        _ = layer.qnode
