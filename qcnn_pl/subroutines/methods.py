"""A layer's settings, resolved into an estimator, a sampler and a gradient method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from qcnn_pl import estimators
from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.core import ledger
from qcnn_pl.core.circuit import Circuit, Step
from qcnn_pl.core.convolution import Gradient, ProductGradient
from qcnn_pl.core.operands import Precision
from qcnn_pl.core.precision import default_epsilon, hadamard_error
from qcnn_pl.core.tensors import check_finite
from qcnn_pl.estimators import Estimator
from qcnn_pl.estimators.centring import CentrablePairs, CentredPairs
from qcnn_pl.readouts.base import Copies, Readout
from qcnn_pl.readouts.interference import Interference
from qcnn_pl.readouts.sampling import ImportanceSampling, SampledGradient
from qcnn_pl.readouts.tomography import ProductReadout, SignRule, Tomography
from qcnn_pl.subroutines.settings import GradientShots, Settings
from qcnn_pl.subroutines.tiles import tiled

#: A gradient's vectors grow with the batch, so they are cut into tiles even if the layer's are not.
_LONGEST_VECTOR = 256


@dataclass(frozen=True)
class Estimation:
    """An estimator with its precision, and with the options that wrap its pairs."""

    estimator: Estimator
    precision: Precision
    centre: bool
    tile: int | None

    def step(self, pairs: CentrablePairs) -> Step:
        """The work whose result is the inner products of these pairs."""
        is_off = self.precision.epsilon is None and self.precision.shots is None
        if is_off or 0 in pairs.shape:
            return Step.exact(pairs.exact)
        loaded = CentredPairs(pairs) if self.centre else pairs
        if self.tile is None:
            step = self.estimator.step(loaded, self.precision)
        else:
            step = tiled(self.estimator, loaded, self.precision, self.tile)
        if isinstance(loaded, CentredPairs):
            return step.then(lambda products: products + loaded.offset_products)
        return step


@dataclass(frozen=True)
class Sampler:
    """Measures each feature map, ``draws(pixels)`` times."""

    draws: Callable[[int], int | None]
    cap: float | None

    def planned(self, images: int, pixels: int) -> list[Circuit]:
        """Its circuits for maps that are not computed yet, to be priced as if none were zero."""
        if not (images and (draws := self.draws(pixels))):
            return []
        circuit = ImportanceSampling(torch.ones(1, 1).expand(images, pixels), draws)
        circuit.live = torch.arange(images)
        return [circuit]

    def seen(self, maps: Tensor, call: Call) -> Tensor | None:
        """1 where a pixel comes up, and 0 elsewhere. It is ``None`` if maps are not sampled."""
        if not len(maps) or not (draws := self.draws(maps[0].numel())):
            return None
        check_finite(maps, "The feature map")
        values = maps.detach().flatten(1)
        seen = call.run(ImportanceSampling(values, draws), "sampling")
        if self.cap is not None:
            ledger.record_fill(call.spender, values.mean(dim=1) / self.cap)
        return seen.view_as(maps).to(maps.dtype)


@dataclass(frozen=True)
class ReadGradients:
    """The paper's method: each gradient is a state, which a readout measures."""

    settings: Settings
    backend: Backend

    def step(self, gradient: Gradient) -> Step:
        """The work whose result is an estimate of ``gradient.vectors``."""
        sigma = self.settings.backward_sigma if gradient.is_for_inputs else None
        if not (self.settings.delta or sigma):
            return Step.exact(lambda: gradient.vectors)
        copies = Copies(self.settings.delta, sigma)
        return self.backend.in_place_of(self._readout(copies)).step(gradient, copies)

    def _readout(self, copies: Copies) -> Readout:
        settings = self.settings
        if isinstance(settings.readout, Readout):
            return settings.readout
        if settings.readout == "interference":
            return Interference()
        # With the few copies that a given σ may mean, the paper's rule turns most signs negative.
        is_given = copies.sigma and "backward_sigma" in settings.given
        sign_rule: SignRule = "symmetric" if is_given else settings.sign_rule
        if settings.product == "circuit":
            return ProductReadout(sign_rule)
        return SampledGradient() if copies.delta is None else Tomography(sign_rule)


@dataclass(frozen=True)
class EstimatedGradients:
    """Each entry of a gradient is an inner product, which the layer's own estimator takes."""

    forward: Estimation
    shots: GradientShots

    def step(self, gradient: Gradient) -> Step:
        """The work whose result is an estimate of ``gradient.vectors``."""
        assert isinstance(gradient, ProductGradient)
        pairs = gradient.pairs()
        step = self.estimation(gradient, pairs.dimension).step(pairs).then(gradient.from_products)
        return replace(step, subroutine=gradient.subroutine)

    def estimation(self, gradient: Gradient, length: int) -> Estimation:
        """How this gradient's inner products, of vectors of this length, are taken."""
        forward = self.forward
        tile = None if forward.estimator.takes_images else forward.tile or _LONGEST_VECTOR
        # The patches of G have no offset to take, and centring would fill in their zeros.
        centre = forward.centre and not gradient.is_for_inputs
        return Estimation(forward.estimator, self._precision(gradient, length), centre, tile)

    def _precision(self, gradient: Gradient, length: int) -> Precision:
        precision = self.forward.precision
        if self.shots is None:
            return precision
        if isinstance(self.shots, str):
            return replace(precision, epsilon=default_epsilon(length), shots=None)
        shots = self.shots if isinstance(self.shots, int) else self.shots[gradient.is_for_inputs]
        if self.forward.estimator.takes_shots:
            return replace(precision, epsilon=None, shots=shots)
        epsilon = hadamard_error(shots, precision.failure_probability)
        return replace(precision, epsilon=min(max(epsilon, 1e-6), 1.0), shots=None)


class Methods(NamedTuple):
    """How a layer estimates, samples and obtains its gradients."""

    estimation: Estimation
    sampler: Sampler
    gradients: ReadGradients | EstimatedGradients

    @classmethod
    def of(cls, settings: Settings, backend: Backend) -> "Methods":
        estimator = backend.in_place_of(estimators.find(settings.estimator))
        estimation = Estimation(estimator, settings.precision, settings.centre, settings.tile)
        sampler = Sampler(settings.draws, settings.cap)
        if settings.estimates_gradients:
            return cls(estimation, sampler, EstimatedGradients(estimation, settings.gradient_shots))
        return cls(estimation, sampler, ReadGradients(settings, backend))
