import pennylane as qml
import pytest
import torch

import qcnn_pl as qc
from qcnn_pl.backends.emulation import quoted, stand_in
from qcnn_pl.core.cost import Quote


@pytest.mark.parametrize("keys", [{}, {"mitigation": "calibrate", "min_shots": 10}])
def test_a_dry_run_submits_nothing_and_quotes_what_the_device_then_gets(keys):
    device = qml.device("default.qubit", seed=0)
    backend = qc.load_backend(device, paid=True, loading="gates", max_shots_per_job=50_000, **keys)
    a, f, dry = torch.rand(30, 4), torch.rand(2, 4), stand_in(backend, billed=True)
    with qml.Tracker(device) as tracker:
        with qc.track() as ledger:
            qc.inner_product(a, f, backend=dry, shots=1000)
        assert not tracker.totals
        qc.inner_product(a, f, backend=backend, shots=1000)
    totals, resources = tracker.totals, tracker.history["resources"][0]
    sent = (totals["batches"], totals["executions"], totals["shots"])
    assert quoted([dry]) == Quote(*sent, resources.gate_types["CNOT"], resources.depth, 3)
    assert ledger.emulated
    assert ledger.shots == totals["shots"]
