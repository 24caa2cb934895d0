from functools import partial

import laws
import numpy as np
import pennylane as qml
import pytest
import torch
from statistics_checks import fits

import qcnn_pl as qc

PATCHES = np.array([[0.9, -0.3], [0.0, 0.0], [0.2, 1.1]])
KERNELS, BIAS = np.array([[1.0, 0.4], [-0.5, 0.8]]), np.array([0.21, -0.1])


@pytest.mark.parametrize(
    ("bits", "copies", "rounds", "gates"),
    [(4, 1, 0, False), (3, 1, 2, False), (3, 3, 0, False), (2, 3, 1, False), (2, 1, 1, True)],
)
def test_the_distribution_matches_the_closed_form(bits, copies, rounds, gates):
    sizes = {"cap": 2.3, "bits": bits, "copies": copies, "value_bits": 2}
    circuit = partial(
        qc.circuits.coherent_layer, PATCHES, KERNELS, bias=BIAS, rounds=rounds, **sizes
    )
    qnode = qml.QNode(circuit, qml.device("qcnn.qubit"))
    found = (qc.circuits.to_gates(qnode) if gates else qnode)().reshape(2, 4, 2, 4)[1, :3]
    law = laws.coherent_law(PATCHES, KERNELS, BIAS, **sizes)
    success = np.sin((2 * rounds + 1) * np.arcsin(np.sqrt(law.sum()))) ** 2
    np.testing.assert_allclose(found, law / law.sum() * success, atol=1e-9)


def test_samples_of_an_image_follow_the_law_and_are_amplified():
    image, kernels = torch.rand(3, 3).double(), torch.randn(2, 2, 2).double()
    samples = qc.coherent_convolution(image, kernels, BIAS, cap=3.0, shots=20_000)
    patches = torch.nn.functional.unfold(image[None], 2).T.numpy()
    law = laws.coherent_law(patches, kernels.flatten(1).numpy(), BIAS, 3.0, 4, 1, 3)
    counts = np.zeros_like(law)
    np.add.at(counts, (samples.patch, samples.kernel, (samples.value * 7 / 3).round().long()), 1)

    assert fits(counts, law / law.sum())
    assert not fits(counts, law * np.arange(8) / (law * np.arange(8)).sum())
    assert samples.rounds >= 1
    assert samples.success_rate > 2 * law.sum()
    assert (samples.wires, samples.feature_map.shape) == (14, (2, 2, 2))
    assert samples.feature_map.flatten(1)[samples.kernel[0], samples.patch[0]] == samples.value[0]


def test_a_blank_image_gives_no_samples():
    samples = qc.coherent_convolution(torch.zeros(2, 2), torch.ones(1, 2, 2), cap=1.0)
    assert len(samples.value) == 0
    assert not samples.feature_map.any()


def test_a_circuit_too_wide_is_refused_with_a_way_forward():
    with pytest.raises(qc.InputError, match=r"needs 55 qubits.*fewer bits or copies"):
        qc.coherent_convolution(torch.ones(3, 3), torch.ones(2, 2, 2), cap=1.0, bits=9, copies=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"copies": 2}, "odd"), ({"backend": "emulator"}, "no circuits"), ({"bias": [1, 2]}, "bias")],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(qc.InputError, match=message):
        qc.coherent_convolution(torch.ones(2, 2), torch.ones(1, 2, 2), cap=1.0, **options)
