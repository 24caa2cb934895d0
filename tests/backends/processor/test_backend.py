"""Layers and functions on IBM's fakes, packed and not."""

import copy
import pickle
import tracemalloc
import warnings
from itertools import combinations

import numpy as np
import pytest
import torch
from statistics_checks import fits, has_variance

import qcnn_pl as qc
from qcnn_pl.backends.call import Call
from qcnn_pl.backends.mitigation import KnownPairs
from qcnn_pl.conformance.backend import check_backend
from qcnn_pl.estimators.hadamard import HadamardTest

pytestmark = pytest.mark.plugin
FAKE, LARGE = "ibm.fake_guadalupe", "ibm.fake_marrakesh"


def known_tests(count, length=4, shots=1000):
    return HadamardTest(KnownPairs(count, length, np.random.default_rng(1)), shots)


def quote(backend, rows, shots):
    return backend.quote([known_tests(rows, shots=shots)])


def test_packing_cuts_the_bill_eightfold_and_keeps_the_products():
    a, f = torch.randn(40, 49), torch.randn(3, 49)
    seconds = []
    for pack in (False, True):
        with qc.track() as ledger:
            backend = qc.load_backend(LARGE, pack=pack)
            found = qc.inner_product(a, f, shots=2000, tile=4, backend=backend)
        assert torch.cosine_similarity(found.flatten(), (a @ f.T).flatten(), 0) > 0.95
        assert ledger.shots - ledger.by_subroutine["padding"].shots == 240_000
        assert not ledger.emulated
        seconds.append(ledger.processor_seconds)
    assert seconds[0] > 8 * seconds[1]


def test_a_pass_is_one_job_forward_and_one_backward():
    from qcnn_pl.backends.ibm.sampler import IbmSampler

    device = IbmSampler(FAKE, seed=0)
    backend = qc.load_backend(device, pack=True, mitigation="calibrate")
    keys = {"shots": 400, "gradient_shots": 4000, "product": "estimator", "tile": 4}
    layer = qc.QuantumConv2d(1, 2, 3, backend=backend, signed=True, sigma=None, **keys)
    image = torch.randn(2, 1, 4, 4, requires_grad=True)
    with device.tracker, qc.track(layer) as ledger:
        output = layer(image)
        assert device.tracker.totals["jobs"] == 1
        output.backward(above := torch.randn_like(output))
    assert device.tracker.totals["jobs"] == 2
    assert device.tracker.totals["shots"] == ledger.shots - ledger.by_subroutine["padding"].shots
    expected = torch.nn.grad.conv2d_weight(image, layer.weight.shape, above)
    assert torch.cosine_similarity(layer.weight.grad.flatten(), expected.flatten(), 0) > 0.98


def test_jobs_keep_to_ibms_limits():
    backend = qc.load_backend(FAKE)
    assert quote(backend, 2000, shots=5000).jobs == 1
    assert quote(backend, 2001, shots=5000).jobs == 2
    (program,) = backend.programs(known_tests(1))
    busiest = max(
        sum({"rz": 1, "sx": 2, "x": 2, "cx": 5, "measure": 10}[gate.name] for gate in on_qubit)
        for qubit in program.circuit.qubits
        for on_qubit in [[gate for gate in program.circuit.data if qubit in gate.qubits]]
    )
    most = 26_800_000 // (50 + busiest)
    assert [quote(backend, rows, shots=1).jobs for rows in (most, most + 1)] == [1, 2]
    packed = qc.load_backend(LARGE, pack=True)
    programs = packed.programs(known_tests(1))
    most = 5_000_000 // sum(each.two_qubit_gates for each in programs) * len(programs)
    assert quote(packed, most + len(programs), shots=1).jobs == 2
    with pytest.raises(qc.ShotLimitError):
        qc.inner_product(torch.ones(9, 4), torch.ones(4), shots=10**14, backend=backend)


def test_rows_that_are_split_over_slots_and_jobs_keep_their_law():
    backend = qc.load_backend(FAKE, pack=True, max_shots_per_job=1000, min_shots=7)
    found = qc.inner_product([[1.0, 0.0]] * 200, [0.0, 1.0], shots=100, backend=backend)
    assert has_variance(found.numpy(), 1 / 100)


