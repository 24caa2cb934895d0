"""Lazy operands, from which each backend takes only what it needs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.backends.tensors import is_finite, to_numpy
from qcnn_pl.errors import InputError


class Pairs(ABC):
    """Every patch against every kernel of its group.

    Results are shaped (images, groups, kernels, patches).

    Attributes:
        kernels: Shaped (groups, kernels, dimension).
    """

    kernels: Tensor

    @abstractmethod
    def exact(self) -> Tensor:
        """The true inner products."""

    @abstractmethod
    def patches(self, image: Tensor, group: int, position: Tensor) -> Tensor:
        """The rows of the patch matrix at these indices."""

    @abstractmethod
    def _squared_patch_norms(self) -> Tensor:
        """Shaped (images, groups, patches), in float64."""

    @property
    def dimension(self) -> int:
        return self.kernels.shape[-1]

    @cached_property
    def patch_norms(self) -> Tensor:
        return _checked(self._squared_patch_norms().sqrt())

    @cached_property
    def kernel_norms(self) -> Tensor:
        return _checked(torch.linalg.vector_norm(self.kernels, dim=-1, dtype=torch.float64))

    @cached_property
    def scales(self) -> Tensor:
        """‖A_p‖‖F_q‖, which turns a cosine into an inner product."""
        return self.patch_norms[:, :, None, :] * self.kernel_norms[:, :, None]

    @property
    def largest_scales(self) -> Tensor:
        """The paper's M for each image."""
        return (self.patch_norms.amax(-1) * self.kernel_norms.amax(-1)).amax(-1)

    @property
    def live_count(self) -> int:
        """How many pairs have no zero vector, and so need a circuit."""
        patches = self.patch_norms.sign().sum(dim=(0, 2)).long()  # Faster than count_nonzero.
        return int((patches * self.kernel_norms.count_nonzero(dim=1)).sum())

    def live_blocks(self, size: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The pairs with no zero vector, about ``size`` at a time, as (places, patches, kernels).

        ``places`` index the flattened result, and the two matrices have one row for each. A block
        that holds a single kernel gives it once, to be broadcast.
        """
        _, groups, positions = self.patch_norms.shape
        count = self.kernels.shape[1]
        for group in range(groups):
            live = self.kernel_norms[group].nonzero()[:, 0]
            kernels, live_kernels = to_numpy(self.kernels[group, live]), live.cpu().numpy()
            for chosen in self.patch_norms[:, group].nonzero().split(size):
                patches = to_numpy(self.patches(chosen[:, 0], group, chosen[:, 1]))
                image, position = chosen.cpu().numpy().T
                rows = (image * groups + group) * count + live_kernels[:, None]
                yield from _blocks(rows * positions + position, patches, kernels, size)


def _blocks(
    places: np.ndarray, patches: np.ndarray, kernels: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    if not places.size:
        return
    together = size // len(patches)
    for start in range(0, len(kernels), together):
        some, where = kernels[start : start + together], places[start : start + together].ravel()
        if len(some) == 1:
            yield where, patches, some
        else:
            yield where, np.tile(patches, (len(some), 1)), some.repeat(len(patches), axis=0)


class MatrixPairs(Pairs):
    """The rows of one matrix against the rows of another."""

    def __init__(self, patches: Tensor, kernels: Tensor) -> None:
        self._patches, self.kernels = patches, kernels[None]

    def exact(self) -> Tensor:
        return (self.kernels @ self._patches.T)[None]

    def patches(self, image: Tensor, group: int, position: Tensor) -> Tensor:
        return self._patches[position]

    def _squared_patch_norms(self) -> Tensor:
        return self._patches.double().square().sum(dim=1)[None, None]


class Gradient(ABC):
    """Vectors to read out of their states, one to a row.

    Attributes:
        subroutine: Its name in the ledger.
        sigma: If set, each state of n entries is read from ⌈σ·n⌉ copies.
    """

    subroutine: str
    sigma: float | None = None

    @abstractmethod
    def exact(self) -> Tensor:
        """The true vectors, shaped (states, dimension)."""


class ProductGradient(Gradient):
    """A gradient that is assembled from matrix products LᵀR."""

    @abstractmethod
    def factors(self) -> Iterator[tuple[Tensor, Tensor]]:
        """(L, R) for each image and group."""

    @abstractmethod
    def combine(self, products: Iterable[Tensor]) -> Tensor:
        """What :meth:`exact` gives, from the products of :meth:`factors`."""


class KnownVector(Gradient):
    """One vector that is given outright."""

    subroutine = "tomography"

    def __init__(self, vector: Tensor) -> None:
        self._vector = vector

    def exact(self) -> Tensor:
        return self._vector.reshape(1, -1)


def _checked(norms: Tensor) -> Tensor:
    if not is_finite(norms):
        raise InputError("A vector's squared norm overflows float64. Scale the values down.")
    return norms
