"""Whatever PennyLane lets a user write gives default.qubit's answer, or a refusal that names it."""

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane.exceptions import DeviceError
from statistics_checks import fits

import qcnn_pl as qc
from qcnn_pl.simulator.device import OutcomeCounts

MANY = 10**12


def run(function, *arguments, shots=None, name="qcnn.qubit"):
    return qml.QNode(function, qml.device(name, seed=0), shots=shots, diff_method=None)(*arguments)


@pytest.mark.parametrize(
    "gate",
    [
        lambda angle: qml.ctrl(qml.RX(angle, 2), [0, 1]),
        lambda angle: qml.ctrl(qml.RX(angle, 0), [2, 1], [0, 1]),
        lambda angle: qml.ctrl(qml.Rot(angle, 0.3, angle, 1), [2, 0]),
        lambda angle: qml.adjoint(qml.MultiRZ(angle, [2, 0, 1])),
        lambda angle: qml.exp(qml.X(0) @ qml.Y(2), 1j * angle),
        lambda angle: qml.GlobalPhase(angle),
    ],
)
@pytest.mark.parametrize("rows", [1, 2])
def test_each_row_of_a_batch_is_the_circuit_on_that_row(gate, rows):
    def circuit(angle):
        for wire in range(3):
            qml.RY(1.0 + wire, wire)
        gate(angle)
        return qml.state()

    angles = np.linspace(0.4, 2, rows)
    each = [run(circuit, angle, name="default.qubit") for angle in angles]
    np.testing.assert_allclose(run(circuit, angles), each, atol=1e-12, strict=True)


def test_a_controlled_batch_of_one_runs_in_a_plain_qnode():
    @qml.qnode(qml.device("qcnn.qubit"))
    def circuit(angles):
        qml.BasisState([1, 1], [0, 1])
        qml.ctrl(qml.RX(angles, 2), [0, 1])
        return qml.expval(qml.Z(2))

    np.testing.assert_allclose(circuit(np.array([0.3])), np.cos([0.3]), strict=True)


@pytest.mark.parametrize(
    ("observable", "mean"),
    [
        (qml.Z(0) - qml.I(0), -0.5),
        (qml.Z(0) + 2 * qml.I(), 2.5),
        (3 * qml.I(), 3.0),
        (qml.Hamiltonian([2.0, 1.0], [qml.Z(0), qml.I(1)]), 2.0),
        (qml.Z(0) - qml.Z(0), 0.0),
    ],
    ids=repr,
)
def test_terms_of_the_identity_take_no_list_of_shots(observable, mean):
    def circuit():
        qml.RY(np.pi / 3, 0)
        return qml.expval(observable)

    assert run(circuit, shots=MANY) == pytest.approx(mean, abs=2e-5)


def test_an_observable_that_is_not_hermitian_keeps_its_imaginary_part():
    assert run(lambda: qml.expval(1j * qml.Z(0)), shots=10) == 1j


def flipped_and_measured(times, measurement):
    for _ in range(times):
        qml.X(0)
        qml.measure(0)
    return measurement()


@pytest.mark.parametrize("times", [3, 71])
def test_any_number_of_mid_circuit_measurements_runs_with_shots(times):
    assert run(flipped_and_measured, times, lambda: qml.expval(qml.Z(0)), shots=5) == -1
    assert run(flipped_and_measured, times, qml.counts, shots=5) == {"1": 5}


@pytest.mark.parametrize(
    ("circuit", "shots", "named"),
    [
        (lambda: flipped_and_measured(70, lambda: qml.probs(0)), None, "71 wires.*qml.measure"),
        (lambda: flipped_and_measured(70, lambda: qml.probs(0)), MANY, "qml.measure"),
        (lambda: qml.sample(wires=0), MANY, r"sample\(wires=\[0\]\) is drawn shot by shot"),
        (lambda: qml.probs(range(70)), 10, "70 wires"),
        (lambda: qml.probs(0), 10**17, "at most 9,007"),
        (lambda: (qml.H(0), qml.var(qml.I()))[1], 10, r"var\(I\(\)\) acts on no wire"),
        (lambda: (qml.RX(np.zeros(0), 0), qml.probs(0))[1], None, "batch of parameters is empty"),
    ],
)
def test_what_cannot_run_is_refused_with_its_cause(circuit, shots, named):
    with pytest.raises(DeviceError, match=named):
        run(circuit, shots=shots)


@pytest.mark.parametrize("shots", [3, 1000])
def test_kept_outcomes_follow_the_law_of_all_outcomes(shots):
    state = np.random.default_rng(0).normal(size=8)

    def circuit():
        qml.StatePrep(np.tile(state, (4000, 1)), range(3), normalize=True)
        measurement = OutcomeCounts(wires=qml.wires.Wires(range(3)))
        measurement.kept = [6, 0, 2]
        return measurement

    counts, law = run(circuit, shots=shots).sum(axis=0), (state**2 / (state @ state))[[6, 0, 2]]
    assert fits([*counts, 4000 * shots - counts.sum()], [*law, 1 - law.sum()])


def test_a_matrix_circuit_too_large_to_work_out_is_refused_before_any_shot():
    layer = qc.QuantumLinear(16, 20_000, estimator="matrix", backend="qcnn.qubit")
    with qc.track() as ledger, pytest.raises(qc.InputError, match=r"20,000 kernels.*hadamard"):
        layer(torch.ones(1, 16))
    assert ledger.shots == 0
