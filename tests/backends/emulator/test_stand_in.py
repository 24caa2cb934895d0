import pennylane as qml
import pytest
import torch

import qcnn_pl as qc
from qcnn_pl.backends.emulation import quoted, stand_in


def cosine(backend, shots=10**6):
    return float(qc.inner_product([0.6, 0.8], [1, 0], shots=shots, backend=backend))


@pytest.mark.parametrize(("noise", "right"), [("none", 0.6), ("emulated", 0.3), ("dead", 0)])
def test_it_has_the_noise_that_was_asked_for(noise, right):
    backend = qc.load_backend("emulator", noise={"scrambling": 0.5})
    assert abs(cosine(stand_in(backend, noise)) - right) < 5e-3


def test_the_device_takes_no_shot_and_keeps_its_limits_only_if_asked():
    device = qml.device("default.qubit", seed=0)
    backend = qc.load_backend(device, max_shots_per_call=100)
    with qml.Tracker(device) as tracker, qc.track() as ledger:
        cosine(stand_in(backend))
    assert ledger.emulated
    assert not tracker.totals
    assert backend.max_shots_per_call == 100
    with pytest.raises(qc.ShotLimitError):
        cosine(stand_in(backend, limits=True))


def test_a_billed_one_quotes_what_the_device_would_be_sent():
    backend = qc.load_backend("default.qubit", paid=True, min_shots=50)
    billed, free = stand_in(backend, billed=True), stand_in(backend)
    with qc.track() as ledger:
        qc.inner_product(torch.rand(3, 4), torch.rand(2, 4), shots=20, backend=billed)
    cosine(free)
    assert quoted([billed, free]).shots == ledger.shots == 6 * 50
