"""Paid providers' plugins, against stand-ins that run in this process."""

from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch

import qcnn_pl as qc
from qcnn_pl.backends.emulation import quoted, stand_in

ROWS, KERNEL = torch.tensor([[0.6, 0.8]] * 7), torch.tensor([1.0, 0.0])


def quote_of(backend, shots):
    dry = stand_in(backend, billed=True)
    qc.inner_product(ROWS, KERNEL, backend=dry, shots=shots)
    return quoted([dry])


class OneByOne(qml.devices.QubitDevice):
    """A device of the old interface, with no way of its own to send a batch."""

    name = short_name = "aqt.stand_in"
    pennylane_requires = version = author = ""
    operations = frozenset({"RY", "CNOT", "Hadamard"})
    observables = frozenset({"PauliZ"})

    def apply(self, operations, rotations=(), **_):
        tape = qml.tape.QuantumScript([*operations, *rotations], [qml.probs(self.wires)])
        self.shares = qml.device("default.qubit").execute(tape)


class Debiased(OneByOne):
    """As IonQ's processors: one job for a batch, and shares that are no whole shots."""

    name = short_name = "ionq.qpu"

    def batch_execute(self, circuits):
        return super().batch_execute(circuits)

    def probability(self, wires=None, **_):
        return self.marginal_prob(self.shares, wires)

    def generate_samples(self):
        states = np.repeat(np.arange(4), np.rint(self.shares * self.shots).astype(int))
        return self.states_to_binary(states, 2)


@pytest.mark.parametrize(("kind", "jobs"), [(OneByOne, 7), (Debiased, 1)])
def test_a_quote_counts_the_jobs_that_the_plugin_makes_and_prices_them(kind, jobs):
    tariff = {"date": "2030-01", "dollars_per_job": 0.3, "dollars_per_shot": 0.08}
    quote = quote_of(qc.load_backend(kind(wires=2), loading="gates", tariff=tariff), shots=10)
    assert quote.jobs == jobs
    assert quote.dollars == pytest.approx(0.3 * jobs + 0.08 * 70)


@pytest.mark.parametrize("min_shots", [1, 100])
def test_a_histogram_that_is_no_whole_shots_is_read_as_it_is(min_shots):
    backend = qc.load_backend(Debiased(wires=2), loading="gates", min_shots=min_shots)
    rows = torch.randn(20, 2)
    found = qc.inner_product(rows, KERNEL, backend=backend, shots=7)
    assert found == pytest.approx(rows[:, 0], abs=1e-5)


def test_an_option_that_would_bias_the_outcomes_is_refused():
    device = Debiased(wires=2)
    device.sharpen = True
    with pytest.raises(qc.InputError, match=r"sharpen.*biases"):
        qc.load_backend(device)


def test_a_tariff_without_a_date_is_refused():
    with pytest.raises(qc.InputError, match="say when these held"):
        qc.load_backend("default.qubit", tariff={"dollars_per_shot": 0.01})


def test_an_option_may_be_a_table_or_an_array(monkeypatch):
    given, make = [], qml.device
    monkeypatch.setattr(qml, "device", lambda name, **keys: given.append(keys) or make(name))
    options = {"error_mitigation": {"debiasing": True}, "folder": ["bucket", "prefix"]}
    qc.load_backend("default.qubit", options=options)
    assert given[0].items() >= options.items()


@pytest.fixture
def braket(monkeypatch):
    """Amazon's plugin, with a local simulator that takes 100 to 5,000 shots as its processor."""
    from braket.aws import AwsDeviceType
    from braket.device_schema import DeviceActionType
    from braket.devices import LocalSimulator
    from braket.pennylane_plugin import braket_device
    from braket.program_sets import ProgramSet

    simulator, tasks = LocalSimulator(), []
    properties = simulator.properties.copy(deep=True)
    properties.service.shotsRange = (100, 5000)
    program_sets = properties.action[DeviceActionType.OPENQASM_PROGRAM_SET]
    program_sets.maximumExecutables, program_sets.maximumTotalShots = 3, 12_000

    def run(program, shots, **_):
        is_set = isinstance(program, ProgramSet)
        circuits = program.total_executables if is_set else 1
        shots = program.total_shots if is_set else shots
        assert 100 <= shots // circuits <= 5000
        assert circuits <= 3
        assert shots <= 12_000
        tasks.append(shots)
        return simulator.run(program, shots=shots, inputs=_.get("inputs"))

    def run_batch(programs, shots, **_):
        results = [run(program, shots).result() for program in programs]
        return SimpleNamespace(results=lambda **_: results)

    session = SimpleNamespace(add_braket_user_agent=lambda agent: None)
    processor = SimpleNamespace(name="qpu", type=AwsDeviceType.QPU, aws_session=session)
    vars(processor).update(properties=properties, run=run, run_batch=run_batch, tasks=tasks)
    kind = type("AwsDevice", (braket_device.AwsDevice,), {"__new__": lambda *_, **__: processor})
    monkeypatch.setattr(braket_device, "AwsDevice", kind)
    return processor


@pytest.mark.plugin
@pytest.mark.parametrize("shots", [2, 5001])
@pytest.mark.parametrize("has_program_sets", [False, True])
def test_braket_gets_legal_tasks_and_as_many_as_were_quote_of(braket, shots, has_program_sets):
    if not has_program_sets:
        del braket.properties.action["braket.ir.openqasm.program_set"]
    backend = qc.load_backend("braket.aws.qubit", loading="gates", options={"device_arn": "qpu"})
    quote = quote_of(backend, shots)
    assert not braket.tasks
    with qc.track() as ledger:
        qc.inner_product(ROWS, KERNEL, backend=backend, shots=shots)
    assert quote.jobs == len(braket.tasks)
    assert quote.shots == ledger.shots == sum(braket.tasks)
