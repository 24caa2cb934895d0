"""The paper's classical rival: inner products by ℓ2 sampling from the same trees."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.circuits.vectors import QramTree
from qcnn_pl.core.circuit import Circuit, Rounds, Step
from qcnn_pl.core.draws import new_rng
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.precision import median_copies
from qcnn_pl.estimators.base import Estimator, Precision

_COUNTS_AT_ONCE = 2**20
#: Chance that the mean of one group of samples lands within its bound.
_GROUP_SUCCESS = 7 / 8


class L2Sampling(Estimator):
    """A median of means, which runs no circuit.

    For unit vectors, draw i with probability a_i². Then f_i / a_i has the cosine as its mean, and
    variance at most 1.
    """

    name = "l2_sampling"
    takes_shots = False

    def circuits(self, pairs: Pairs, precision: Precision) -> list[Circuit]:
        return []

    def step(self, pairs: Pairs, precision: Precision) -> Step:
        queries = math.prod(_groups_and_size(precision)) * pairs.live_count
        return replace(super().step(pairs, precision), classical_queries=queries)

    def rounds(
        self, pairs: Pairs, precision: Precision, circuits: Sequence[Circuit]
    ) -> Rounds[Tensor]:
        yield from ()
        (groups, size), rng = _groups_and_size(precision), new_rng()
        cosines = np.zeros(math.prod(pairs.shape))
        rows = max(1, _COUNTS_AT_ONCE // (groups * pairs.dimension))
        for places, *vectors in pairs.blocks(rows, pairs.live):
            patches, kernels = map(np.asarray, vectors)
            trees = QramTree(patches)
            ratios = kernels / np.where(patches == 0, np.inf, patches)
            means = (trees.sample(size, rng, repeats=groups) * ratios).sum(axis=-1) / size
            cosines[places] = (
                np.median(means, axis=0) * trees.norm / np.linalg.norm(kernels, axis=1)
            )
        return torch.from_numpy(cosines.clip(-1, 1)).to(pairs.kernels.device).view(pairs.shape)


def _groups_and_size(precision: Precision) -> tuple[int, int]:
    """Chebyshev's inequality sizes a group, so that its mean is within 2ε of the cosine."""
    epsilon, failure_probability = precision.bound
    size = math.ceil(1 / ((1 - _GROUP_SUCCESS) * (2 * epsilon) ** 2))
    return median_copies(failure_probability, _GROUP_SUCCESS), size
