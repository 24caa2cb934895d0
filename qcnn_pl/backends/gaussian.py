"""The noise model of the paper's section "Numerical Simulations". It stands for no circuit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qcnn_pl.backends.emulation import Emulator
from qcnn_pl.backends.profile import Profile
from qcnn_pl.core.circuit import Algorithm, Circuit, Step
from qcnn_pl.core.convolution import Gradient
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import new_generator
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.operands import Pairs
from qcnn_pl.estimators.base import SUBROUTINE, Estimator, Precision
from qcnn_pl.readouts.base import Copies
from qcnn_pl.readouts.sampling import SampledGradient


class Gaussian(Emulator):
    """Has layers add the paper's noise in place of estimating and reading out.

    It samples feature maps as the emulator does. The ledger shows its work, at no cost.
    """

    runs_circuits = False

    def __init__(self, name: str, profile: Profile) -> None:
        self.name = name
        if profile.is_noisy or profile.mitigation != "none" or profile.loading == "unary":
            raise InputError(
                f"{name}: gaussian has no gates and no counts, so it takes no [noise], "
                "[[response]], mitigation or unary loading. Use emulator."
            )
        if profile.options not in ({}, {"norms": "max"}, {"norms": "pair"}):
            raise InputError(
                f'{name}: the one option of gaussian is norms = "max" or "pair"; '
                f"got {profile.options}."
            )
        self._per_pair = profile.options.get("norms") == "pair"

    def in_place_of(self, algorithm: Algorithm) -> Any:
        if isinstance(algorithm, Estimator):
            return GaussianProducts(self._per_pair)
        return GaussianReadout()

    def price(self, circuit: Circuit) -> Cost:
        return Cost()


class GaussianProducts(Estimator):
    """Adds noise of deviation 2Mε, where M is each pair's own norms or the image's largest."""

    takes_shots = False

    def __init__(self, per_pair: bool) -> None:
        self.per_pair = per_pair

    def circuits(self, pairs: Pairs, precision: Precision) -> list[Circuit]:
        return []

    def step(self, pairs: Pairs, precision: Precision) -> Step:
        if precision.epsilon is None or precision.allocation != "uniform":
            raise InputError(
                "gaussian has no shots to count or to allocate. Give epsilon with "
                "allocation='uniform', or use backend='emulator'."
            )
        scales = pairs.scales if self.per_pair else pairs.largest_scales
        return _with_noise(SUBROUTINE, pairs.exact, 2 * precision.epsilon * scales)


class GaussianReadout(SampledGradient):
    """Adds noise of deviation δ‖g‖ to each entry. With ``backward_sigma`` it samples instead."""

    def step(self, gradient: Gradient, copies: Copies) -> Step:
        if copies.delta is None or copies.sigma:
            return super().step(gradient, copies)
        # The paper's simulation leaves the gradient between layers exact.
        if gradient.is_for_inputs:
            return Step.exact(lambda: gradient.vectors)
        norms = torch.linalg.vector_norm(gradient.vectors, dim=1, dtype=torch.float64)
        return _with_noise(gradient.subroutine, lambda: gradient.vectors, copies.delta * norms)


def _with_noise(subroutine: str, exact: Callable[[], Tensor], deviations: Tensor) -> Step:
    """``deviations`` has some of the leading axes of the exact values."""

    def noisy(values: Tensor) -> Tensor:
        noise = torch.empty_like(values).normal_(generator=new_generator(values.device))
        spread = deviations.reshape(*deviations.shape, *[1] * (values.ndim - deviations.ndim))
        return noise.mul_(spread.to(values.dtype)).add_(values)

    return replace(Step.exact(exact).then(noisy), subroutine=subroutine)
