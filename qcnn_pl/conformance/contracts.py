"""Check that an estimator or a readout keeps the contract that layers rely on."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
import torch
from scipy import stats
from torch import Tensor

from qcnn_pl import estimators
from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.emulation import stand_in
from qcnn_pl.backends.registry import load_backend
from qcnn_pl.core.circuit import Step
from qcnn_pl.core.convolution import Gradient
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, NoLawError
from qcnn_pl.core.ledger import track
from qcnn_pl.core.operands import MatrixPairs
from qcnn_pl.estimators import Estimator
from qcnn_pl.estimators.base import Precision
from qcnn_pl.readouts.base import Readout
from qcnn_pl.subroutines.methods import Methods
from qcnn_pl.subroutines.settings import choose

#: Five standard deviations.
_FALSE_ALARM = 2 * stats.norm.sf(5)
_EPSILON, _DELTA, _FAILURE_PROBABILITY = 0.11, 0.1, 0.05
_REPEATS, _FEW_SHOTS = 300, 7
_COSINES = (-1.0, -0.6, 0.0, 0.3, 0.9, 1.0)
_VECTORS = ((-1.0, 0.0, 0.0), (0.6, -0.8, 0.0), (0.5, 0.5, -0.5, 0.5))
#: Matrices whose rows are unit vectors or zero: patches and kernels, or the states to read.
Operands = tuple[Tensor, ...]


def check_estimator(estimator: Estimator | str) -> None:
    """Test an estimator on ``default.qubit``, and on the emulator if its circuits give laws.

    The contract has five parts. Every cosine is within 2ε of the truth, except with the failure
    probability. Each pair of a batch gets its own answer, also when vectors are padded or zero.
    The ledger holds the shots that the device took. The stated cost is exact or, if the estimator
    is adaptive, a bound that holds even when the counts are coin flips. The emulator draws what
    the circuits give. The check is seeded, and its tolerances are five standard deviations.

    Args:
        estimator: An instance, or the name of a shipped one.

    Raises:
        InputError: It names every part of the contract that is broken.

    >>> qc.check_estimator("hadamard")
    """
    found = estimators.find(choose({"estimator": estimator}).estimator)

    def step(operands: Operands, is_cheap: bool = False) -> Step:
        precision = Precision(0.5 if is_cheap else _EPSILON, _FAILURE_PROBABILITY, None, "uniform")
        if is_cheap and found.takes_shots:
            precision = replace(precision, epsilon=None, shots=_FEW_SHOTS)
        return found.step(MatrixPairs(*operands), precision).then(lambda products: products[0, 0].T)

    kernel, normal = torch.tensor([[[2, -1, 2]], [[1, -2, -2]]], dtype=torch.float64) / 3
    normals = normal.expand(_REPEATS, -1)
    examples: dict[str, Operands] = {
        f"A cosine of {cosine}": (cosine * kernel + (1 - cosine**2) ** 0.5 * normals, kernel)
        for cosine in _COSINES
    }
    _Contract(step, examples, (40, 4), 2 * _EPSILON).enforce(found.name, found.takes_shots)


def check_readout(readout: Readout | str) -> None:
    """Test a readout as :func:`check_estimator` tests an estimator.

    Only the promise of precision differs. Every entry of a short unit vector must be within
    (1 + √2)·δ of the truth, as with the paper's tomography, at least 95 times in 100.

    Args:
        readout: An instance, or the name of a shipped one.

    Raises:
        InputError: It names every part of the contract that is broken.

    >>> qc.check_readout("interference")
    """
    chosen = choose({"readout": readout})

    def step(operands: Operands, is_cheap: bool = False) -> Step:
        settings = chosen.updated({"delta": 1.0 if is_cheap else _DELTA})
        return Methods(settings, load_backend()).gradient_step(Gradient(*operands))

    examples: dict[str, Operands] = {
        f"The vector {vector}": (torch.tensor([vector] * _REPEATS, dtype=torch.float64),)
        for vector in _VECTORS
    }
    contract = _Contract(step, examples, (40,), (1 + 2**0.5) * _DELTA)
    contract.enforce(readout if isinstance(readout, str) else readout.name)


@dataclass(frozen=True)
class _Contract:
    """An algorithm under test. Each check gives a sentence if it finds a problem.

    Attributes:
        step: Its work, at the precision under test or, with ``is_cheap``, at a very coarse one.
        examples: Single rows, each repeated many times, by their descriptions.
        batch_rows: How many rows each operand has in a batch.
        tolerance: The error that may be passed only with the failure probability.
    """

    step: Callable[..., Step]
    examples: dict[str, Operands]
    batch_rows: tuple[int, ...]
    tolerance: float

    def enforce(self, name: str, takes_shots: bool = False) -> None:
        """Raise an error that names every part of the contract that is broken."""
        with seeded(0):
            # An algorithm that fails on single rows fails on batches too, for the same reason.
            accuracy = self._precision() or self._batches()
            problems = [accuracy, self._ledger(), self._price(), self._law()]
            problems.append(self._shots() if takes_shots else None)
        if any(problems):
            raise InputError(f"{name} breaks the contract. {' '.join(filter(None, problems))}")

    def _batch(self, length: int, most_rows: int | None = None) -> Operands:
        """Unit vectors, but for the first row of each operand, which is zero."""
        operands = [torch.randn(rows, length, dtype=torch.float64) for rows in self.batch_rows]
        for operand in operands:
            operand[0] = 0
        return tuple(torch.nn.functional.normalize(operand[:most_rows]) for operand in operands)

    def _estimates(self, operands: Operands, backend: str = "default.qubit") -> np.ndarray:
        estimates = _perform(self.step(operands), load_backend(backend))
        return estimates.reshape(_truth(operands).shape).numpy()

    def _precision(self) -> str | None:
        for description, operands in self.examples.items():
            found = self._estimates(operands)
            if _are_too_many((abs(found - _truth(operands)) > self.tolerance).any(axis=1)):
                return (
                    f"{description} reads {_summary(found)}, which is too often further off than "
                    f"{self.tolerance:.2f}. Check decode, and the number of shots."
                )
        return None

    def _batches(self) -> str | None:
        for operands in map(self._batch, (1, 5)):
            if _are_too_many(abs(self._estimates(operands) - _truth(operands)) > self.tolerance):
                return (
                    f"It is wrong on a batch of vectors of length {operands[0].shape[1]}. It must "
                    "treat each row on its own, and take enough shots at any length."
                )
        return None

    def _ledger(self) -> str | None:
        """Run on elementary gates, as hardware would, and compare with the device's own record."""
        device = qml.device("default.qubit", seed=0)
        step = self.step(self._batch(3, most_rows=3), is_cheap=True)
        with qml.Tracker(device) as tracker, track() as ledger:
            _perform(step, load_backend(device, loading="gates"))
        if (taken := tracker.totals.get("shots", 0)) != ledger.shots:
            return f"The device took {taken} shots, but the ledger holds {ledger.shots}."
        return None

    def _price(self) -> str | None:
        step = self.step(self._batch(3))
        if step.is_bound:  # Rounds are stopped at their bound, and coin flips push them furthest.
            try:
                with suppress(NoLawError):
                    _perform(step, stand_in(load_backend(), "dead"))
            except InputError as error:
                return f"On a device that returns coin flips, it fails: {error}"
            return None
        stated = sum(circuit.cost.shots for circuit in step.circuits)
        with track() as ledger:
            _perform(step, load_backend())
        if ledger.shots != stated:
            return (
                f"It states {stated:,} shots, but took {ledger.shots:,}. If its circuits are only "
                "a bound, set adaptive = True."
            )
        return None

    def _shots(self) -> str | None:
        step = self.step(self._batch(3, most_rows=5), is_cheap=True)
        if (stated := sum(circuit.cost.shots for circuit in step.circuits)) != 12 * _FEW_SHOTS:
            return (
                f"With shots={_FEW_SHOTS}, twelve pairs take {stated} shots. Use "
                "precision.shots_for(pairs), or set takes_shots = False."
            )
        return None

    def _law(self) -> str | None:
        for description, operands in self.examples.items():
            try:
                emulated = self._estimates(operands, "emulator")
            except NoLawError:
                return None
            real = self._estimates(operands)
            test = stats.ks_2samp(real.round(9), emulated.round(9), method="asymp")
            if np.min(test.pvalue) < _FALSE_ALARM:
                return (
                    f"{description} reads {_summary(real)} through the circuits, but "
                    f"{_summary(emulated)} on the emulator. Check chances against the quantum "
                    "function."
                )
        return None


def _truth(operands: Operands) -> np.ndarray:
    rows, *kernels = operands
    return (rows @ kernels[0].T if kernels else rows).numpy()


def _perform(step: Step, backend: Backend) -> Tensor:
    return Call("check", backend).perform([step])[0]


def _are_too_many(failures: np.ndarray) -> bool:
    chance = stats.binom.sf(failures.sum() - 1, failures.size, _FAILURE_PROBABILITY)
    return bool(chance < _FALSE_ALARM)


def _summary(estimates: np.ndarray) -> str:
    return ", ".join(f"{column.mean():.2f} ± {column.std():.2f}" for column in estimates.T)
