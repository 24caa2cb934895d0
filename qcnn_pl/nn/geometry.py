"""Where a convolution's patches lie. A one-dimensional convolution is one of height 1."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from qcnn_pl.errors import InputError


@dataclass(frozen=True)
class Geometry:
    """The arguments of a convolution, for batched two-dimensional images."""

    kernel_size: tuple[int, int]
    stride: tuple[int, int]
    dilation: tuple[int, int]
    #: Left, right, top, bottom.
    margins: tuple[int, int, int, int]
    padding_mode: str
    groups: int

    @classmethod
    def of(cls, conv: Any) -> "Geometry":
        """The geometry of a layer that has the attributes of ``Conv1d`` or ``Conv2d``."""
        kernel_size, stride, dilation = (
            (values[0] if len(values) == 2 else 1, values[-1])
            for values in (conv.kernel_size, conv.stride, conv.dilation)
        )
        if conv.padding == "same":
            totals = [step * (size - 1) for step, size in zip(dilation, kernel_size, strict=True)]
        else:
            totals = [0, 0] if conv.padding == "valid" else [2 * p for p in (0, *conv.padding)[-2:]]
        height, width = totals
        margins = (width // 2, width - width // 2, height // 2, height - height // 2)
        return cls(kernel_size, stride, dilation, margins, conv.padding_mode, conv.groups)

    @property
    def reach(self) -> tuple[int, int]:
        """The height and width that one patch spans."""
        (height, width), (down, across) = self.kernel_size, self.dilation
        return down * (height - 1) + 1, across * (width - 1) + 1

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords of torch's convolutions, for images that are padded already."""
        return {"stride": self.stride, "dilation": self.dilation, "groups": self.groups}

    def output_size(self, images: Tensor) -> tuple[int, int]:
        left, right, top, bottom = self.margins
        height, width = images.shape[2] + top + bottom, images.shape[3] + left + right
        if height < self.reach[0] or width < self.reach[1] or 0 in images.shape[2:]:
            raise InputError(
                f"input is {height}×{width} after padding, smaller than the "
                f"{self.reach[0]}×{self.reach[1]} that the kernel spans. Add padding."
            )
        return (
            (height - self.reach[0]) // self.stride[0] + 1,
            (width - self.reach[1]) // self.stride[1] + 1,
        )

    def pad(self, images: Tensor) -> Tensor:
        if not any(self.margins):
            return images
        mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
        return functional.pad(images, self.margins, mode)

    def unpad(self, gradient: Tensor, images: Tensor) -> Tensor:
        """The adjoint of :meth:`pad`: a margin's gradient goes to the pixel that it copied."""
        if not any(self.margins):
            return gradient
        with torch.enable_grad():
            leaf = images.detach().requires_grad_()
            return torch.autograd.grad(self.pad(leaf), leaf, gradient)[0]

    def windows(self, padded: Tensor) -> Tensor:
        """A view of the patches: (images, groups, rows, columns, channels, height, width)."""
        spans = padded.unfold(2, self.reach[0], self.stride[0])
        spans = spans.unfold(3, self.reach[1], self.stride[1])
        patches = spans[..., :: self.dilation[0], :: self.dilation[1]]
        return patches.unflatten(1, (self.groups, -1)).movedim(2, 4)

    def box_sums(self, maps: Tensor) -> Tensor:
        """The sum over each patch of each map, as a sum over rows and then over columns."""
        for axis, size, stride, dilation, reach in zip(
            (2, 3), self.kernel_size, self.stride, self.dilation, self.reach, strict=True
        ):
            first, *others = maps.unfold(axis, reach, stride)[..., ::dilation].unbind(dim=-1)
            maps = first.clone() if size == 1 else first + others.pop()
            for shifted in others:
                maps += shifted
        return maps