@pytest.mark.parametrize("idle_qubits", [0, 1, 2])
@pytest.mark.parametrize("name", [LARGE, "ibm.fake_sherbrooke"])
def test_slots_keep_their_distance_and_avoid_dead_gates(name, idle_qubits):
    from qcnn_pl.backends.ibm.sampler import find_processor

    target = find_processor(name).backend.target
    distance = target.build_coupling_map().distance
    programs = qc.load_backend(name, pack=True, idle_qubits=idle_qubits).programs(known_tests(1))
    gaps = [
        min(distance(mine, theirs) for mine in first.slot for theirs in second.slot) - 1
        for first, second in combinations(programs, 2)
    ]
    assert min(gaps) == idle_qubits
    assert len(programs) > target.num_qubits / (6 + 4 * idle_qubits)
    errors = [target[each.name][qubits].error for x in programs for each, qubits in x.operations]
    assert max(errors) < 0.2 < max(x.error for x in (target.get("cz") or target["ecr"]).values())


@pytest.mark.parametrize(("name", "length"), [(LARGE, 4), (FAKE, 8), ("ibm.fake_brisbane", 4)])
def test_the_simulation_of_a_slot_has_the_law_of_the_fakes_own_sampler(name, length):
    """Heron's CZ gates, Falcon's CNOT, and Eagle's one-way ECR."""
    from qiskit.primitives import BackendSamplerV2

    from qcnn_pl.backends.ibm.fakes import Snapshot
    from qcnn_pl.backends.ibm.sampler import find_processor
    from qcnn_pl.backends.processors.provider import side_by_side
    from qcnn_pl.readouts.tomography import Magnitudes

    fake, rng = find_processor(name).backend, np.random.default_rng(0)
    circuit = Magnitudes(torch.ones(1, 2 * length) / (2 * length) ** 0.5, 1)
    best, *_, worst = qc.load_backend(name, pack=True, idle_qubits=0).programs(circuit)
    angles = rng.uniform(-3, 3, (2, len(worst.columns)))
    own = BackendSamplerV2(backend=fake, options={"seed_simulator": 1})
    pubs = [(side_by_side([worst], fake.num_qubits), angles)]
    bits = own.run(pubs, shots=60_000).result()[0].data.c.to_bool_array(order="little")
    counts = [np.bincount(x @ 2 ** np.arange(x.shape[1])[::-1], minlength=2 * length) for x in bits]
    snapshot = Snapshot(fake, coherent_error=0, crosstalk=0)

    def fits_law_of(program):
        laws = snapshot.law(program).probabilities(angles, snapshot.readout(growth=1))
        return all(map(fits, counts, laws))

    assert fits_law_of(worst)
    assert not fits_law_of(best)


def gain(backend, circuit):
    cosines = (2 * Call("test", backend).run(circuit, "test") / circuit.shots - 1).flatten()
    true = circuit.pairs.exact().flatten()
    return float(cosines @ true / (true @ true))


def test_a_coherent_error_is_a_zz_rotation_after_each_two_qubit_gate():
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Statevector

    from qcnn_pl.backends.ibm.fakes import Snapshot
    from qcnn_pl.backends.ibm.sampler import find_processor

    (program,) = qc.load_backend(LARGE, max_wires=3).programs(known_tests(1))
    angles = np.random.default_rng(0).uniform(-3, 3, (20, len(program.columns)))
    twisted = QuantumCircuit(len(program.slot))
    for each, qubits in program.operations:
        own = [program.slot.index(qubit) for qubit in qubits]
        if each.name == "measure":
            read = own
            continue
        twisted.append(each.operation, own)
        if len(own) == 2:
            twisted.rzz(0.5, *own)
    exact = [Statevector(twisted.assign_parameters(row)).probabilities(read) for row in angles]

    def error(coherent_error):
        snapshot = Snapshot(find_processor(LARGE).backend, coherent_error, crosstalk=0)
        return abs(snapshot.law(program).probabilities(angles, snapshot.readout(1)) - exact).max()

    assert error(0.5) < 1 - program.fidelity + 0.01 < error(0) / 3


