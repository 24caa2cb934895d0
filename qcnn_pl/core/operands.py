"""Pairs of vectors, of which each backend takes only what it needs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.core.draws import array
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.rows import PickedRows
from qcnn_pl.core.tensors import (
    as_states,
    careful_norms,
    is_finite,
    is_worth_compiling,
    sum_squares,
)

#: A block holds at most this many numbers of patches.
_ENTRIES_AT_ONCE = 2**20
#: The square of a smaller norm is too close to the end of float64's range.
_TINY = 1e-140
#: Some pairs: their places in the flattened result, their patches, and their kernels.
PairBlock = tuple[np.ndarray, PickedRows, PickedRows]


class Pairs(ABC):
    """Every patch against every kernel of its group.

    Results are shaped (images, groups, kernels, patches).

    Attributes:
        kernels: Shaped (groups, kernels, dimension).
        shape: The shape of a result.
    """

    kernels: Tensor
    shape: tuple[int, ...]

    @abstractmethod
    def exact(self) -> Tensor:
        """The true inner products."""

    @abstractmethod
    def patches(self, image: Tensor, group: Tensor, position: Tensor) -> Tensor:
        """A copy of the rows of the patch matrix at these indices."""

    @abstractmethod
    def _squared_patch_norms(self) -> Tensor:
        """Shaped (images, groups, patches), in float64."""

    @property
    def dimension(self) -> int:
        return self.kernels.shape[-1]

    @cached_property
    def patch_norms(self) -> Tensor:
        norms = self._squared_patch_norms().sqrt()
        if self._may_hide_patches:
            for some in (norms < _TINY).nonzero().split(1 + _ENTRIES_AT_ONCE // self.dimension):
                norms[*some.T] = careful_norms(self.patches(*some.T))
        return _finite_norms(norms)

    @property
    def _may_hide_patches(self) -> bool:
        """Whether a patch whose squared norm reads 0 may not be zero, and must be looked at."""
        return self.kernels.dtype == torch.float64

    @cached_property
    def kernel_norms(self) -> Tensor:
        return _finite_norms(careful_norms(self.kernels))

    @cached_property
    def scales(self) -> Tensor:
        """‖A_p‖‖F_q‖, which turns a cosine into an inner product."""
        return self.patch_norms[:, :, None, :] * self.kernel_norms[:, :, None]

    @property
    def largest_scales(self) -> Tensor:
        """The paper's M for each image."""
        return (self.patch_norms.amax(-1) * self.kernel_norms.amax(-1)).amax(-1)

    def cosines(self) -> Tensor:
        """The true cosines, in float64. A pair with a zero vector gets −1."""
        cosines = self.exact().double().div_(self.scales)
        return cosines.nan_to_num_(nan=-1.0).clamp_(-1, 1)

    def products(self, cosines: Tensor) -> Tensor:
        """Inner products from cosines. A pair with a zero vector gives 0, whatever its cosine."""
        if not is_worth_compiling(cosines):
            return torch.where(self.scales > 0, cosines * self.scales, 0).to(self.kernels.dtype)
        from qcnn_pl.compiled import operands, threads

        products = cosines.new_empty(cosines.shape, dtype=self.kernels.dtype)
        arrays = map(array, (cosines.double(), self.patch_norms, self.kernel_norms, products))
        threads.share(operands.times_norms, len(cosines), torch.get_num_threads(), *arrays)
        return products

    def arrays(self, gains: Tensor | float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields of ``PairArrays``, for a fused draw whose cosines are divided by ``gains``."""
        patches, kernels = (
            array(norms.reciprocal().nan_to_num_(posinf=0.0))
            for norms in (self.patch_norms.flatten(0, 1), self.kernel_norms * gains)
        )
        return array(self.exact()).reshape(-1), patches, kernels

    def select(self, chosen: Tensor) -> "Pairs":
        """The pairs where a boolean tensor of their shape is true, shaped (1, 1, 1, n)."""
        return self.at(chosen.flatten().nonzero()[:, 0])

    def at(self, places: Tensor) -> "Pairs":
        """The pairs at these places of the flattened result, which may repeat."""
        return _SelectedPairs(self, places)

    @cached_property
    def live(self) -> Tensor:
        """Whether each pair has no zero vector, and so needs a circuit."""
        return (self.patch_norms > 0)[:, :, None, :] & (self.kernel_norms > 0)[:, :, None]

    @cached_property
    def live_count(self) -> int:
        patches = self.patch_norms.sign().sum(dim=(0, 2)).long()  # Faster than count_nonzero.
        return int((patches * self.kernel_norms.count_nonzero(dim=1)).sum())

    def vectors(self, places: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The patch and the kernel of each of these places in the flattened result."""
        image, group, kernel, position = torch.unravel_index(places, self.shape)
        patches, kernels = self.patches(image, group, position), self.kernels[group, kernel]
        return as_states(patches.double()), as_states(kernels.double())

    def blocks(self, size: int, wanted: Tensor) -> Iterator[PairBlock]:
        """The wanted pairs, at most ``size`` at a time. A block holds each vector once."""
        _, groups, kernels, positions = self.shape
        by_patch = wanted.mT.reshape(-1, kernels).cpu().numpy()
        kernel_table = as_states(self.kernels.flatten(0, 1))
        for numbers in _runs(by_patch.sum(axis=1), size, _ENTRIES_AT_ONCE // self.dimension):
            maps, position = np.divmod(numbers, positions)
            image, group = np.divmod(maps, groups)
            indices = (torch.from_numpy(x).to(wanted.device) for x in (image, group, position))
            patch_table = as_states(self.patches(*indices))
            patch, kernel = by_patch[numbers].nonzero()
            places = (maps * kernels * positions + position)[patch] + kernel * positions
            patch_rows = PickedRows(patch_table, patch)
            kernel_rows = PickedRows.of(kernel_table, (group * kernels)[patch] + kernel)
            for start in range(0, len(places), size):
                part = slice(start, start + size)
                yield places[part], patch_rows[part], kernel_rows[part]

    @cached_property
    def _flat_cosines(self) -> Tensor:
        return self.cosines().flatten()


class SeparatePairs(Pairs):
    """Pairs that share no vector. :meth:`vectors` gives them, and every norm is taken as 0 or 1."""

    _may_hide_patches = False

    def __init__(self, live: Tensor, dimension: int) -> None:
        self._is_live, self.shape = live.reshape(1, 1, 1, -1), (1, 1, 1, live.numel())
        self.kernels = torch.eye(1, dimension, dtype=torch.float64, device=live.device)[None]

    def patches(self, image: Tensor, group: Tensor, position: Tensor) -> Tensor:
        raise InputError("These pairs share no kernel, so only a PairCircuit can run on them.")

    def blocks(self, size: int, wanted: Tensor) -> Iterator[PairBlock]:
        for places in wanted.flatten().nonzero()[:, 0].split(size) if wanted.any() else ():
            patches, kernels = map(PickedRows.all_of, self.vectors(places))
            yield places.cpu().numpy(), patches, kernels

    def _squared_patch_norms(self) -> Tensor:
        return self._is_live[0].double()


class _SelectedPairs(SeparatePairs):
    def __init__(self, pairs: Pairs, places: Tensor) -> None:
        super().__init__(pairs.live.flatten()[places], pairs.dimension)
        self._pairs, self._places = pairs, places

    def exact(self) -> Tensor:
        return self._pairs._flat_cosines[self._places].view(self.shape) * self._is_live

    def vectors(self, places: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self._pairs.vectors(self._places[places])


class MatrixPairs(Pairs):
    """The rows of one matrix against the rows of another, or the same for each of some groups."""

    def __init__(self, patches: Tensor, kernels: Tensor) -> None:
        if patches.ndim == 2:
            patches, kernels = patches[None], kernels[None]
        self._patches, self.kernels = patches, kernels
        self.shape = (1, *kernels.shape[:2], patches.shape[1])

    def exact(self) -> Tensor:
        return (self.kernels @ self._patches.mT)[None]

    def patches(self, image: Tensor, group: Tensor, position: Tensor) -> Tensor:
        return self._patches[group, position]

    def channel_means(self) -> Tensor:
        return self._patches.mean(dim=(1, 2)).double().view(1, -1, 1)

    def weighted_sums(self, weights: Tensor) -> Tensor:
        return weights * self._patches.double().sum(dim=2)

    def _squared_patch_norms(self) -> Tensor:
        return sum_squares(self._patches.flatten(0, 1)[..., None]).view(1, len(self.kernels), -1)


def _runs(counts: np.ndarray, total: int, longest: int) -> Iterator[np.ndarray]:
    """The indices of the counts that are not 0, in runs whose counts add up to about ``total``."""
    indices = np.flatnonzero(counts)
    before = np.concatenate([[0], counts[indices].cumsum()])
    start = 0
    while start < len(indices):
        fitting = int(np.searchsorted(before, before[start] + total, side="right")) - 1
        stop = max(start + 1, min(fitting, start + longest))
        yield indices[start:stop]
        start = stop


def _finite_norms(norms: Tensor) -> Tensor:
    if not is_finite(norms):
        raise InputError("A vector's squared norm overflows float64. Scale the values down.")
    return norms
