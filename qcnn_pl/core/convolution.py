"""A layer in the paper's terms: patch matrix A, kernel matrix F, output gradient G."""

import math
from collections.abc import Iterator
from dataclasses import replace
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
        pixels = self.by_channel(self.images).reshape(*self.shape[:2], self.weight.shape[1], -1)
        return pixels.mean(dim=3).double()

    def weighted_sums(self, weights: Tensor) -> Tensor:
        """The sum of each patch, with its channels weighted as these (images, groups, channels)."""
        maps = torch.einsum("igc,igc...->ig...", weights, self.by_channel(self.padded).double())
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

    def by_channel(self, images: Tensor) -> Tensor:
        return images.unflatten(1, (self.geometry.groups, -1))

    @property
    def left_over(self) -> list[int]:
        """How many padded pixels lie beyond the last patch, along each axis."""
        axes = zip(self.padded.shape[2:], self.geometry.reach, self.geometry.stride, strict=True)
        return [(size - reach) % stride for size, reach, stride in axes]

    @cached_property
    def _pixel_numbers(self) -> tuple[Tensor, Tensor]:
        """In the flattened padded images: where each patch starts, and how far its entries lie."""
        numbers = torch.arange(self.padded.numel(), device=self.padded.device)
        windows, rank = self.geometry.windows(numbers.view(self.padded.shape)), self.geometry.rank
        first_entry: tuple[Any, ...] = (..., *[0] * (1 + rank))
        starts, first_patch = windows[first_entry], windows[(0,) * (2 + rank)]
        return starts.reshape(*self.shape[:2], -1).clone(), first_patch.flatten().clone()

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
        """The columns of A against those of G, each as long as the batch has patches.

        That is a convolution in which the maps of G are the kernels, and images are channels.
        """
        conv, geometry = self._conv, self._conv.geometry.without_padding()
        swapped = replace(
            geometry,
            kernel_size=conv.output_size,
            stride=geometry.dilation,
            dilation=geometry.stride,
        )
        # A stride that skips the last pixels would leave room for entries beyond the kernel.
        used = (slice(-extra or None) for extra in conv.left_over)
        images = conv.by_channel(conv.padded[:, :, *used]).transpose(0, 2).flatten(1, 2)
        kernels = self._upstream.transpose(0, 1)
        return Convolution(images.contiguous(), kernels.contiguous(), swapped, across_images=True)

    def from_products(self, products: Tensor) -> Tensor:
        return products.movedim(0, 2).reshape(self.shape)

    def factors(self) -> Iterator[tuple[Tensor, Tensor]]:
        upstream = self._conv.by_group(self._upstream)
        for image, group in self._conv.images_and_groups():
            yield self._conv.patch_matrix(image, group), upstream[image, group].T

    def combine(self, products: list[Tensor]) -> Tensor:
        by_image = torch.stack(products).unflatten(0, self._conv.shape[:2])
        return by_image.sum(dim=0).mT.reshape(self.shape)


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
        # A margin of zeros needs no gradient. Any other hands its own to the pixels it copied.
        if geometry.padding_mode != "zeros":
            geometry = geometry.without_padding()
        maps, kernels = self._upstream.contiguous(), geometry.flipped(conv.weight)
        return Convolution(maps, kernels, geometry.transposed(conv.left_over))

    def from_products(self, products: Tensor) -> Tensor:
        conv = self._conv
        if conv.geometry.padding_mode != "zeros":
            products = conv.geometry.unpad(products.reshape(conv.padded.shape), conv.images)
        return products.reshape(self.shape)

    def factors(self) -> Iterator[tuple[Tensor, Tensor]]:
        upstream = self._conv.by_group(self._upstream)
        for image, group in self._conv.images_and_groups():
            yield upstream[image, group], self._conv.kernels[group]

    def combine(self, products: list[Tensor]) -> Tensor:
        conv = self._conv
        folded = conv.geometry.fold(torch.stack(products), conv.padded)
        return conv.geometry.unpad(folded, conv.images).reshape(self.shape)


#: A gradient that circuits can form, in two ways. Its entries are the inner products of ``pairs``,
#: which ``from_products`` puts in order. It is also a sum of matrix products LᵀR, with one (L, R)
#: of ``factors`` for each image and group, which ``combine`` adds up.
ProductGradient = KernelGradient | InputGradient
