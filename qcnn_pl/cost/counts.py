"""The circuits, shots and queries that the ledger would count."""

import math

import torch
from torch import Tensor, nn

from qcnn_pl.backends import pricing
from qcnn_pl.backends.shots import LOWEST_SUCCESS_RATE
from qcnn_pl.cost.observation import Observation, observe
from qcnn_pl.ledger import Cost
from qcnn_pl.precision import sigma_draws


def forward_cost(seen: Observation, dense: bool = False) -> Cost:
    """Exact for the first layer. Later ones are priced with no zero patch, an upper bound."""
    convolution, settings = seen.convolution, seen.layer.settings
    pairs, images = seen.maps.numel(), len(seen.maps)
    if seen.is_first and not dense:
        pairs = convolution.live_count
        # With no estimate to make, a map that is zero stays zero, and is not sampled.
        is_estimated = convolution.largest_scales > 0 if settings.estimates else False
        images = int((seen.maps.flatten(1).any(dim=1) | is_estimated).sum())
    cost = pricing.inner_product_cost(settings, convolution.dimension) * pairs
    pixels = seen.maps[0].numel()
    if (draws := settings.draws(pixels)) is not None:
        cost += pricing.sampling_cost(pixels, draws) * images
    return cost


def backward_cost(seen: Observation) -> Cost:
    """An upper bound: a gradient that turns out to be zero runs no circuit."""
    if seen.upstream is None:
        return Cost()
    convolution, settings = seen.convolution, seen.layer.settings
    images, groups, kernels, patches = seen.maps.shape
    dimension, pixels = convolution.dimension, convolution.images[0].numel()

    def readout(size: int, states: int, factors: tuple[int, int, int], sigma: float | None) -> Cost:
        if settings.delta is None:
            draws = 0 if sigma is None else sigma_draws(sigma, size)
            return pricing.sampling_cost(size, draws) * (states if draws else 0)
        if settings.product == "circuit":
            return _product_bound(*factors, settings.delta, sigma) * (images * groups)
        return (
            pricing.tomography_cost(size, pricing.readout_shots(size, settings.delta, sigma))
            * states
        )

    cost = Cost()
    if seen.layer.weight.requires_grad:
        cost += readout(convolution.weight.numel(), 1, (patches, dimension, kernels), None)
    if seen.needs_input_gradient:
        cost += readout(pixels, images, (kernels, patches, dimension), settings.backward_sigma)
    return cost


def forward_bound(model: nn.Module, inputs: Tensor) -> Cost:
    """The most that a forward pass can cost, for any inputs of this shape."""
    with torch.no_grad():
        return sum((forward_cost(seen, dense=True) for seen in observe(model, inputs)), Cost())


def _product_bound(inner: int, rows: int, columns: int, delta: float, sigma: float | None) -> Cost:
    """Both stages at the lowest success rate. A readout takes about N/s shots at rate s."""
    shots = math.ceil(pricing.readout_shots(rows * columns, delta, sigma) / LOWEST_SUCCESS_RATE)
    stages = (
        pricing.product_shot_cost((inner, rows), (inner, columns), signs) for signs in (False, True)
    )
    return sum((stage * shots for stage in stages), Cost(circuits=2))
