"""The path of a real job, through IBM's own client to a stand-in for its servers."""

import io
import os
import pickle
from pathlib import Path

import pennylane as qml
import pytest
import torch
from typer.testing import CliRunner

import qcnn_pl as qc
from qcnn_pl.backends.emulation import quoted, stand_in
from qcnn_pl.backends.processors.journal import journal
from qcnn_pl.cli.app import app

pytestmark = pytest.mark.plugin
REAL = "ibm.kingston"
#: Their cosines with KERNEL are ±1, so a noiseless shot that reaches the wrong row shows.
KERNEL = torch.tensor([0.5, -0.5, 0.5, 0.5])
SIZES = torch.tensor([1.0, -2, -3, 4, -5, 6, 7, -8, -9, -10, 11])


def products(backend, seed=0):
    torch.manual_seed(seed)
    rows = SIZES[:, None] * KERNEL
    return qc.inner_product(rows, KERNEL, shots=12, allocation="norm", backend=backend).flatten()


def once(error):
    errors = [error]

    def fail(*_):
        if errors:
            raise errors.pop()

    return fail


def lose_the_network(*_):
    raise ConnectionError("The network is unreachable")


def restarted(**keys):
    """The backend, as a new process would make it."""
    from qcnn_pl.backends.ibm.sampler import find_processor

    find_processor.cache_clear()
    return qc.load_backend(REAL, **keys)


@pytest.mark.parametrize("keys", [{}, {"pack": True}, {"pack": True, "min_shots": 5}])
def test_a_round_is_one_job_that_is_quoted_booked_and_unpacked_exactly(ibm, keys):
    backend = qc.load_backend(REAL, **keys)
    products(dry := stand_in(backend, billed=True))
    assert not ibm.jobs
    with qc.track() as ledger:
        assert torch.allclose(products(backend), SIZES)
    (job,) = ibm.jobs.values()
    assert (quoted([dry]).jobs, quoted([dry]).shots) == (1, job.executions)
    assert (len(job.qubits) > 3) == ("pack" in keys)
    assert ledger.shots == job.shots * sum(c.num_clbits * len(x) for c, x in job.pubs)
    assert "padding" in ledger.by_subroutine or "min_shots" not in keys
    assert ledger.processor_seconds == pytest.approx(3)
    assert not list(Path(os.environ["QCNN_PL_DATA"]).glob("jobs/*"))


def test_outcomes_of_several_bits_keep_their_order_in_every_slot(ibm):
    vector = torch.tensor([0.0, -0.8, 0.0, 0.6])
    found = qc.tomography(vector, 0.1, backend=qc.load_backend(REAL, pack=True))
    assert torch.allclose(found, vector, atol=0.1)
    assert found[0] == found[2] == 0
    assert len(ibm.jobs) == 2


def test_max_experiments_does_not_limit_a_job_and_calibration_rides_in_it(ibm):
    backend = qc.load_backend(REAL, pack=True, mitigation="calibrate", calibration_pairs=32)
    with qc.track() as ledger:
        assert torch.allclose(products(backend), SIZES, rtol=5 * (3 / 10_000) ** 0.5)
    (job,) = ibm.jobs.values()
    assert sum(len(angles) for _, angles in job.pubs) > ibm.configuration["max_experiments"]
    assert ledger.by_subroutine["calibration"].shots >= 32 * 1000


@pytest.mark.parametrize("pack", [False, True])
def test_qubits_that_break_between_two_calls_are_left(ibm, pack):
    backend = qc.load_backend(REAL, pack=pack)
    products(backend)
    ibm.break_qubit(broken := min(ibm.jobs["job0"].qubits))
    assert torch.allclose(products(backend), SIZES)
    assert broken not in ibm.jobs["job1"].qubits


@pytest.mark.parametrize(
    ("request_name", "failure", "error", "message"),
    [
        ("status", once(KeyboardInterrupt()), KeyboardInterrupt, None),
        ("status", lose_the_network, qc.QcnnError, "job0 on ibm.kingston goes on"),
        ("result", lose_the_network, qc.QcnnError, "job0.*--resume"),
        ("answer", lose_the_network, qc.QcnnError, "could not be sent.*--resume"),
    ],
)
def test_an_interrupted_job_is_collected_though_the_layout_has_changed(
    ibm, request_name, failure, error, message
):
    ibm.before[request_name] = failure
    with pytest.raises(error, match=message):
        products(qc.load_backend(REAL, pack=True))
    ibm.before.clear()
    for qubit in sorted(ibm.jobs["job0"].qubits)[:4]:
        ibm.break_qubit(qubit)
    assert torch.allclose(products(restarted(pack=True), seed=1), SIZES)
    assert len(ibm.jobs) == 1
    products(REAL)
    assert len(ibm.jobs) == 2


