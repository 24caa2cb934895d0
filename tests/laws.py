"""Closed-form laws, written from the paper's equations and not from the package."""

import numpy as np
from scipy import stats


def cosine(a, b):
    return np.dot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)


def phase_law(cos, bits):
    """Pr(y) of amplitude estimation: two Fejér kernels, at ±θ/π."""
    size, theta = 2**bits, np.arcsin(np.sqrt(np.clip((1 + cos) / 2, 0, 1)))
    y = np.arange(size)

    def kernel(x):
        return abs(np.exp(2j * np.pi * np.outer(x, y)).mean(axis=1)) ** 2

    return (kernel(y / size - theta / np.pi) + kernel(y / size + theta / np.pi)) / 2


def median_law(cos, bits, copies):
    """The law of the median of min(y, T − y)."""
    y = np.arange(2**bits)
    below = np.bincount(np.minimum(y, 2**bits - y), phase_law(cos, bits)).cumsum().clip(0, 1)
    return np.diff(stats.binom.sf(copies // 2, copies, below), prepend=0)


def coherent_law(patches, kernels, bias, cap, bits, copies, value_bits):
    """Pr(flag = 1, p, q, v) before amplification."""
    top = 2**value_bits - 1
    law = np.zeros((len(patches), len(kernels), top + 1))
    estimates = 2 * np.sin(np.pi * np.arange(2 ** (bits - 1) + 1) / 2**bits) ** 2 - 1
    for p, q in np.ndindex(law.shape[:2]):
        scale = np.linalg.norm(patches[p]) * np.linalg.norm(kernels[q])
        chances = median_law(cosine(patches[p], kernels[q]) if scale else 0, bits, copies)
        levels = np.rint(np.clip(scale * estimates + bias[q], 0, cap) / cap * top).astype(int)
        law[p, q] = np.bincount(levels, chances, top + 1)
    return law * np.arange(top + 1) / top / len(patches) / len(kernels)
