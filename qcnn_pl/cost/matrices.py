"""The parameters of quantum linear algebra that enter the paper's backward running time."""

import torch
from torch import Tensor

_EXPONENTS = [step / 10 for step in range(11)]


def mu(matrix: Tensor) -> float | None:
    """μ(M) = min(‖M‖_F, √(s_2p(M) · s_2(1−p)(Mᵀ))) / ‖M‖, over p = 0, 0.1, … 1.

    s_p(M) is the largest Σ_j |M_ij|^p of any row. A zero matrix has no μ.
    """
    if not matrix.any():
        return None
    matrix = matrix.double() / matrix.abs().max()
    magnitudes, present = matrix.abs(), matrix != 0

    def largest_sum(power: float, axis: int) -> float:
        return float((magnitudes**power * present).sum(dim=axis).max())

    mixed = min(largest_sum(2 * p, 1) * largest_sum(2 - 2 * p, 0) for p in _EXPONENTS) ** 0.5
    return min(float(matrix.norm()), mixed) / float(torch.linalg.matrix_norm(matrix, ord=2))


def kappa(matrix: Tensor, threshold: float) -> float | None:
    """The condition number over the singular values above ``threshold`` times the largest.

    Gradients are often singular, so the paper drops the small values. A zero matrix has no κ.
    """
    if not matrix.any():
        return None
    values = torch.linalg.svdvals(matrix.double())
    return float(values[0] / values[values > threshold * values[0]].min())