def test_the_id_is_on_disk_before_the_wait_which_shows_progress_and_outlasts_a_fault(ibm, capsys):
    states = iter(["Queued", "Queued", None, "Running", "Completed"])

    def advance(job):
        (path,) = Path("jobs").iterdir()
        assert '"job_id": "job0"' in path.read_text()
        job.status = next(states) or lose_the_network()

    ibm.before["status"] = advance
    with journal("jobs"):
        assert torch.allclose(products(REAL), SIZES)
    shown = [
        line.split(" is ")[1].split(",")[0] for line in capsys.readouterr().err.splitlines()[1:]
    ]
    assert shown == ["queued", "out of reach", "running"]


def test_a_round_that_was_half_sent_sends_only_the_rest(ibm):
    keys = {"pack": True, "max_circuits_per_job": 2, "max_shots_per_job": 12}
    ibm.before["send"] = lambda: len(ibm.jobs) < 2 or lose_the_network()
    with pytest.raises(qc.QcnnError, match="could not be sent"):
        products(qc.load_backend(REAL, **keys))
    ibm.before.clear()
    ibm.break_qubit(min(ibm.jobs["job0"].qubits))
    assert torch.allclose(products(restarted(pack=True)), SIZES)
    assert len(ibm.jobs) == 3
    assert (
        sum(c.num_clbits * len(x) for c, x in ibm.jobs["job2"].pubs) * ibm.jobs["job2"].shots < 100
    )


def test_a_journal_replays_finished_rounds_and_keeps_equal_ones_apart(ibm):
    def coins():
        torch.manual_seed(0)
        with journal("jobs"), qc.track() as ledger:
            rounds = [qc.inner_product([[1.0, 0]] * 9, [0, 1.0], backend=REAL) for _ in range(2)]
        assert ledger.processor_seconds == pytest.approx(6)
        return torch.stack(rounds)

    first = coins()
    assert not torch.equal(*first)
    assert torch.equal(coins(), first)
    assert len(ibm.jobs) == 2
    del ibm.jobs["job1"]  # Its shots are in the journal, and the other bill prices it.
    assert torch.equal(coins(), first)
    assert len(ibm.jobs) == 1


def test_a_job_that_another_account_cannot_see_is_not_paid_again_unasked(ibm):
    ibm.before["status"] = once(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        products(REAL)
    ibm.jobs.clear()
    with pytest.raises(qc.QcnnError, match=r"no job job0.*account and instance.*delete .*\.json"):
        products(REAL)
    assert not ibm.jobs


def test_a_failed_job_is_named_billed_and_sent_anew(ibm):
    ibm.before["answer"] = lambda job: setattr(job, "status", "Failed")
    with pytest.raises(qc.QcnnError, match=r"job0 on ibm.kingston failed.*in progress"):
        products(REAL)
    ibm.before.clear()
    with qc.track() as ledger:
        assert torch.allclose(products(REAL), SIZES)
    assert ledger.processor_seconds == pytest.approx(6)


def test_an_empty_result_is_named_and_its_job_kept(ibm):
    ibm.before["answer"] = lambda job: setattr(job, "result", "")
    for _ in range(2):
        with pytest.raises(qc.QcnnError, match=r"job0 on ibm.kingston.*empty.*delete .*\.json"):
            products(REAL)
    assert len(ibm.jobs) == 1


def test_the_quote_stands_where_no_usage_is_reported(ibm):
    ibm.before["usage"] = lose_the_network
    with qc.track() as ledger:
        products(REAL)
    (job,) = ibm.jobs.values()
    expected = 2 + job.executions * 260e-6 + job.sets * 250e-6
    assert ledger.processor_seconds == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    "usage",
    [
        {"quantum_seconds": 15},
        {"status": "complete", "qpu_charge_time_seconds": 15, "value": 0.5},
        {"status": "complete", "value": 0.5, "details": [{"value": 0.5, "metric": {"value": 15}}]},
        {"status": "complete", "value": 0.25, "unit": "resource_units"},
    ],
)
def test_a_bill_is_read_in_seconds_or_in_resource_units(ibm, usage):
    ibm.usage = lambda job: usage
    with qc.track() as ledger:
        products(REAL)
    assert ledger.processor_seconds == pytest.approx(15)


