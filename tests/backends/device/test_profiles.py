from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from statistics_checks import has_variance

import qcnn_pl as qc
from qcnn_pl.backends.registry import shipped_profiles
from qcnn_pl.conformance.backend import check_backend

PLUGINS = ("braket.local.qubit", "cirq.simulator", "qiskit.aer", "qulacs.simulator")
SHIPPED = [
    pytest.param(name, marks=pytest.mark.plugin if name in PLUGINS else ())
    for name in shipped_profiles()
    if not name.startswith("ibm.")  # Its noise needs tests of its own.
]


def profile(text, encoding="utf-8"):
    Path("mine.toml").write_bytes(text.encode(encoding))
    return "mine.toml"


def failures(backend):
    return [name for name, passed, _ in check_backend(backend) if passed is False]


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_profile_conforms(name):
    assert failures(name) == []


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_profile_takes_a_training_step(name):
    layer = qc.QuantumConv2d(1, 2, 2, backend=name, epsilon=0.02, sigma=200, delta=0.02)
    torch.nn.init.constant_(layer.bias, 2.0)
    exact, image = qc.to_classical(layer), torch.rand(1, 1, 3, 3)
    for model in (layer, exact):
        model(image).sum().backward()
    # Five deviations of the Gaussian model, which is the noisiest.
    assert 0 < (layer.weight.grad - exact.weight.grad).abs().max() < 0.1 * exact.weight.grad.norm()


@pytest.mark.parametrize(
    "name", [p for p in SHIPPED if p.values[0] in (*PLUGINS, "lightning.qubit")]
)
def test_other_devices_run_the_product_circuit(name):
    layer = qc.QuantumConv1d(
        1, 1, 2, backend=name, epsilon=None, sigma=None, product="circuit", delta=0.2
    )
    torch.nn.init.constant_(layer.bias, 5.0)
    layer(torch.tensor([[1.0, -3.0, 1.0]])).mul(torch.tensor([1.0, -1.0])).sum().backward()
    assert (layer.weight.grad - torch.tensor([4.0, -4.0])).abs().max() < 0.2 * 32**0.5


class Faulty(qml.devices.DefaultQubit):
    def __init__(self, fault):
        super().__init__(seed=0)
        self.fault = fault

    def execute(self, circuits, execution_config=None):
        return tuple(self.fault(tape) for tape in circuits)


def honest(tape, seed=None, **changes):
    seed = int(torch.randint(2**31, ())) if seed is None else seed
    return qml.device("default.qubit", seed=seed).execute(tape.copy(**changes))


def reversed_bits(tape):
    measurement = tape.measurements[0]
    return honest(
        tape, measurements=[measurement if measurement.obs else qml.probs(measurement.wires[::-1])]
    )


