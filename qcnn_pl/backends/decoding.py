"""The classical half of each subroutine: from counts to estimates."""

import math

import torch
from torch import Tensor

from qcnn_pl.precision import MleSchedule
from qcnn_pl.settings import SignRule

_LIKELIHOODS_AT_ONCE = 2**20
#: Grid points in one period of the deepest circuit's fringes, at each of two refinements.
_POINTS_PER_FRINGE = 64


def most_likely_cosines(zeros: Tensor, schedule: MleSchedule) -> Tensor:
    """The cosine that best explains how often each power's circuit read 0.

    ``zeros`` is shaped (entries, powers). The search is over θ, where P = sin²θ: first on a grid
    fine enough to tell the fringes apart, then around the best point.
    """
    frequencies = 2 * zeros.new_tensor(schedule.powers) + 1
    steps = _POINTS_PER_FRINGE * int(frequencies[-1]) // 2
    grid = torch.linspace(0, math.pi / 2, steps + 1, dtype=zeros.dtype, device=zeros.device)
    offsets = torch.linspace(-1, 1, 9, dtype=zeros.dtype, device=zeros.device) * grid[1]

    def log_chances(angles: Tensor) -> Tensor:
        phases = angles[..., None] * frequencies
        return torch.cat([phases.sin(), phases.cos()], dim=-1).square().clamp(min=1e-300).log()

    table = log_chances(grid).T
    best = []
    for some in zeros.split(max(1, _LIKELIHOODS_AT_ONCE // len(grid))):
        outcomes = torch.cat([some, schedule.shots - some], dim=1)
        nearby = (grid[(outcomes @ table).argmax(dim=1), None] + offsets).clamp(0, math.pi / 2)
        likelihoods = (log_chances(nearby) @ outcomes[:, :, None])[..., 0]
        best.append(nearby.gather(1, likelihoods.argmax(dim=1, keepdim=True))[:, 0])
    return -torch.cos(2 * torch.cat(best))


def positive_signs(
    plus: Tensor, minus: Tensor, expected: Tensor, rule: SignRule, generator: torch.Generator
) -> Tensor:
    """Which entries the sign stage of Algorithm 3 declares positive.

    ``plus`` and ``minus`` count the outcomes (0, i) and (1, i), and ``expected`` is N·p_i.
    """
    if rule == "paper":
        return plus > 0.4 * expected
    coins = torch.rand(plus.shape, generator=generator, device=plus.device) < 0.5
    return torch.where(plus == minus, coins, plus > minus)