@pytest.mark.parametrize("pending_reads", [3, 10])
def test_a_pending_bill_is_read_again_and_prices_the_next_job(ibm, pending_reads):
    answers = [{"status": "pending", "qpu_charge_time_seconds": 0}] * pending_reads
    ibm.price = lambda job: 8
    ibm.usage = lambda job: answers.pop() if answers else {"qpu_charge_time_seconds": job.billed}
    with qc.track(max_seconds=20) as ledger:
        products(REAL), products(REAL)
        with pytest.raises(qc.ShotBudgetError):
            products(REAL)
    assert ledger.processor_seconds == pytest.approx(16) == ibm.bill


def test_a_job_is_cut_off_at_the_budget_and_never_runs_for_hours(ibm):
    products(REAL)
    assert 4 * 2 < ibm.jobs["job0"].most_seconds < 60
    ibm.price = lambda job: 1000
    with qc.track(max_seconds=10) as ledger, pytest.raises(qc.ShotBudgetError):
        products(REAL)
    assert ledger.processor_seconds == pytest.approx(10) == ibm.jobs["job1"].billed


@pytest.mark.parametrize("request_name", ["send", "status", "result"])
def test_too_many_requests_are_waited_out(ibm, request_name):
    from qiskit_ibm_runtime.api.exceptions import RequestsApiError

    ibm.before[request_name] = once(RequestsApiError("Slow down", 429))
    assert torch.allclose(products(REAL), SIZES)
    assert len(ibm.jobs) == 1
    assert max(ibm.pauses) >= 5


def test_a_job_that_was_never_sent_is_not_booked(ibm):
    ibm.before["send"] = lose_the_network
    with qc.track() as ledger, pytest.raises(qc.QcnnError, match="could not be sent"):
        products(REAL)
    assert ledger.processor_seconds == 0


