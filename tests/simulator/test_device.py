import subprocess
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from statistics_checks import fits, has_variance

from qcnn_pl.circuits.loading import MultiplexedRY, load_branches
from qcnn_pl.circuits.vectors import pad
from qcnn_pl.core.rows import PickedRows

WIRES = 5
GATES = [
    *(qml.Hadamard, qml.S, qml.T, qml.X, qml.Y, qml.Z, qml.SX, qml.RX, qml.RY, qml.RZ, qml.Rot),
    *(qml.PhaseShift, qml.CNOT, qml.CY, qml.CRX, qml.SWAP, qml.IsingXY, qml.Toffoli),
]


def random_circuit(seed):
    """Odd seeds start from a batch of real states, and every third one has batched angles."""
    rng = np.random.default_rng(seed)
    operations = []
    if seed % 2:
        states = rng.normal(size=(3, 2**WIRES))
        operations.append(qml.StatePrep(states, wires=range(WIRES), normalize=True))
    for gate in rng.choice(GATES, 25):
        angles = rng.uniform(0, 6, (gate.num_params, 3) if seed % 3 == 0 else gate.num_params)
        operations.append(gate(*angles, wires=rng.permutation(WIRES)[: gate.num_wires].tolist()))
    return operations


def run(name, operations, measurements, shots=None, seed=0, **options):
    tape = qml.tape.QuantumScript(operations, measurements, shots=shots)
    return qml.execute([tape], qml.device(name, wires=WIRES, seed=seed, **options))[0]


def joint_states(count, seed=0):
    """Lazy states of five wires, from tables of unequal width and type."""
    rng = np.random.default_rng(seed)
    tables = rng.normal(size=(7, 11)).astype(np.float32), rng.normal(size=(3, 14))
    return load_branches(*(PickedRows(t, rng.integers(len(t), size=count)) for t in tables))


@pytest.mark.parametrize("seed", range(24))
def test_random_circuits_agree_with_default_qubit(seed):
    circuit, measured = random_circuit(seed), [qml.probs(wires=[3, 0, 2])]
    states = [run(name, circuit, [qml.state()]) for name in ("qcnn.qubit", "default.qubit")]
    np.testing.assert_allclose(*states, atol=1e-12)
    laws = run("default.qubit", circuit, measured).reshape(-1, 8)
    counts = 10**6 * run("qcnn.qubit", circuit, measured, 10**6, seed).reshape(-1, 8)
    assert all(map(fits, counts, laws))


@pytest.mark.parametrize(
    "measurement",
    [
        qml.expval(qml.X(0) @ qml.Y(2)),
        qml.expval(0.5 * qml.X(0) + qml.Z(1) @ qml.Y(0)),
        qml.expval(2 * qml.Z(3)),
        qml.expval(qml.Hermitian(np.array([[1, 1j], [-1j, 0]]), 1)),
        qml.var(qml.Y(1)),
        qml.probs(op=qml.X(4)),
    ],
    ids=repr,
)
def test_observables_converge_at_shots_that_no_list_could_hold(measurement):
    circuit = random_circuit(1)
    exact = run("default.qubit", circuit, [measurement])
    np.testing.assert_allclose(run("qcnn.qubit", circuit, [measurement], 10**12), exact, atol=2e-5)


def test_rows_of_a_batch_have_independent_binomial_noise():
    means = run("qcnn.qubit", [qml.RY(np.full(2000, np.pi / 2), 0)], [qml.expval(qml.Z(0))], 100)
    assert has_variance(means, 1 / 100)


def test_measurements_in_one_basis_share_their_shots():
    bell = [qml.Hadamard(0), qml.CNOT([0, 1])]
    measurements = [qml.expval(qml.Z(0)), qml.expval(qml.Z(1)), qml.counts(wires=[1, 0])]
    first, second, counts = run("qcnn.qubit", bell, measurements, 1001)
    assert set(counts) == {"00", "11"}
    assert first == second == (counts["00"] - counts["11"]) / 1001


def test_terms_in_the_computational_basis_share_their_shots():
    bell = [qml.Hadamard(0), qml.CNOT([0, 1])]
    difference = qml.Z(0) - qml.Z(1) + qml.X(0) @ qml.X(1)
    assert run("qcnn.qubit", bell, [qml.expval(difference)], 10**6) == 1


def test_samples_and_shot_vectors_have_pennylanes_layout():
    samples = run("qcnn.qubit", [qml.X(1)], [qml.sample(wires=[0, 1])], (3, 5))
    assert [sample.tolist() for sample in samples] == [[[0, 1]] * 3, [[0, 1]] * 5]


def test_the_seed_decides_the_outcomes():
    def draw(seed):
        return run("qcnn.qubit", random_circuit(2), [qml.probs()], 1000, seed).tolist()

    assert draw(1) == draw(1) != draw(2)


