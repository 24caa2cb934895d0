import numpy as np
import pennylane as qml
import pytest
import torch
from statistics_checks import has_variance

import qcnn_pl as qc
from qcnn_pl.backends.device.jobs import JobLimits


def test_jobs_are_legal_and_give_each_row_its_shots_with_less_than_a_minimum_to_spare():
    rng = np.random.default_rng(0)
    for _ in range(300):
        fewest = int(rng.integers(1, 40))
        in_all, each = (rng.choice([10**6, fewest + int(rng.integers(200))]) for _ in range(2))
        limits = JobLimits(fewest, min(each, in_all), in_all)
        # Rows go by their numbers of shots if these are few, and else by binary digits.
        numbers = rng.integers(1, 500, size=rng.choice([2, 30]))
        wanted = rng.choice(numbers, size=30) if rng.random() < 0.7 else int(numbers[0])
        given = np.zeros(30, dtype=int)
        for job in limits.jobs(30, wanted):
            assert fewest <= job.shots <= each
            assert job.shots * len(job.rows) <= in_all
            assert len(set(job.rows)) == len(job.rows) > 0
            given[job.rows] += job.shots
        assert (given == limits.taken(wanted)).all()
        assert ((wanted <= given) & (given < wanted + fewest)).all()


@pytest.mark.parametrize("estimator", ["hadamard", "matrix"])
def test_allocation_by_norm_keeps_to_a_minimum_and_books_the_surplus(estimator):
    device = qml.device("default.qubit", seed=0)
    backend = qc.load_backend(device, min_shots=100)
    rows = torch.rand(40, 4) * torch.logspace(-2, 1, 40)[:, None]
    with qml.Tracker(device) as tracker, qc.track() as ledger:
        options = {"shots": 60, "allocation": "norm", "estimator": estimator}
        qc.inner_product(rows, torch.rand(2, 4), backend=backend, **options)
    history = zip(tracker.history["shots"], tracker.history["executions"], strict=True)
    assert all(shots // circuits >= 100 for shots, circuits in history)
    assert ledger.shots == tracker.totals["shots"] > 80 * 60


def test_surplus_shots_leave_the_law_as_it_was():
    backend = qc.load_backend("qcnn.qubit", min_shots=100)
    found = qc.inner_product([[1.0, 0.0]] * 500, [0.0, 1.0], shots=30, backend=backend)
    assert has_variance(found.numpy(), 1 / 30)