def test_crosstalk_needs_neighbours_and_drift_changes_from_job_to_job():
    circuit = known_tests(50, shots=20_000)
    deviation = (3 / (50 * 20_000)) ** 0.5
    alone, packed = (gain(qc.load_backend(FAKE, pack=x), circuit) for x in (False, True))
    assert abs(gain(qc.load_backend(FAKE, crosstalk=2), circuit) - alone) < 7 * deviation
    assert gain(qc.load_backend(FAKE, pack=True, crosstalk=2), circuit) < packed - 0.05
    drifting = [gain(qc.load_backend(FAKE, drift=9), circuit) for _ in range(6)]
    assert max(drifting) < alone + 7 * deviation
    assert np.std(drifting) > 10 * deviation


def test_calibration_corrects_slots_whose_errors_differ():
    circuit = known_tests(300, shots=100_000)

    def error(**keys):
        zeros = Call("test", qc.load_backend(LARGE, pack=True, **keys)).run(circuit, "test")
        return float((2 * zeros / circuit.shots - 1 - circuit.pairs.exact()).square().mean().sqrt())

    assert error(mitigation="calibrate", calibration_shots=20_000) < error() / 3


def test_calibration_shares_the_shots_of_a_matrix_test_among_slots():
    patches, kernels = (torch.nn.functional.normalize(torch.randn(n, 4)) for n in (100, 2))

    def error(**keys):
        backend = qc.load_backend(LARGE, pack=True, mitigation="calibrate", **keys)
        with qc.track() as ledger:
            options = {"estimator": "matrix", "shots": 8001}
            found = qc.inner_product(patches, kernels, backend=backend, **options)
        assert ledger.by_subroutine["inner_product"].shots == 200 * 8001
        return float((found - patches @ kernels.T).square().mean().sqrt())

    assert error() < 0.75 * error(twirls=1)


def test_a_round_holds_the_counts_of_few_blocks_at_once():
    from qiskit_aer import AerSimulator

    backend = qc.load_backend(AerSimulator(method="matrix_product_state"), loading="unary")
    rows, all_counts = torch.rand(96, 19), 96 * 2**20 * 8
    tracemalloc.start()
    try:
        qc.inner_product(rows, rows[0], shots=2, backend=backend)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 0.75 * all_counts


def rms_error(backend, length):
    circuit = known_tests(40, length, shots=4000)
    zeros = Call("test", backend).run(circuit, "test")
    return float((2 * zeros / circuit.shots - 1 - circuit.pairs.exact()).square().mean().sqrt())


@pytest.mark.filterwarnings("ignore:.*mostly noise")
@pytest.mark.parametrize("length", [4, 9])
def test_calibration_cuts_the_error_threefold(length):
    mitigated = qc.load_backend(FAKE, mitigation="calibrate")
    assert rms_error(mitigated, length) < rms_error(qc.load_backend(FAKE), length) / 3


