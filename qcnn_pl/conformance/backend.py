"""Measure a backend on vectors whose answers are known: to check it, or to imitate its noise."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tomli_w
import torch
from scipy import stats
from torch import Tensor

from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.device import DeviceBackend
from qcnn_pl.backends.emulation import quoted, stand_in
from qcnn_pl.backends.mitigation import KnownPairs, Line
from qcnn_pl.backends.profile import PROFILE_FORMAT, Response
from qcnn_pl.backends.registry import load_backend, read_profile
from qcnn_pl.core.cost import Quote
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.tables import Tabular
from qcnn_pl.estimators.hadamard import Hadamard, HadamardTest
from qcnn_pl.readouts.tomography import Magnitudes
from qcnn_pl.subroutines.functions import inner_product

#: At five standard deviations, an unseeded device fails falsely less than once in 10⁵ runs.
_SIGMAS = 5
_SHOTS, _REPEATS, _PAIRS = 1000, 120, 10
#: Its verdict is ``None`` for a measurement, or a check that does not apply.
Test = Callable[[Backend], tuple[bool | None, str]]


class ResponseFit(NamedTuple):
    """A response, and three RMS errors against the device on pairs that it was not fitted to.

    They are those of gain·cos + offset, of the device's shots alone, and of the true cosines.
    """

    response: Response
    error: float
    shot_noise: float
    noiseless_error: float


@dataclass(frozen=True)
class FittedNoise(Tabular):
    """A backend's fitted response at some patch lengths."""

    backend: str
    fits: list[ResponseFit]

    def profile_text(self) -> str:
        """The TOML profile of an emulator that imitates the backend."""
        profile = {"format": PROFILE_FORMAT, "device": "emulator"}
        profile["description"] = f"Emulation: the fitted noise of {self.backend}"
        return tomli_w.dumps(profile | {"response": [dict(fit.response) for fit in self.fits]})

    def table(self) -> list[list[str]]:
        rows = [["length", "gain", "offset", "scatter", "error", "shot noise", "noiseless error"]]
        for response, *errors in self.fits:
            length, *line = dict(response).values()
            rows.append([str(length), *(f"{number:.3f}" for number in (*line, *errors))])
        return rows

    def notes(self) -> list[str]:
        return [
            f"The last three are RMS errors of a cosine against {self.backend}, on pairs that were "
            "not fitted: of the imitation's mean, of shots alone, and of the plain emulator.",
            "Not modelled: noise in sampling and in readouts, other patch lengths, and drift.",
        ]


def imitate(backend: Backend, lengths: list[int], pairs: int, shots: int) -> FittedNoise:
    """Fit the backend's response on ``pairs`` pairs of each length, and test it on as many more."""
    fits, found = [], _on_known_pairs(backend, lengths, 2 * pairs, shots)
    for length, (true, measured) in zip(lengths, found, strict=True):
        line = Line.fitted(true[::2], measured[::2])
        predicted = line.gain * true + line.offset
        shot_variance = float((1 - predicted.clip(-1, 1) ** 2).mean()) / shots
        scatter = max(line.residual**2 - shot_variance, 0.0) ** 0.5
        gain, offset, scatter = (round(float(x), 4) for x in (line.gain, line.offset, scatter))
        response = Response(length=length, gain=gain, offset=offset, scatter=scatter)
        error, noiseless = np.sqrt(((measured - [predicted, true])[:, 1::2] ** 2).mean(axis=1))
        fits.append(ResponseFit(response, float(error), shot_variance**0.5, float(noiseless)))
    return FittedNoise(backend.name, fits)


def check_backend(spec: Any) -> Iterator[tuple[str, bool | None, str]]:
    """Each check's name, verdict and detail. What a profile adds is on only for "noise"."""
    for name, (test, subject) in _tests(spec).items():
        with seeded(0):
            try:
                passed, detail = test(subject)
            except Exception as error:  # A plugin may raise anything; that is the finding.
                passed, detail = False, f"{type(error).__name__}: {error}"
        yield name, passed, detail


def quote_checks(spec: Any) -> Quote:
    """What :func:`check_backend` would submit to a paid device."""
    stand_ins = []
    for test, subject in _tests(spec).values():
        stand_ins.append(stand_in(subject, billed=True, limits=True))
        test(stand_ins[-1])
    return quoted(stand_ins)


def _tests(spec: Any) -> dict[str, tuple[Test, Backend]]:
    """Each test, and the form of the backend that it is run on."""
    backend = plain = load_backend(spec)
    if not backend.runs_circuits:
        return {"circuits": (_skipped("it runs none, so there is nothing to check"), backend)}
    if not isinstance(spec, Backend):
        _, profile, _ = read_profile(spec, {})
        if profile.is_noisy or profile.mitigation != "none" or profile.loading == "unary":
            loading = "gates" if profile.loading == "unary" else profile.loading
            plain = load_backend(spec, noise={}, response=[], mitigation="none", loading=loading)
    has_own_noise = plain.paid or plain.sends_rounds
    is_unseeded = isinstance(plain, DeviceBackend) and plain.runner.seeding == "none"
    tests: dict[str, Test] = {
        "signs": partial(_signs, has_own_noise),
        "bit order": _bit_order,
        "variance": _variance,
        "amplitude estimation": _skipped("it is too deep for noise") if has_own_noise else _phases,
        "fresh noise": _fresh_noise,
        "seeding": _skipped("it cannot be seeded") if is_unseeded or plain.paid else _seeding,
    }
    noise = {"noise": (_noise, backend)} if backend is not plain or has_own_noise else {}
    # Timing runs ever more circuits, and on a paid device would measure only the queue.
    speed = _skipped("it is not timed, to save shots") if plain.paid else _speed
    return {name: (test, plain) for name, test in tests.items()} | noise | {"speed": (speed, plain)}


