"""Where a layer's patches lie, in any number of dimensions. A dense layer has none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn
from torch.autograd.functional import vjp
from torch.nn import functional, grad

from qcnn_pl.core.errors import InputError
from qcnn_pl.core.tensors import without_tf32

_CONVOLVE: dict[int, Any] = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
_KERNEL_GRADIENT = {1: grad.conv1d_weight, 2: grad.conv2d_weight, 3: grad.conv3d_weight}
_INPUT_GRADIENT = {1: grad.conv1d_input, 2: grad.conv2d_input, 3: grad.conv3d_input}


@dataclass(frozen=True)
class Geometry:
    """The arguments of a convolution, for inputs shaped (images, channels, *size).

    Attributes:
        margins: The padding before and after each axis. A negative one cuts pixels off.
        spacing: How far apart the input's pixels are put, with zeros between them. It is the
            stride of a transposed convolution.
    """

    kernel_size: tuple[int, ...] = ()
    stride: tuple[int, ...] = ()
    dilation: tuple[int, ...] = ()
    margins: tuple[tuple[int, int], ...] = ()
    spacing: tuple[int, ...] = ()
    padding_mode: str = "zeros"
    groups: int = 1

    @classmethod
    def of(cls, layer: nn.Module) -> "Geometry":
        """The geometry of a convolution or of a dense layer, with a number for every axis."""
        conv: Any = layer
        if not hasattr(conv, "kernel_size"):
            return cls()
        kernel_size, stride, dilation = conv.kernel_size, conv.stride, conv.dilation
        if conv.padding == "same":
            totals = [step * (size - 1) for step, size in zip(dilation, kernel_size, strict=True)]
        elif conv.padding == "valid":
            totals = [0] * len(kernel_size)
        else:
            totals = [2 * margin for margin in conv.padding]
        margins = tuple((total // 2, total - total // 2) for total in totals)
        spacing = (1,) * len(kernel_size)
        return cls(kernel_size, stride, dilation, margins, spacing, conv.padding_mode, conv.groups)

    @property
    def rank(self) -> int:
        return len(self.kernel_size)

    @property
    def reach(self) -> tuple[int, ...]:
        """How far one patch spans along each axis."""
        axes = zip(self.kernel_size, self.dilation, strict=True)
        return tuple(step * (size - 1) + 1 for size, step in axes)

    def without_padding(self) -> "Geometry":
        """The same convolution, for images that have been through :meth:`pad`."""
        return replace(self, margins=((0, 0),) * self.rank, spacing=(1,) * self.rank)

    def output_size(self, images: Tensor) -> tuple[int, ...]:
        sizes, spread = images.shape[2:], self._spread_size(images)
        padded = [size + sum(margin) for size, margin in zip(spread, self.margins, strict=True)]
        room = [size - reach for size, reach in zip(padded, self.reach, strict=True)]
        if 0 in sizes or any(spare < 0 for spare in room):
            raise InputError(
                f"A {size_text(sizes)} input leaves no output: padded, it is smaller than the "
                f"{size_text(self.reach)} that the kernel spans. Add padding, or lower it in a "
                "transposed layer."
            )
        return tuple(spare // stride + 1 for spare, stride in zip(room, self.stride, strict=True))

    def pad(self, images: Tensor) -> Tensor:
        """The images with their spacing and their margins."""
        if any(gap > 1 for gap in self.spacing):
            spread = images.new_zeros(*images.shape[:2], *self._spread_size(images))
            spread[:, :, *(slice(None, None, gap) for gap in self.spacing)] = images
            images = spread
        widths = [width for margin in reversed(self.margins) for width in margin]
        if any(width > 0 for width in widths):
            mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
            images = functional.pad(images, [max(width, 0) for width in widths], mode)
        if any(width < 0 for width in widths):  # In one call, torch would cut before it adds.
            images = functional.pad(images, [min(width, 0) for width in widths])
        return images

    def unpad(self, gradient: Tensor, images: Tensor) -> Tensor:
        """The adjoint of :meth:`pad`: a margin's gradient goes to the pixel that it copied."""
        return vjp(self.pad, images, gradient)[1]

    def windows(self, padded: Tensor) -> Tensor:
        """A view of the patches: (images, groups, *output size, channels, *kernel size)."""
        patches = padded
        for axis in range(self.rank):
            spans = patches.unfold(2 + axis, self.reach[axis], self.stride[axis])
            patches = spans[..., :: self.dilation[axis]]
        return patches.unflatten(1, (self.groups, -1)).movedim(2, 2 + self.rank)

    def fold(self, patches: Tensor, padded: Tensor) -> Tensor:
        """The adjoint of :meth:`windows`: each pixel gets the sum over the patches that hold it."""
        return vjp(self.windows, padded, patches.reshape(self.windows(padded).shape))[1]

    def box_sums(self, maps: Tensor) -> Tensor:
        """The sum over each patch of each map, taken one axis at a time."""
        for axis in range(self.rank):
            spans = maps.unfold(2 + axis, self.reach[axis], self.stride[axis])
            first, *others = spans[..., :: self.dilation[axis]].unbind(dim=-1)
            maps = sum(others, start=first)
        return maps

    def convolve(self, padded: Tensor, weight: Tensor) -> Tensor:
        """AF."""
        with without_tf32(weight.device):
            if not self.rank:
                return padded @ weight.T
            return _CONVOLVE[self.rank](padded, weight, **self._arguments)

    def kernel_gradient(self, padded: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        """AᵀG, summed over the batch."""
        with without_tf32(weight.device):
            if not self.rank:
                return upstream.T @ padded
            return _KERNEL_GRADIENT[self.rank](padded, weight.shape, upstream, **self._arguments)

    def input_gradient(self, padded: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        """GFᵀ, folded onto the padded images."""
        with without_tf32(weight.device):
            if not self.rank:
                return upstream @ weight
            return _INPUT_GRADIENT[self.rank](padded.shape, weight, upstream, **self._arguments)

    def transposed(self, left_over: Sequence[int]) -> "Geometry":
        """The geometry in which the :meth:`flipped` kernels give the adjoint of this convolution.

        ``left_over`` is how many padded pixels lie beyond the last patch, along each axis.
        """
        margins = []
        for reach, (before, after), extra in zip(self.reach, self.margins, left_over, strict=True):
            margins.append((reach - 1 - before, reach - 1 - after + extra))
        swapped = replace(self, stride=self.spacing, spacing=self.stride)
        return replace(swapped, margins=tuple(margins), padding_mode="zeros")

    def flipped(self, weight: Tensor) -> Tensor:
        """The kernels reversed, with the inputs and outputs of each group exchanged."""
        exchanged = weight.unflatten(0, (self.groups, -1)).transpose(1, 2).flatten(0, 1)
        return exchanged.flip(list(range(2, 2 + self.rank))) if self.rank else exchanged

    def _spread_size(self, images: Tensor) -> list[int]:
        axes = zip(images.shape[2:], self.spacing, strict=True)
        return [(size - 1) * gap + 1 for size, gap in axes]

    @property
    def _arguments(self) -> dict[str, Any]:
        return {"stride": self.stride, "dilation": self.dilation, "groups": self.groups}


def size_text(size: Any) -> str:
    return "×".join(map(str, size))