def test_unary_loading_and_extrapolation_each_halve_the_error():
    import pennylane as qml

    from qcnn_pl.backends.ibm.sampler import IbmSampler

    raw = rms_error(qc.load_backend(FAKE), 4)
    with qc.track() as ledger:
        assert rms_error(qc.load_backend(FAKE, loading="unary"), 4) < raw / 2
    assert 0.05 < ledger.by_subroutine["dropped"].shots / ledger.shots < 0.3
    device = qml.noise.mitigate_with_zne(
        IbmSampler(FAKE, seed=0), [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    )
    backend = qc.load_backend(device)
    with qc.track() as ledger:
        assert rms_error(backend, 4) < raw / 2
    assert ledger.processor_seconds == pytest.approx(2 + 2 * 40 * 4000 * 265e-6, rel=0.05)
    with pytest.raises(qc.InputError, match="no transform"):
        qc.load_backend(device, pack=True)
    with pytest.raises(qc.InputError, match="saved without its transform"):
        rms_error(pickle.loads(pickle.dumps(backend)), 4)


@pytest.mark.parametrize(
    ("name", "length"), [(LARGE, 4), (LARGE, 16), (FAKE, 4), (FAKE, 8), (FAKE, 16)]
)
@pytest.mark.filterwarnings("ignore:.*mostly noise")
def test_the_estimated_fidelity_is_near_the_measured_gain(name, length):
    backend, circuit = qc.load_backend(name), known_tests(60, length, shots=2000)
    # A flipped readout costs the gain twice its chance. In a long circuit, many errors never reach
    # the wire that is read.
    assert -0.06 < gain(backend, circuit) - backend.fidelity(circuit) < 0.25


@pytest.mark.parametrize(
    ("run", "remedy"),
    [
        (lambda b: qc.QuantumConv2d(1, 1, 7, backend=b)(torch.rand(1, 1, 7, 7)), "tile=4"),
        (lambda b: qc.tomography(torch.randn(72), 0.2, backend=b), "delta=None"),
        (
            lambda b: qc.QuantumConv2d(1, 1, 1, sigma=0.5, backend=b)(torch.rand(1, 1, 12, 12)),
            "sigma=None",
        ),
    ],
)
def test_a_circuit_that_would_give_noise_warns_before_any_shot(run, remedy):
    with warnings.catch_warnings(), qc.track() as ledger:
        warnings.filterwarnings("error", ".*fidelity")
        with pytest.raises(UserWarning, match=f"fake_guadalupe.*noise.*{remedy}"):
            run(FAKE)
    assert ledger.shots == 0


def test_a_processor_without_a_working_link_is_refused():
    with pytest.raises(qc.InputError, match=r"fake_kyoto has at most 1.* 0 of its 144 links"):
        qc.inner_product(torch.ones(4), torch.ones(4), backend="ibm.fake_kyoto")


@pytest.mark.filterwarnings("ignore:.*noise")
@pytest.mark.parametrize(
    ("name", "length"), [("ibm.fake_lima", 16), (LARGE, 64), ("ibm.fake_almaden", 4)]
)
def test_a_circuit_with_no_line_too_many_qubits_or_the_oldest_gates_still_runs(name, length):
    vector = torch.ones(length) / length**0.5
    backend = qc.load_backend(name, pack=True)
    found = qc.inner_product(torch.stack([vector, -vector]), vector, shots=1000, backend=backend)
    assert found[0] - found[1] > 5 * (2 / 1000) ** 0.5


@pytest.mark.parametrize(
    ("name", "pack"), [(FAKE, False), ("ibm.fake_manila", False), (LARGE, True)]
)
def test_it_conforms(name, pack):
    verdicts = {test: ok for test, ok, _ in check_backend(qc.load_backend(name, pack=pack))}
    assert False not in verdicts.values()
    assert all(verdicts[name] for name in ("signs", "variance", "fresh noise", "seeding"))


def test_the_default_layer_takes_a_training_step_and_survives_copying():
    layer = qc.QuantumConv2d(1, 2, 2, backend=qc.load_backend(FAKE, pack=True))
    layer = pickle.loads(pickle.dumps(copy.deepcopy(layer)))
    torch.nn.init.constant_(layer.bias, 2.0)
    image = torch.rand(1, 1, 3, 3)
    output = layer(image)
    output.sum().backward()
    expected = torch.nn.grad.conv2d_weight(image, layer.weight.shape, (output > 0).float())
    assert torch.cosine_similarity(layer.weight.grad.flatten(), expected.flatten(), 0) > 0.85


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("ibm.fake_guadelupe", {}, "Did you mean 'ibm.fake_guadalupe'"),
        (FAKE, {"noise": {"readout": 0.1}}, r"Remove \[noise\]"),
        (FAKE, {"options": {"colour": 1}}, r"Check \[options\]"),
        (FAKE, {"idle_qubits": 2}, "needs pack"),
        ("emulator", {"drift": 1}, "drift needs a processor"),
        ("emulator", {"pack": True}, "needs a processor's map"),
        ("default.qubit", {"pack": True}, "needs a processor's map"),
    ],
)
def test_a_bad_name_or_key_gives_one_clear_error(name, keys, message):
    with pytest.raises(qc.InputError, match=message):
        qc.load_backend(name, **keys)