def _skipped(reason: str) -> Test:
    return lambda _: (None, reason)


def _on_known_pairs(
    backend: Backend, lengths: list[int], pairs: int = _PAIRS, shots: int = _SHOTS
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each length, true cosines that run from −1 to 1, and those that the backend reads."""
    call = Call("check", backend)
    tests = [HadamardTest(KnownPairs(pairs, length, call.rng), shots) for length in lengths]
    call.admit(*([test] for test in tests))
    for test in tests:
        measured = Hadamard().decode([test], [call.run(test, "known_pairs")])
        yield test.pairs.exact().flatten().numpy(), measured.flatten().numpy()


def _coins(backend: Backend, count: int = 6) -> Tensor:
    """Identical circuits in one call. Each estimates a cosine of 0, with variance 1/shots."""
    return inner_product([[1.0, 0.0]] * count, [0.0, 1.0], shots=_SHOTS, backend=backend)


def _signs(has_own_noise: bool, backend: Backend) -> tuple[bool, str]:
    ((true, measured),) = _on_known_pairs(backend, [3])
    error, allowed = float(abs(measured - true).max()), _SIGMAS / _SHOTS**0.5
    if has_own_noise:  # Noise shrinks a cosine, but must leave it rising with the true one.
        line = Line.fitted(true, measured)
        return line.has_signal, f"a cosine c reads {line.gain:.2f}·c {line.offset:+.2f}"
    return error <= allowed, f"largest error of a cosine {error:.3f}, allowed {allowed:.3f}"


def _bit_order(backend: Backend) -> tuple[bool, str]:
    vector = torch.tensor([[0.0, 0.8, 0.0, 0.6, 0.0, 0.0]])
    (counts,) = Call("check", backend).run(Magnitudes(vector, _SHOTS), "tomography")
    commonest = counts.argsort(descending=True)[:2].tolist()
    return commonest == [1, 3], f"the commonest outcomes are {commonest}, for [1, 3]"


def _variance(backend: Backend) -> tuple[bool, str]:
    ratio, tail = float(_coins(backend, _REPEATS).var()) * _SHOTS, stats.norm.sf(_SIGMAS)
    low, high = stats.chi2.ppf([tail, 1 - tail], _REPEATS - 1) / (_REPEATS - 1)
    detail = f"{ratio:.2f} of the expected, allowed {low:.2f} to {high:.2f}"
    return bool(low <= ratio <= high), detail


def _phases(backend: Backend) -> tuple[bool, str]:
    """These cosines lie on the grid of three phase bits, where the outcome is certain."""
    rows = [[0.5**0.5, 0.5**0.5], [-1.0, 0.0]]
    found = inner_product(rows, [1.0, 0.0], estimator="amplitude", epsilon=0.6, backend=backend)
    passed = torch.allclose(found, found.new_tensor([0.5**0.5, -1]))
    return passed, f"read {found[0]:.3f} and {found[1]:.3f} for 0.707 and -1"


def _fresh_noise(backend: Backend) -> tuple[bool, str]:
    differ = not torch.equal(_coins(backend), _coins(backend))
    return differ, "two calls differ" if differ else "two calls gave the same outcomes"


def _seeding(backend: Backend) -> tuple[bool, str]:
    before, first = str(np.random.get_state()), _coins(backend)
    with seeded(0):
        if not torch.equal(first, _coins(backend)):
            return False, "one seed gave two results; set seeding in the profile"
    if str(np.random.get_state()) != before:
        return False, 'NumPy\'s global state changed; set seeding = "numpy" in the profile'
    return True, "one seed gives one result"


def _noise(backend: Backend) -> tuple[None, str]:
    """The backend as its profile has it."""
    try:
        line = Line.fitted(*next(_on_known_pairs(backend, [9])))
    except InputError as refusal:
        return None, f"not measured: {refusal}"
    return None, f"a cosine c of 9 entries reads {line.gain:.2f}·c {line.offset:+.2f}"


def _speed(backend: Backend) -> tuple[None, str]:
    for circuits in (4**power for power in range(1, 8)):
        rows, started = torch.rand(circuits, 16), time.perf_counter()
        inner_product(rows, rows[0], shots=_SHOTS, backend=backend)
        if (seconds := time.perf_counter() - started) > 0.2:
            break
    return None, f"{1000 * seconds / circuits:.3g} ms a circuit, on 5 qubits with {_SHOTS:,} shots"
