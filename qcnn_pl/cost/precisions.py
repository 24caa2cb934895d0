"""Choose the precisions that were left out, from the layers' shapes and the size of a budget.

Shots go to three uses in each layer: its pixels, its input gradient and its kernel gradient. If
a use has n entries in a step, and one shot for each gives a squared error of v times their mean
square, then N shots give v/N. The sum of these errors is least for N ∝ √(v/n). That leaves one
number to find, the *level* at which the whole run costs the budget.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from qcnn_pl import estimators
from qcnn_pl.backends.call import Backend
from qcnn_pl.cost.counts import Observation
from qcnn_pl.subroutines.settings import options_of

#: Options of a layer, by name.
Options = dict[str, Any]
#: The options of each layer, by its path.
Choice = dict[str, Options]
#: Simulators without noise. Anywhere else, the matrix estimator's many gates would cost accuracy.
_NOISELESS = {"emulator", "qcnn.qubit", "default.qubit", "lightning.qubit"}
#: A Hadamard test on so many entries takes three qubits and six two-qubit gates.
_PROCESSOR_TILE = 4
#: What the error of each gradient counts beside that of the pixels. An optimiser averages it away.
_KERNEL_WEIGHT, _INPUT_WEIGHT = 0.1, 0.1
_FEWEST_COPIES, MOST_SHOTS = 0.25, 10**9
_MOST_PRICES = 10


def is_processor(backend: Backend) -> bool:
    return backend.sends_rounds or backend.bills_seconds or backend.paid


class OpenPrecisions:
    """What the user left to the budget in one layer.

    Args:
        calls: The layer's calls in one step.
        may_join: Whether one circuit may measure a patch against all the kernels.
        may_tile: Whether a processor's vectors may be cut into tiles.

    Attributes:
        methods: The options that are chosen whatever the level.
    """

    def __init__(self, calls: Sequence[Observation], may_join: bool, may_tile: bool) -> None:
        self._calls, self.layer = calls, calls[0].layer
        settings, backend = self.layer.settings, self.layer.backend
        given, estimator = settings.given.keys(), estimators.find(settings.estimator)
        # The shots of amplitude estimation hardly depend on ε, so a budget says nothing about it.
        self.has_pixels = estimator.takes_shots and not given & {"epsilon", "shots"}
        if settings.product == "estimator":
            self._has_gradients = self.has_pixels and "gradient_shots" not in given
        else:
            self._has_gradients = "delta" not in given
        self._has_gradients &= bool(calls[0].dearest_gradients())

        methods: Options = {}
        if settings.sigma and not settings.coherent:
            methods["sigma"] = None  # Every pixel is estimated anyway, so sampling saves nothing.
        if self.has_pixels:
            methods["allocation"] = "norm"
            is_noiseless = backend.name in _NOISELESS and not backend.is_transformed
            if may_join and is_noiseless and not is_processor(backend):
                methods["estimator"] = "matrix"
        if self._has_gradients and settings.product == "classical":
            if is_processor(backend) and not given & {"product", *options_of("readout")}:
                methods["product"] = "estimator"
            elif "sign_rule" not in given:
                methods["readout"] = "interference"
        is_open = self.has_pixels or self._has_gradients
        if is_open and may_tile and is_processor(backend):
            methods |= {} if estimator.takes_images else {"tile": _PROCESSOR_TILE}
        self.methods = settings.applicable({k: v for k, v in methods.items() if k not in given})
        self._settings = settings.updated(self.methods)
        self._most = (backend.max_shots_per_call or math.inf) / 5  # A pass has up to four stages.

    def at(self, level: float) -> Options:
        """The layer's options at this level."""
        options, first = dict(self.methods), self._calls[0].convolution
        images, _, kernels, patches = first.shape
        if self.has_pixels:
            pixels = sum(seen.maps.numel() for seen in self._calls)
            noise = self._noise(first.dimension, kernels)
            options["shots"] = _whole(self._for_each(level, noise, pixels))
        if not self._has_gradients:
            return options

        weights, inputs = first.weight.numel(), first.images.numel()
        if self._settings.product == "estimator":
            of_kernels = _KERNEL_WEIGHT * self._noise(images * patches, kernels)
            channels = first.weight.shape[1]
            of_inputs = _INPUT_WEIGHT * self._noise(kernels * first.dimension // channels, channels)
            shots = (
                self._for_each(level, of_kernels, weights),
                self._for_each(level, of_inputs, inputs),
            )
            return options | {"gradient_shots": [_whole(each) for each in shots]}
        copies = weights * max(_FEWEST_COPIES, self._for_each(level, _KERNEL_WEIGHT, weights))
        delta = math.sqrt(36 * math.log(max(weights, 2)) / copies)
        options["delta"] = _rounded(min(max(delta, 1e-6), 1.0))
        if self._calls[0].needs_gradient[0] and "backward_sigma" not in self._settings.given:
            copies = max(_FEWEST_COPIES, self._for_each(level, _INPUT_WEIGHT, inputs))
            options["backward_sigma"] = _rounded(copies)
        return options

    def _noise(self, length: int, kernels: int) -> float:
        """v for products of this length, whose cosines are about 1/√length."""
        estimator = estimators.find(self._settings.estimator)
        if not (estimator.joins_kernels or estimator.takes_images):
            return length
        kernels = min(kernels, self._settings.tile or kernels)
        squared_spectral_norm = min(kernels, (1 + math.sqrt(kernels / length)) ** 2)
        return length * squared_spectral_norm / (2 * kernels)

    def _for_each(self, level: float, noise: float, entries: int) -> float:
        return min(level * math.sqrt(noise / entries), self._most / entries, MOST_SHOTS)


def highest_level(share_at: Callable[[float], float], full_enough: float) -> float:
    """Nearly the highest level whose share of the budget is at most 1. That of level 0 must be.

    A price takes time, but is close to a line in the level, so a few secants find it.
    """
    fits, too_dear, level = [(0.0, share_at(0))], None, 100.0
    for _ in range(_MOST_PRICES):
        if (share := share_at(level)) > 1:
            too_dear = level, share
        else:
            fits.append((level, share))
        if fits[-1][1] >= full_enough:
            break
        (low, at_low), (high, at_high) = (fits[-1], too_dear) if too_dear else fits[-2:]
        if at_high > at_low:
            level = low + (high - low) * ((1 + full_enough) / 2 - at_low) / (at_high - at_low)
        else:
            level = 10 * high
    return fits[-1][0]


def _whole(shots: float) -> int:
    return max(1, round(shots))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
