"""check_estimator and check_readout, on the guide's examples and on broken ones."""

import re
from pathlib import Path

import pennylane as qml
import pytest

import qcnn_pl as qc
from qcnn_pl.estimators import SHIPPED

GUIDE = (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8")
guide = {}
exec("\n".join(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)[:3]), guide)
Overlap, OverlapCircuit = guide["Overlap"], guide["OverlapCircuit"]
Fringes, FringeCircuit = guide["Fringes"], guide["FringeCircuit"]


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_estimator_keeps_the_contract(name):
    assert qc.check_estimator(name) is None


def test_the_papers_readout_keeps_the_contract():
    assert qc.check_readout("tomography") is None


def with_circuit(**methods):
    circuit = type("Faulty", (OverlapCircuit,), methods)

    class Faulty(Overlap):
        def circuits(self, pairs, precision):
            return [circuit(pairs, precision.shots_for(pairs))]

    return Faulty()


class Flipped(Overlap):
    def decode(self, circuits, counts):
        return -super().decode(circuits, counts)


class Stubborn(Overlap):
    def circuits(self, pairs, precision):
        return [OverlapCircuit(pairs, 500)]


class Stingy(Overlap):
    """It has too few shots for vectors longer than ``above``."""

    takes_shots = False

    def __init__(self, above):
        self.above = above

    def circuits(self, pairs, precision):
        return [OverlapCircuit(pairs, 8 if pairs.dimension > self.above else 200)]


class Shuffled(Overlap):
    def decode(self, circuits, counts):
        return super().decode(circuits, counts).nan_to_num().flip(-1)


class Undeclared(guide["StopsEarly"]):
    adaptive = False

    def rounds(self, pairs, precision, circuits):
        shots = precision.shots_for(pairs) - 1
        return self.decode(circuits, (yield [OverlapCircuit(pairs, shots)]))


class Hopeful(Overlap):
    """It measures again if all cosines read near 0, as they do on a dead device."""

    adaptive = True

    def rounds(self, pairs, precision, circuits):
        cosines = self.decode(circuits, (yield circuits))
        if len(pairs.kernels[0]) > 1 and cosines[pairs.live].abs().max() < 0.5:
            yield circuits
        return cosines


class Unsigned(Fringes):
    def decode(self, circuits, counts):
        return super().decode(circuits, counts).abs()


class WrongLaw(Fringes):
    def circuits(self, vectors, shots):
        circuit = FringeCircuit(vectors, shots)
        circuit.chances = lambda vectors: FringeCircuit.chances(circuit, vectors.flip(-1))
        return [circuit]


DIAGNOSES = ("further off", "each row", "shots_for", "adaptive = True", "coin flips", "emulator")


@pytest.mark.parametrize(
    ("algorithm", "diagnosis"),
    [
        (Flipped(), "further off"),
        (Stingy(above=0), "further off"),
        (Stingy(above=4), "each row"),
        (Shuffled(), "each row"),
        (Stubborn(), "shots_for"),
        (Undeclared(), "adaptive = True"),
        (Hopeful(), "coin flips"),
        (with_circuit(chances=lambda s, c: OverlapCircuit.chances(s, c / 2)), "emulator"),
        (Unsigned(), "further off"),
        (WrongLaw(), "emulator"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_check_names_what_is_broken_and_nothing_else(algorithm, diagnosis):
    check = qc.check_readout if isinstance(algorithm, qc.Readout) else qc.check_estimator
    with pytest.raises(qc.InputError, match="breaks the contract") as raised:
        check(algorithm)
    assert [words for words in DIAGNOSES if words in str(raised.value)] == [diagnosis]


@pytest.mark.parametrize(
    ("check", "given", "message"),
    [
        (qc.check_estimator, Overlap, "an instance"),
        (qc.check_readout, Overlap(), "an instance of Readout"),
        (qc.check_readout, "tomografy", "tomography"),
        (qc.check_estimator, with_circuit(function=lambda *_: qml.expval(qml.Z(0))), "qml.probs"),
    ],
)
def test_what_cannot_be_checked_is_refused(check, given, message):
    with pytest.raises(qc.InputError, match=message):
        check(given)


def test_the_guides_adaptive_estimator_stops_early():
    with qc.track() as ledger:
        qc.inner_product([[1, 0], [0, 1]], [1, 0], estimator=guide["StopsEarly"](), shots=400)
    assert ledger.shots == 100 + 400
