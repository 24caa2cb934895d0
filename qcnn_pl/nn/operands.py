"""A convolution in the paper's terms: patch matrix A, kernel matrix F, output gradient G."""

from collections.abc import Iterable, Iterator
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_input, conv2d_weight

from qcnn_pl.backends.operands import Pairs, ProductGradient
from qcnn_pl.nn.geometry import Geometry


class Convolution(Pairs):
    """Y = A F, with A left inside the images until some of its rows are asked for."""

    def __init__(self, images: Tensor, weight: Tensor, geometry: Geometry) -> None:
        self.images, self.weight, self.geometry = images, weight, geometry
        self.padded = geometry.pad(images)
        self.kernels = weight.flatten(1).unflatten(0, (geometry.groups, -1))

    def exact(self) -> Tensor:
        output = functional.conv2d(self.padded, self.weight, **self.geometry.arguments)
        return self.by_group(output.contiguous())

    def patches(self, image: Tensor, group: int, position: Tensor) -> Tensor:
        windows = self.geometry.windows(self.padded)[:, group]
        columns = windows.shape[2]
        return windows[image, position // columns, position % columns].flatten(1)

    def _squared_patch_norms(self) -> Tensor:
        squares = self.padded.double().square().unflatten(1, (self.geometry.groups, -1)).sum(dim=2)
        return self.geometry.box_sums(squares).flatten(2)

    def patch_matrix(self, image: int, group: int) -> Tensor:
        """A for one image and group, shaped (patches, dimension)."""
        return self.geometry.windows(self.padded)[image, group].reshape(-1, self.dimension)

    def images_and_groups(self) -> Iterator[tuple[int, int]]:
        return product(range(len(self.images)), range(self.geometry.groups))

    def by_group(self, output: Tensor) -> Tensor:
        """Reshape feature maps to (images, groups, kernels, patches)."""
        return output.flatten(2).unflatten(1, (self.geometry.groups, -1))


class KernelGradient(ProductGradient):
    """∂L/∂F = AᵀG, summed over the batch, as one state."""

    subroutine = "kernel_gradient"

    def __init__(self, convolution: Convolution, upstream: Tensor) -> None:
        self._conv, self._upstream = convolution, upstream

    def exact(self) -> Tensor:
        conv = self._conv
        return conv2d_weight(
            conv.padded, conv.weight.shape, self._upstream, **conv.geometry.arguments
        ).reshape(1, -1)

    def factors(self) -> Iterator[tuple[Tensor, Tensor]]:
        upstream = self._conv.by_group(self._upstream)
        for image, group in self._conv.images_and_groups():
            yield self._conv.patch_matrix(image, group), upstream[image, group].T

    def combine(self, products: Iterable[Tensor]) -> Tensor:
        total = torch.zeros_like(self._conv.kernels)
        for (_, group), term in zip(self._conv.images_and_groups(), products, strict=True):
            total[group] += term.T
        return total.reshape(1, -1)


class InputGradient(ProductGradient):
    """∂L/∂X = fold(GFᵀ), as one state for each image."""

    subroutine = "input_gradient"

    def __init__(self, convolution: Convolution, upstream: Tensor, sigma: float | None) -> None:
        self._conv, self._upstream, self.sigma = convolution, upstream, sigma

    def exact(self) -> Tensor:
        conv = self._conv
        folded = conv2d_input(
            conv.padded.shape, conv.weight, self._upstream, **conv.geometry.arguments
        )
        return conv.geometry.unpad(folded, conv.images).flatten(1)

    def factors(self) -> Iterator[tuple[Tensor, Tensor]]:
        upstream = self._conv.by_group(self._upstream)
        for image, group in self._conv.images_and_groups():
            yield upstream[image, group], self._conv.kernels[group]

    def combine(self, products: Iterable[Tensor]) -> Tensor:
        conv, geometry = self._conv, self._conv.geometry
        size = (conv.padded.shape[2], conv.padded.shape[3])
        folded = [
            functional.fold(
                term.T, size, geometry.kernel_size, geometry.dilation, 0, geometry.stride
            )
            for term in products
        ]
        return geometry.unpad(torch.cat(folded).view_as(conv.padded), conv.images).flatten(1)