@pytest.mark.parametrize(
    "gates",
    [
        [],
        [qml.Hadamard(0), qml.CRY(0.4, [3, 1]), qml.RY(1.0, 4), qml.CNOT([4, 0])],
        [qml.RX(0.3, 2), qml.Toffoli([2, 0, 1]), qml.Hadamard(1)],
        [qml.RY(np.linspace(0, 3, 1500), 1), qml.CNOT([1, 0])],
    ],
    ids=["none", "real", "complex", "batched"],
)
def test_lazy_states_over_several_tiles_agree_with_written_ones(gates):
    lazy, measured = joint_states(1500), [qml.probs(wires=[1, 0])]
    written = load_branches(*(pad(table)[rows] for table, rows in lazy.branches()))
    exact = run("default.qubit", [written, *gates], measured)
    for name, shots in (("qcnn.qubit", 10**14), ("qcnn.qubit", None), ("default.qubit", None)):
        np.testing.assert_allclose(run(name, [lazy, *gates], measured, shots), exact, atol=1e-6)


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_state_on_some_wires_and_a_multiplexer_agree_with_default_qubit(phase):
    rng = np.random.default_rng(0)
    circuit = [
        qml.StatePrep(phase * rng.normal(size=(50, 8)), [3, 0, 4], normalize=True),
        MultiplexedRY(rng.normal(size=8), [4, 0, 3, 1]),
        MultiplexedRY(np.array([0.0, 1, 2, 0]), [1, 2, 0]),
    ]
    states = [run(name, circuit, [qml.state()]) for name in ("qcnn.qubit", "default.qubit")]
    np.testing.assert_allclose(*states, atol=1e-12)


@pytest.mark.parametrize("shots", [10, 10**6])
@pytest.mark.parametrize("gate", [qml.Hadamard(0), qml.RX(0.3, 2)], ids=repr)
def test_threads_do_not_change_the_outcomes(gate, shots):
    circuit = [joint_states(2500), gate]
    one, three = (run("qcnn.qubit", circuit, [qml.probs()], shots, threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_the_global_seed_follows_numpy(monkeypatch):
    def draw(seed):
        monkeypatch.setattr(np.random, "randint", np.random.RandomState(seed).randint)
        return run("qcnn.qubit", random_circuit(2), [qml.probs()], 1000, "global").tolist()

    assert draw(1) == draw(1) != draw(2)


@pytest.mark.parametrize("wires", [None, 2])
@pytest.mark.parametrize("shots", [None, 100])
def test_reset_and_feedback_need_no_spare_wire(wires, shots):
    @qml.qnode(qml.device("qcnn.qubit", wires=wires, seed=0), shots=shots)
    def circuit():
        qml.X(0)
        qml.cond(qml.measure(0, reset=True), qml.X)(1)
        return qml.probs(wires=[0, 1])

    np.testing.assert_allclose(circuit(), [0, 1, 0, 0])


@pytest.mark.parametrize(("mode", "rate"), [("hw-like", 0.25), ("fill-shots", 1.0)])
def test_post_selection_keeps_the_right_shots(mode, rate):
    @qml.qnode(qml.device("qcnn.qubit", seed=0), shots=4000, postselect_mode=mode)
    def circuit():
        qml.RY(np.pi / 3, 0)
        qml.CNOT([0, 1])
        qml.measure(0, postselect=1)
        return qml.counts(wires=[1])

    counts = circuit()
    assert set(counts) == {"1"}
    assert fits([counts["1"], 4000 - counts["1"]], [rate, 1 - rate])


@pytest.mark.parametrize("wires", [None, 3])
def test_allocated_wires_start_at_zero_each_time(wires):
    @qml.qnode(qml.device("qcnn.qubit", wires=wires, seed=0), shots=100)
    def circuit():
        for target in (0, 1):
            with qml.allocate(1) as work:
                qml.X(work[0])
                qml.CNOT([work[0], target])
        return qml.probs(wires=[0, 1])

    np.testing.assert_allclose(circuit(), [0, 0, 0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("shots", ["None", "100000"])
def test_pennylanes_own_device_suite(shots):
    """At 10⁵ shots the suite's flat tolerance is many deviations wide, so its retries are off."""
    suite = Path(qml.devices.__file__).with_name("tests")
    command = [sys.executable, "-m", "pytest", "-q", str(suite)]
    command += ["-p", "no:cacheprovider", "-p", "no:flaky"]
    command += ["--device=qcnn.qubit", f"--shots={shots}", "--benchmark-disable", "-W", "ignore"]
    command += ["--device-kwargs", "seed=0"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-2000:]
    assert " passed" in result.stdout
