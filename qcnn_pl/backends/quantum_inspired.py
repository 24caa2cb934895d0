"""The paper's classical rival: inner products by ℓ2 sampling from the same trees."""

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.backends.operands import Pairs
from qcnn_pl.circuits.qram import QramTree

_COUNTS_AT_ONCE = 2**20


def l2_cosines(pairs: Pairs, groups: int, size: int, rng: np.random.Generator) -> Tensor:
    """The median of ``groups`` means, each of ``size`` samples.

    For unit vectors, draw i with probability a_i². Then f_i / a_i has the cosine as its mean, and
    variance at most 1.
    """
    cosines = np.zeros(pairs.scales.numel())
    block = max(1, _COUNTS_AT_ONCE // (groups * pairs.dimension))
    for places, patches, kernels in pairs.live_blocks(block):
        trees = QramTree(patches)
        ratios = kernels / np.where(patches == 0, np.inf, patches)
        means = (trees.sample(size, rng, repeats=groups) * ratios).sum(axis=-1) / size
        cosines[places] = np.median(means, axis=0) * trees.norm / np.linalg.norm(kernels, axis=1)
    return torch.from_numpy(cosines.clip(-1, 1)).to(pairs.scales).view_as(pairs.scales)