@pytest.mark.parametrize(
    ("fault", "caught_by"),
    [
        (lambda tape: honest(tape, operations=[*tape.operations, qml.X(0)]), "signs"),
        (reversed_bits, "bit order"),
        (lambda tape: honest(tape, shots=max(1, tape.shots.total_shots // 4)), "variance"),
        (lambda tape: honest(tape, seed=1), "fresh noise"),
        (lambda tape: honest(tape, shots=None), "signs"),
    ],
)
def test_conformance_catches_a_faulty_device(fault, caught_by):
    assert caught_by in failures(Faulty(fault))


def test_conformance_catches_wrong_seeding():
    assert failures(profile('device = "default.qubit"\nseeding = "numpy"')) == []
    assert failures(profile('device = "qcnn.qubit"\nseeding = "numpy"')) == ["seeding"]


def test_a_profile_may_build_on_a_shipped_one():
    made = qc.load_backend(profile('device = "default.mixed.noisy"\nmax_wires = 3')).runner.profile
    assert (made.noise.readout, made.density_matrix, made.max_wires) == (0.01, True, 3)


def test_shots_past_a_jobs_limit_are_split_and_merged():
    device = qml.device("default.qubit", seed=0)
    backend = qc.load_backend(device, max_shots_per_job=20)
    with qml.Tracker(device) as tracker:
        found = qc.inner_product([[1.0, 0.0]] * 150, [0.0, 1.0], shots=50, backend=backend)
    assert max(tracker.history["shots"]) == 20
    assert tracker.totals["shots"] == 150 * 50
    assert has_variance(found.numpy(), 1 / 50)


@pytest.mark.parametrize(
    "make",
    [
        lambda: "reference.qubit",
        lambda: qml.device("default.qubit", wires=["c", "a", "b", "spare"], seed=0),
        lambda: qml.device("lightning.qubit", wires=6, seed=0),
        lambda: Path(profile('device = "default.qubit"\nloading = "gates"')),
        lambda: profile('device = "qcnn.qubit"\r\nmax_shots_per_call = 1e9\r\n', "utf-8-sig"),
        lambda: profile('device = "qcnn.qubit"', "utf-16"),
    ],
)
def test_names_objects_and_files_all_work(make):
    state = np.random.get_state()[1].copy()
    assert qc.inner_product([1.0, -2, 2], [-1.0, 2, -2], backend=make()) == pytest.approx(-9)
    assert (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('device = "default.qubit"\nmax_wire = 3', "Did you mean 'max_wires'"),
        ('device = "default.qubit"\nloading = "gate"', "Did you mean 'gates'"),
        ('device = "default.mixed"\n[noise]\ndepolarising = 0.1', "Did you mean 'depolarizing'"),
        ('device = "default.mixed"\n[noise]\nreadout = 2', "noise.readout"),
        ('device = "default.qubit"\n[noise]\nreadout = 0.1', "noise channels.*default.mixed"),
        ('device = "emulator"\n[noise]\ndepolarizing = 0.1', "no gates"),
        ('device = "gaussian"\n[noise]\nreadout = 0.1', "no gates and no counts"),
        ('device = "emulator"\nloading = "unary"', "no gates.*unary"),
        ('device = "qcnn.qubit"\ndrift = 0.1', "drift needs a processor"),
        ('device = "emulator"\npack = true', "pack needs a processor"),
        ('device = "qcnn.qubit"\n[[response]]\nlength = 4\ngain = 1', "is for device"),
        ('device = "qcnn.qubit"\nmin_shots = 9\nmax_shots_per_job = 8', "no job would be legal"),
        ('device = "qcnn.qubit"\nmitigation = "calibration"', "Did you mean 'calibrate'"),
        ('device = "ibm_torino"', "Write ibm.torino .*save_account"),
        ('device = "default.qubit"\n[options]\ncolour = 1', r"Check \[options\]"),
        ('device = "default.qubit"\n[options]\nshots = 1', "set for each job"),
        ('device = "default.qubit"\n[options]\nx = {day = 2020-01-01}', "must be a string"),
        ('device = "os:system"', "No backend or installed device"),
        ('device = "acme.qpu"\npackage = "pennylane-acme"', 'pip install "pennylane-acme"'),
        ('format = 2\ndevice = "default.qubit"', "Upgrade qcnn_pl"),
        ("max_wires = 3", "device: this key is required"),
        ("device = ", "not valid TOML"),
        pytest.param("#" * 2**21, "over 1 MiB", id="huge"),
    ],
)
def test_a_bad_profile_gives_one_clear_error(text, message):
    with pytest.raises(qc.InputError, match=message):
        qc.load_backend(profile(text))


@pytest.mark.parametrize(
    ("backend", "message"),
    [
        ("defualt.qubit", "Did you mean 'default.qubit'"),
        ("default.tensor", "cannot take shots"),
        ("ibm_torino", "Write ibm.torino .*save_account"),
        ("fake_manila", "Write ibm.fake_manila"),
        ("absent.toml", "Cannot read"),
        (3, "backend must be"),
    ],
)
def test_a_bad_backend_gives_one_clear_error(backend, message):
    with pytest.raises(qc.InputError, match=message):
        qc.QuantumConv2d(1, 1, 1, backend=backend)


@pytest.mark.parametrize(
    "lines",
    [
        'token = "s3cret"',
        '[options]\ntoken = "s3cret"',
        '[options]\nAPI_KEY = "s3cret"',
        '[options]\nmetadata = [{token = "s3cret"}]',
        '[options]\naws_secret_access_key = "s3cret"',
    ],
)
def test_a_secret_is_refused_and_not_repeated(lines):
    with pytest.raises(qc.InputError, match="must hold no secret") as refusal:
        qc.load_backend(profile(f'device = "default.qubit"\n{lines}'))
    assert "s3cret" not in str(refusal.value)


def test_only_a_bare_name_counts_as_named():
    assert qc.load_backend("qcnn.qubit").is_named
    assert not qc.load_backend("qcnn.qubit", max_wires=3).is_named
    assert not qc.load_backend(profile('device = "qcnn.qubit"')).is_named
    assert not qc.load_backend(qml.device("default.qubit")).is_named


def test_a_missing_plugin_gives_its_install_command(monkeypatch):
    monkeypatch.delitem(qml.plugin_devices, "qiskit.aer", raising=False)
    with pytest.raises(qc.InputError, match='pip install "pennylane-qiskit"'):
        qc.load_backend("qiskit.aer")


def test_a_circuit_too_wide_names_its_qubits_and_what_would_fit():
    backend, vector = qc.load_backend("qcnn.qubit", max_wires=9), torch.ones(8)
    with pytest.raises(qc.InputError, match=r"needs 13 qubits.*larger epsilon.*'mle'.*needs 4"):
        qc.inner_product(vector, vector, backend=backend, estimator="amplitude", epsilon=0.01)
    narrow = qc.load_backend("qcnn.qubit", max_wires=3)
    with pytest.raises(qc.InputError, match="Use tile=4"):
        qc.inner_product(vector, vector, backend=narrow, estimator="amplitude")
    assert (
        qc.inner_product(vector, vector, backend=backend, estimator="amplitude", epsilon=0.11) == 8
    )
    with pytest.raises(qc.InputError, match="needs 4 qubits, over the 2"):
        qc.tomography(vector, backend=qml.device("default.qubit", wires=2))


def test_a_dated_tariff_with_no_price_is_not_quoted_as_free():
    with pytest.raises(qc.InputError, match="a date but no price"):
        qc.load_backend("qcnn.qubit", paid=True, tariff={"date": "2026-09"})
