import math

import pennylane as qml
import pytest
import torch
from statistics_checks import rate_at_most

import qcnn_pl as qc
from qcnn_pl.estimators.iterative import schedule

KERNEL = torch.tensor([1.0, 0.0], dtype=torch.float64)


def patches_at(cosines):
    cosines = torch.as_tensor(cosines, dtype=torch.float64)
    return torch.stack([cosines, (1 - cosines**2).sqrt()], dim=1)


def errors_and_ledger(cosines, repeats, backend="emulator", **options):
    """The errors are shaped (cosines, repeats)."""
    patches = patches_at(cosines).repeat_interleave(repeats, dim=0)
    with qc.track() as ledger:
        found = qc.inner_product(patches, KERNEL, estimator="iterative", backend=backend, **options)
    return (found - patches[:, 0]).view(-1, repeats), ledger


def check_each_cosine(epsilon, failure, count, repeats):
    # Fringes turn at multiples of about 2ε from 0, and those cosines are the hardest.
    near_zero = (epsilon * torch.linspace(-6, 6, count)).clamp(-1, 1)
    cosines = torch.cat([torch.linspace(-1, 1, count), near_zero])
    errors, _ = errors_and_ledger(cosines, repeats, epsilon=epsilon, failure_probability=failure)
    assert all(rate_at_most(row.abs().numpy() > 2 * epsilon, failure) for row in errors)


@pytest.mark.parametrize("epsilon", [0.3, 0.1, 0.01])
def test_the_error_is_within_its_bound_as_often_as_promised(epsilon):
    check_each_cosine(epsilon, 0.05, count=21, repeats=400)


@pytest.mark.slow
@pytest.mark.parametrize("failure", [0.3, 0.05, 0.002])
@pytest.mark.parametrize("epsilon", [0.5, 0.3, 0.2, 0.12, 0.09, 0.05, 0.01, 0.001])
def test_the_promise_holds_at_every_cosine(epsilon, failure):
    check_each_cosine(epsilon, failure, count=41, repeats=4000)


@pytest.mark.parametrize("epsilon", [0.01, 0.001, 1e-6])
def test_it_takes_at_most_twelve_queries_for_each_unit_of_one_over_epsilon(epsilon):
    errors, ledger = errors_and_ledger(torch.linspace(-1, 1, 500), 1, epsilon=epsilon)
    assert ledger.queries / 500 * epsilon < 12
    assert rate_at_most(errors.abs().numpy() > 2 * epsilon, 0.05)


def test_a_round_offers_few_depths_and_all_are_odd():
    for epsilon in torch.logspace(-6, 0, 40).tolist():
        rounds = schedule(epsilon, 0.05)
        assert len(rounds) <= 9 + math.log2(1 / epsilon)
        assert all(len(depths) <= 5 and all(d % 2 for d in depths) for depths, *_ in rounds)


@pytest.mark.parametrize(
    "keys",
    [{}, {"noise": {"scrambling": 1.0}}],
    ids=["clean", "dead"],
)
def test_the_stated_cost_is_never_passed_and_is_not_far_off(keys):
    backend = qc.load_backend("emulator", **keys)
    layer = qc.QuantumLinear(
        4, 8, estimator="iterative", epsilon=0.02, signed=True, backend=backend
    )
    inputs = torch.randn(40, 4)
    with qc.track() as ledger:
        layer(inputs)
    with qc.track(max_shots=ledger.shots - 1) as refused, pytest.raises(qc.ShotBudgetError):
        layer(inputs)
    assert refused.shots == 0
    if not keys:
        bound = qc.estimate_cost(layer, inputs).forward
        assert ledger.queries < bound.queries < 5 * ledger.queries


def test_a_device_takes_the_shots_that_the_ledger_holds():
    device = qml.device("default.qubit", seed=0)
    with qml.Tracker(device) as tracker:
        errors, ledger = errors_and_ledger(torch.linspace(-1, 1, 100), 1, device, epsilon=0.01)
    assert ledger.shots == tracker.totals["shots"]
    assert rate_at_most(errors.abs().numpy() > 0.02, 0.05)


def test_zero_vectors_take_no_shot():
    with qc.track() as ledger:
        assert qc.inner_product([0, 0], [1, 2], estimator="iterative") == 0
    assert ledger.shots == 0


def test_a_layers_qnode_gives_the_chances_of_both_outcomes():
    layer = qc.QuantumLinear(4, 2, estimator="iterative", epsilon=0.1, backend="default.qubit")
    assert layer.qnode(torch.ones(4), layer.weight[0].detach()).shape == (2,)


@pytest.mark.parametrize("epsilon", [0.5, 0.05])
@pytest.mark.parametrize("option", [{"loading": "unary"}, {"mitigation": "calibrate"}], ids=str)
def test_counts_of_another_law_are_refused_even_with_no_grover_iteration(epsilon, option):
    backend = qc.load_backend("qcnn.qubit", **option)
    with qc.track() as ledger, pytest.raises(qc.InputError, match="AmplifiedTest gives no"):
        errors_and_ledger([0.3], 1, backend, epsilon=epsilon)
    assert ledger.shots == 0
