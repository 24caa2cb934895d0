"""What each subroutine costs. Backends charge these prices, and cost estimates quote them."""

import torch
from torch import Tensor

from qcnn_pl import precision
from qcnn_pl.backends.operands import Pairs
from qcnn_pl.circuits.product import product_registers
from qcnn_pl.ledger import Cost
from qcnn_pl.precision import register_size
from qcnn_pl.settings import Settings


def inner_product_cost(settings: Settings, dimension: int) -> Cost:
    """One inner product of two non-zero vectors."""
    wires = 1 + register_size(dimension)
    if not settings.estimates:
        return Cost()
    if settings.estimator == "hadamard":
        return Cost(1, settings.hadamard_shots, settings.hadamard_shots, wires)
    epsilon, failure_probability = settings.accuracy
    if settings.estimator == "amplitude":
        bits, copies = precision.phase_bits(epsilon), precision.median_copies(failure_probability)
        return Cost(1, copies, copies * precision.amplitude_queries(bits), wires + bits)
    if settings.estimator == "mle":
        schedule = precision.mle_schedule(epsilon, failure_probability)
        circuits = len(schedule.powers)
        return Cost(circuits, circuits * schedule.shots, schedule.queries, wires)
    groups, size = precision.l2_samples(epsilon, failure_probability)
    return Cost(queries=groups * size)


def shots_by_norm(pairs: Pairs, mean_shots: int) -> Tensor:
    """Share each image's shots ∝ ‖A_p‖‖F_q‖, which minimises its summed variance.

    Every live pair keeps one shot, and the total is what uniform allocation would spend.
    """
    scales = pairs.scales.flatten(1)
    live = scales > 0
    spare = live.sum(dim=1, keepdim=True).double() * (mean_shots - 1)
    running = scales.cumsum(dim=1)
    # Rounding the running total, not each share, spends the budget exactly.
    marks = (running / running[:, -1:]).nan_to_num().mul(spare).round()
    shares = marks.diff(dim=1, prepend=torch.zeros_like(spare))
    return (shares + live).long().view_as(pairs.scales)


def sampling_cost(pixels: int, draws: int) -> Cost:
    """Measuring one feature map."""
    return Cost(1, draws, draws, register_size(pixels))


def readout_shots(dimension: int, delta: float | None, sigma: float | None) -> int:
    """Copies of a gradient's state for each stage of its tomography."""
    if sigma is not None:
        return precision.sigma_draws(sigma, dimension)
    assert delta is not None
    return precision.tomography_shots(dimension, delta)


def tomography_cost(dimension: int, shots: int) -> Cost:
    """Both stages of Algorithm 3 for one vector."""
    return Cost(2, 2 * shots, 2 * shots, 1 + register_size(dimension))


def product_shot_cost(left: tuple[int, ...], right: tuple[int, ...], signs: bool) -> Cost:
    """One shot of the product circuit, or of its sign stage, for factors of these shapes."""
    return Cost(0, 1, 4 + signs, signs + sum(product_registers(left, right)))
