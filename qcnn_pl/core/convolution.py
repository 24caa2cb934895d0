"""A layer in the paper's terms: patch matrix A, kernel matrix F, output gradient G."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import product
from typing import Any

import torch
from torch import Tensor

from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.tensors import is_worth_compiling, sum_squares


class Convolution(Pairs):
    """Y = A F, with A left inside the images until some of its rows are asked for.

    Attributes:
        across_images: Whether the channels are the images of a batch, as in a kernel gradient.
        pixels: How many outputs each image has.
    """

    def __init__(
        self, images: Tensor, weight: Tensor, geometry: Geometry, across_images: bool = False
    ) -> None:
        self.images, self.weight, self.geometry = images, weight, geometry
        self.across_images = across_images
        self.output_size = geometry.output_size(images)
        self.padded = geometry.pad(images)
        self.kernels = weight.flatten(1).unflatten(0, (geometry.groups, -1))
        self.shape = (len(images), *self.kernels.shape[:2], math.prod(self.output_size))
        self.pixels = math.prod(self.shape[1:])

    def exact(self) -> Tensor:
        return self.by_group(self.geometry.convolve(self.padded, self.weight).contiguous())

    def patches(self, image: Tensor, group: Tensor, position: Tensor) -> Tensor:
        starts, offsets = self._pixel_numbers
        pixels, starts = self.padded.reshape(-1), starts[image, group, position]
        rows = pixels.new_empty(len(starts), len(offsets))
        if not is_worth_compiling(rows):
            return pixels[starts[:, None] + offsets]
        from qcnn_pl.compiled import operands, threads

        arrays = [part.detach().contiguous().numpy() for part in (pixels, starts, offsets, rows)]
        threads.share(operands.gather, len(rows), torch.get_num_threads(), *arrays)
        return rows

    def channel_means(self) -> Tensor:
        """Shaped (images, groups, channels), in float64."""
        pixels = self._by_channel(self.images).reshape(*self.shape[:2], self.weight.shape[1], -1)
        return pixels.mean(dim=3).double()

    def weighted_sums(self, weights: Tensor) -> Tensor:
        """The sum of each patch, with its channels weighted as these (images, groups, channels)."""
        maps = torch.einsum("igc,igc...->ig...", weights, self._by_channel(self.padded).double())
        return self._patch_sums(maps)

    def _squared_patch_norms(self) -> Tensor:
        images, groups, _, _ = self.shape
        size = self.padded.shape[2:]
        channels = self.padded.reshape(images * groups, self.weight.shape[1], math.prod(size))
        return self._patch_sums(sum_squares(channels).view(images, groups, *size))

    def patch_matrix(self, image: int, group: int) -> Tensor:
        """A for one image and group, shaped (patches, dimension)."""
        return self.geometry.windows(self.padded)[image, group].reshape(-1, self.dimension)

    def images_and_groups(self) -> Iterator[tuple[int, int]]:
        return product(range(len(self.images)), range(self.geometry.groups))

    def by_group(self, maps: Tensor) -> Tensor:
        """Reshape feature maps to (images, groups, kernels, patches)."""
        return maps.reshape(self.shape)

    def as_maps(self, products: Tensor) -> Tensor:
        """The inverse of :meth:`by_group`."""
        return products.reshape(len(self.images), len(self.weight), *self.output_size)

    @cached_property
    def _pixel_numbers(self) -> tuple[Tensor, Tensor]:
        """In the flattened padded images: where each patch starts, and how far its entries lie."""
        numbers = torch.arange(self.padded.numel(), device=self.padded.device)
        windows, rank = self.geometry.windows(numbers.view(self.padded.shape)), self.geometry.rank
        first_entry: tuple[Any, ...] = (..., *[0] * (1 + rank))
        starts, first_patch = windows[first_entry], windows[(0,) * (2 + rank)]
        return starts.reshape(*self.shape[:2], -1).clone(), first_patch.flatten().clone()

    def _by_channel(self, images: Tensor) -> Tensor:
        return images.unflatten(1, (self.geometry.groups, -1))

    def _patch_sums(self, maps: Tensor) -> Tensor:
        images, groups, _, patches = self.shape
        return self.geometry.box_sums(maps).reshape(images, groups, patches)


class Gradient:
    """Vectors to read out of their states, one to a row.

    Attributes:
        subroutine: Its name in the ledger.
        shape: (states, dimension).
    """

    subroutine = "tomography"
    is_for_inputs = False

    def __init__(self, vectors: Tensor) -> None:
        self._vectors, self.shape = vectors, (len(vectors), vectors.shape[1])

    @property
    def vectors(self) -> Tensor:
        return self._vectors


class KernelGradient(Gradient):
    """∂L/∂F = AᵀG, summed over the batch, as one state."""

    subroutine = "kernel_gradient"

    def __init__(self, convolution: Convolution, upstream: Tensor) -> None:
        self._conv, self._upstream = convolution, upstream
        self.shape = (1, convolution.weight.numel())

    @cached_property
    def vectors(self) -> Tensor:
        conv = self._conv
        gradient = conv.geometry.kernel_gradient(conv.padded, conv.weight, self._upstream)
        return gradient.reshape(self.shape)

    def pairs(self) -> Convolution:
        """The columns of A against those of G, each as long as the batch has patches."""
        conv = self._conv
        operands = conv.geometry.across_images(conv.padded, conv.as_maps(self._upstream))
        return Convolution(*operands, across_images=True)

    def from_products(self, products: Tensor) -> Tensor:
        return products.movedim(0, 2).reshape(self.shape)

    def factors(self) -> Iterator[tuple[Tensor, Tensor]]:
        upstream = self._conv.by_group(self._upstream)
        for image, group in self._conv.images_and_groups():
            yield self._conv.patch_matrix(image, group), upstream[image, group].T

    def combine(self, products: Iterable[Tensor]) -> Tensor:
        total = torch.zeros_like(self._conv.kernels)
        for (_, group), term in zip(self._conv.images_and_groups(), products, strict=True):
            total[group] += term.T
        return total.reshape(self.shape)


class InputGradient(Gradient):
    """∂L/∂X = fold(GFᵀ), as one state for each image."""

    subroutine = "input_gradient"
    is_for_inputs = True

    def __init__(self, convolution: Convolution, upstream: Tensor) -> None:
        self._conv, self._upstream = convolution, upstream
        self.shape = (len(convolution.images), math.prod(convolution.images.shape[1:]))

    @cached_property
    def vectors(self) -> Tensor:
        conv = self._conv
        folded = conv.geometry.input_gradient(conv.padded, conv.weight, self._upstream)
        return conv.geometry.unpad(folded, conv.images).reshape(self.shape)

    def pairs(self) -> Convolution:
        """The patches of G against the flipped kernels."""
        conv, geometry = self._conv, self._conv.geometry
        if geometry.padding_mode != "zeros":
            geometry = geometry.without_padding()
        upstream, size = conv.as_maps(self._upstream), self._estimated.shape[2:]
        return Convolution(*geometry.transposed(upstream, conv.weight, size))

    def from_products(self, products: Tensor) -> Tensor:
        pixels = products.reshape(self._estimated.shape)
        if self._conv.geometry.padding_mode != "zeros":
            pixels = self._conv.geometry.unpad(pixels, self._conv.images)
        return pixels.reshape(self.shape)

    @property
    def _estimated(self) -> Tensor:
        """A margin of zeros needs no gradient. Any other hands its own to the pixels it copied."""
        conv = self._conv
        return conv.images if conv.geometry.padding_mode == "zeros" else conv.padded

    def factors(self) -> Iterator[tuple[Tensor, Tensor]]:
        upstream = self._conv.by_group(self._upstream)
        for image, group in self._conv.images_and_groups():
            yield upstream[image, group], self._conv.kernels[group]

    def combine(self, products: Iterable[Tensor]) -> Tensor:
        conv, remaining = self._conv, iter(products)
        folded = []
        for image in conv.padded.split(1):
            patches = torch.stack([next(remaining) for _ in range(conv.geometry.groups)])
            folded.append(conv.geometry.fold(patches, image))
        return conv.geometry.unpad(torch.cat(folded), conv.images).reshape(self.shape)


#: A gradient that circuits can form, in two ways. Its entries are the inner products of ``pairs``,
#: which ``from_products`` puts in order. It is also a sum of matrix products LᵀR, with one (L, R)
#: of ``factors`` for each image and group, which ``combine`` adds up.
ProductGradient = KernelGradient | InputGradient
