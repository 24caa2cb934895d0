"""The steps that a layer's settings ask for: estimation, sampling and the gradients."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qcnn_pl import estimators
from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.core import ledger
from qcnn_pl.core.circuit import Circuit, Step
from qcnn_pl.core.convolution import Gradient, ProductGradient
from qcnn_pl.core.precision import default_epsilon, hadamard_error
from qcnn_pl.core.tensors import check_finite
from qcnn_pl.estimators import Estimator
from qcnn_pl.estimators.base import Precision
from qcnn_pl.estimators.centring import CentrablePairs, CentredPairs
from qcnn_pl.readouts.base import Copies, Readout
from qcnn_pl.readouts.interference import Interference
from qcnn_pl.readouts.sampling import ImportanceSampling, SampledGradient
from qcnn_pl.readouts.tomography import ProductReadout, SignRule, Tomography
from qcnn_pl.subroutines.settings import Settings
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
class Methods:
    """How a layer estimates, samples and obtains its gradients."""

    settings: Settings
    backend: Backend

    @cached_property
    def estimation(self) -> Estimation:
        """How the inner products of the forward pass are taken."""
        settings = self.settings
        estimator = self.backend.in_place_of(estimators.find(settings.estimator))
        return Estimation(estimator, settings.precision, settings.centre, settings.tile)

    def planned_sampling(self, images: int, pixels: int) -> list[Circuit]:
        """The circuits for maps that are not computed yet, to be priced as if none were zero."""
        if not (images and (draws := self.settings.draws(pixels))):
            return []
        circuit = ImportanceSampling(torch.ones(1, 1).expand(images, pixels), draws)
        circuit.live = torch.arange(images)
        return [circuit]

    def sample(self, maps: Tensor, call: Call) -> Tensor | None:
        """1 where a pixel comes up, and 0 elsewhere. It is ``None`` if maps are not sampled."""
        if not len(maps) or not (draws := self.settings.draws(maps[0].numel())):
            return None
        check_finite(maps, "The feature map")
        values = maps.detach().flatten(1)
        seen = call.run(ImportanceSampling(values, draws), "sampling")
        if self.settings.cap is not None:
            ledger.record_fill(call.spender, values.mean(dim=1) / self.settings.cap)
        return seen.view_as(maps).to(maps.dtype)

    def gradient_step(self, gradient: Gradient) -> Step:
        """The work whose result is an estimate of ``gradient.vectors``."""
        if self.settings.estimates_gradients:
            # Each entry is an inner product, which the layer's own estimator takes.
            assert isinstance(gradient, ProductGradient)
            pairs = gradient.pairs()
            step = self.gradient_estimation(gradient, pairs.dimension).step(pairs)
            return replace(step.then(gradient.from_products), subroutine=gradient.subroutine)
        # The paper's method: each gradient is a state, which a readout measures.
        sigma = self.settings.backward_sigma if gradient.is_for_inputs else None
        if not (self.settings.delta or sigma):
            return Step.exact(lambda: gradient.vectors)
        copies = Copies(self.settings.delta, sigma)
        return self.backend.in_place_of(self._readout(copies)).step(gradient, copies)

    def gradient_estimation(self, gradient: Gradient, length: int) -> Estimation:
        """How this gradient's inner products, of vectors of this length, are taken."""
        forward = self.estimation
        tile = None if forward.estimator.takes_images else forward.tile or _LONGEST_VECTOR
        # The patches of G have no offset to take, and centring would fill in their zeros.
        centre = forward.centre and not gradient.is_for_inputs
        return Estimation(forward.estimator, self._precision(gradient, length), centre, tile)

    def _precision(self, gradient: Gradient, length: int) -> Precision:
        precision, given = self.settings.precision, self.settings.gradient_shots
        if given is None:
            return precision
        if isinstance(given, str):
            return replace(precision, epsilon=default_epsilon(length), shots=None)
        shots = given if isinstance(given, int) else given[gradient.is_for_inputs]
        if self.estimation.estimator.takes_shots:
            return replace(precision, epsilon=None, shots=shots)
        epsilon = hadamard_error(shots, precision.failure_probability)
        return replace(precision, epsilon=min(max(epsilon, 1e-6), 1.0), shots=None)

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