@pytest.mark.parametrize("keys", [{}, {"mitigation": "calibrate", "calibration_pairs": 8}])
def test_a_call_that_draws_its_circuits_is_collected_whatever_runs_in_between(ibm, keys):
    backend = qc.load_backend(REAL, **keys)
    layer = qc.QuantumLinear(8, 1, backend=backend, tile=4, shots=20, sigma=None)
    inputs = torch.randn(2, 8)
    ibm.before["status"] = once(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        layer(inputs)
    layer(-inputs)
    layer(inputs)
    assert len(ibm.jobs) == 2
    layer(inputs)
    assert len(ibm.jobs) == 3


def test_rounding_does_not_hide_a_job_and_only_what_it_lacks_is_sent(ibm):
    """Another machine's last digits move the angles, and now and then a shot to another row."""

    def scored(rows):
        torch.manual_seed(0)
        with journal("jobs"), qc.track() as ledger:
            found = qc.inner_product(rows, KERNEL, shots=100, allocation="norm", backend=REAL)
        assert ledger.processor_seconds == pytest.approx(ibm.bill)
        return found

    sizes = torch.full((20,), 100.0, dtype=torch.float64)
    first = scored(rows := sizes[:, None] * KERNEL)
    assert torch.allclose(scored(rows + 1e-6 * torch.randn(20, 4)), first)
    assert len(ibm.jobs) == 1
    sizes[:2] += torch.tensor([-1, 1])
    rows = sizes[:, None] * KERNEL
    assert torch.allclose(scored(rows).flatten(), sizes)
    assert ibm.jobs["job1"].executions == 1
    rows[-1] *= -1
    assert scored(rows)[-1] == pytest.approx(-100)
    assert 100 <= ibm.jobs["job2"].executions < 200


def test_a_failed_job_that_was_free_does_not_hide_dear_bills(ibm):
    ibm.price = lambda job: 8 * (job.id != "job1")
    ibm.before["answer"] = lambda job: job.billed or setattr(job, "status", "Failed")
    with qc.track() as ledger:
        products(REAL)
        with pytest.raises(qc.QcnnError, match="failed"):
            products(REAL)
        ledger.max_seconds = 15
        with pytest.raises(qc.ShotBudgetError):
            products(REAL)
    assert (len(ibm.jobs), ledger.processor_seconds) == (2, 8)


@pytest.mark.parametrize(
    ("allowance", "said"),
    [
        ({"usage_limit_seconds": 600, "usage_consumed_seconds": 599}, "1 of 600 seconds left"),
        ({"usage_allocation_ru": 10, "usage_consumed_ru": 2.5}, "7.5 of 10 resource units left"),
    ],
)
def test_the_question_says_what_is_left_of_the_allowance(ibm, allowance, said):
    ibm.allowance = allowance
    assert said in CliRunner().invoke(app, ["devices", "check", REAL], input="n\n").output


@pytest.mark.parametrize("mitigation", ["none", "calibrate"])
def test_a_backend_that_is_kept_states_the_allowance_as_it_is_now(ibm, mitigation):
    ibm.allowance = {"usage_limit_seconds": 600, "usage_consumed_seconds": 0}
    backend = qc.load_backend(REAL, mitigation=mitigation)
    ibm.allowance["usage_consumed_seconds"] = 599
    assert "has 1 of 600 seconds left" in backend.account


def test_no_other_instance_is_charged_than_the_one_that_was_chosen(ibm):
    from qiskit_ibm_runtime import QiskitRuntimeService

    by_name = qc.load_backend(REAL, options={"instance": "mine"})
    products(pickle.loads(pickle.dumps(by_name)))
    own = QiskitRuntimeService(instance="mine").backend("ibm_kingston")
    with pytest.raises(qc.InputError, match="Set the backend again"):
        products(pickle.loads(pickle.dumps(qc.load_backend(own))))
    with pytest.raises(qc.InputError, match=r"takes no instance.*an object takes none"):
        qc.load_backend(own, options={"instance": "lab"})
    assert [job.instance for job in ibm.jobs.values()] == ["crn:v1:test:open::"]


def test_an_abandoned_job_is_booked_though_another_processor_runs_first(ibm):
    from qiskit_ibm_runtime import QiskitRuntimeService

    from qcnn_pl.backends.ibm.sampler import IbmSampler

    other = IbmSampler(QiskitRuntimeService().backend("ibm_kingston"))
    other.processor.name = "ibm.other"
    with journal("jobs"):
        products(REAL, seed=1)
    with journal("jobs") as jobs, qc.track() as ledger:
        jobs.ledger = ledger
        products(other), products(REAL)
    assert ledger.processor_seconds == pytest.approx(ibm.bill) == 9


def test_a_round_that_is_interrupted_before_its_job_is_made_costs_no_time(ibm):
    from qcnn_pl.backends.ibm.sampler import IbmSampler

    @qml.transform
    def interrupt(tape):
        if (tape.batch_size or 1) > 1:  # A quote takes only the first row.
            raise KeyboardInterrupt
        return [tape], lambda results: results[0]

    with qc.track() as ledger, pytest.raises(KeyboardInterrupt):
        products(interrupt(IbmSampler(REAL)))
    assert ledger.processor_seconds == ibm.bill == 0


def test_the_question_names_the_instance_and_a_key_chooses_another(ibm):
    result = CliRunner().invoke(app, ["devices", "check", REAL], input="n\n")
    assert 'instance "lab" (pay-as-you-go plan)' in result.output
    assert 'choose "mine" (open plan)' in result.output
    assert result.exit_code == 1
    assert not ibm.jobs
    backend = qc.load_backend(REAL, options={"instance": "mine"})
    assert backend.account.startswith('instance "mine" (open plan)')
    products(backend)
    assert "open" in ibm.jobs["job0"].instance


def test_noise_is_refused_before_it_is_paid_for(ibm):
    with qc.track() as ledger:
        with pytest.raises(qc.InputError, match=r"fidelity of 0\.0.*tile=4.*min_fidelity"):
            qc.inner_product(torch.randn(2, 49), torch.randn(49), backend=REAL)
        with pytest.raises(qc.InputError, match=r"fidelity of 0\.0.*delta=None"):
            qc.tomography(torch.randn(72), 0.2, backend=REAL)
    assert not ibm.jobs
    assert ledger.shots == 0
    with pytest.warns(UserWarning, match="mostly noise"):
        qc.inner_product(
            torch.ones(49), torch.ones(49), shots=1, backend=qc.load_backend(REAL, min_fidelity=0)
        )
    assert len(ibm.jobs) == 1


def test_no_token_is_saved_or_journalled(ibm):
    backend = qc.load_backend(REAL, pack=True)
    assert backend.paid
    with journal("jobs"):
        products(backend)
    torch.save(qc.QuantumConv2d(1, 1, 2, backend=backend), saved := io.BytesIO())
    assert b"s3cret" not in saved.getvalue() + next(Path("jobs").iterdir()).read_bytes()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (REAL, {"account": "absent"}, "does not exist.*save_account"),
        (REAL, {"instance": "theirs"}, "theirs"),
        ("ibm.torino", {}, "No backend matches"),
    ],
)
def test_what_the_account_lacks_gives_one_clear_error(ibm, name, options, message):
    with pytest.raises(qc.InputError, match=message):
        qc.load_backend(name, options=options)
