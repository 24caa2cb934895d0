"""The quantum convolutions.

A transposed one is the ordinary convolution of a spread input with flipped kernels.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from qcnn_pl.core.errors import InputError, check_whole
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.options import takes_options
from qcnn_pl.nn.layer import LAYER_OPTIONS, QuantumLayer

Size = int | tuple[int, ...]
_AXIS_NAMES = {1: "length", 2: "height, width", 3: "depth, height, width"}


class QuantumConv(QuantumLayer):
    """A quantum layer with the arguments of torch's convolutions."""

    #: Torch's ``repr`` reads it, and a layer that was stored up to release 0.3 has none.
    output_padding: tuple[int, ...] = ()

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        arguments = self._checked(in_channels, out_channels, groups, kernel_size, stride, dilation)
        if not isinstance(padding, str):
            padding = self._per_axis("padding", padding, lowest=0)
        arguments |= {"padding": padding, "padding_mode": padding_mode}
        super().__init__(options, device, dtype, bias=bias, **arguments)

    def _checked(
        self, inward: int, outward: int, groups: int, kernel: Size, stride: Size, dilation: Size
    ) -> dict[str, object]:
        counts = {"in_channels": inward, "out_channels": outward, "groups": groups}
        for name, count in counts.items():
            check_whole(name, count, lowest=1)
        sizes = {"kernel_size": kernel, "stride": stride, "dilation": dilation}
        return {**counts, **{name: self._per_axis(name, size, 1) for name, size in sizes.items()}}

    def _per_axis(self, name: str, value: Size, lowest: int) -> tuple[int, ...]:
        numbers = tuple(value) if isinstance(value, tuple | list) else (value,)
        if len(numbers) not in (1, self.axes):
            raise InputError(f"{name} must be one number, or {self.axes} of them; got {value!r}.")
        for number in numbers:
            check_whole(name, number, lowest)
        return numbers * self.axes if len(numbers) == 1 else numbers

    def _check_shape(self, inputs: Tensor) -> None:
        has_axes = inputs.ndim - self.axes in (1, 2)
        if not has_axes or inputs.shape[-self.axes - 1] != self.in_channels:
            raise InputError(
                f"input must have shape ([batch,] in_channels={self.in_channels}, "
                f"{_AXIS_NAMES[self.axes]}); got {tuple(inputs.shape)}."
            )


@takes_options(LAYER_OPTIONS)
class QuantumConv2d(QuantumConv, nn.Conv2d):
    """A convolution, its activation and its pooling, computed through sampled circuits.

    For patch A_p and kernel F_q, circuits estimate the cosine c̄ between them, and the pixel is

        f(‖A_p‖ ‖F_q‖ c̄ + bias),  with f(y) = min(max(y, 0), cap).

    The map is then measured ⌈σ·n⌉ times, and pixels that never come up are 0.

    It takes every argument of ``torch.nn.Conv2d``, in the same order, and shares its
    ``state_dict``. ``None`` turns an effect off. With ``epsilon``, ``sigma`` and ``delta`` all
    off, the layer equals ``Conv2d`` followed by ``hardtanh(0, cap)``.

    Keyword Args:
        {options}

    Raises:
        InputError: An argument or an input cannot be used, or a circuit is too wide.
        ShotLimitError: One pass needs more shots than the backend allows.
        ShotBudgetError: A pass would take an open ledger past its budget.

    >>> layer = qc.QuantumConv2d(1, 4, 3, shots=100, pool="max")
    >>> maps = layer(torch.rand(2, 1, 8, 8))
    >>> maps.sum().backward()
    >>> maps.shape, layer.weight.grad.shape
    (torch.Size([2, 4, 3, 3]), torch.Size([4, 1, 3, 3]))
    """

    classical_type = nn.Conv2d
    axes = 2


@takes_options(LAYER_OPTIONS)
class QuantumConv1d(QuantumConv, nn.Conv1d):
    """:class:`QuantumConv2d` for series, with the arguments of ``torch.nn.Conv1d``.

    Keyword Args:
        {options}

    >>> qc.QuantumConv1d(2, 3, 5, pool="avg")(torch.rand(4, 2, 20)).shape
    torch.Size([4, 3, 8])
    """

    classical_type = nn.Conv1d
    axes = 1


@takes_options(LAYER_OPTIONS)
class QuantumConv3d(QuantumConv, nn.Conv3d):
    """:class:`QuantumConv2d` for volumes and video, with the arguments of ``torch.nn.Conv3d``.

    Keyword Args:
        {options}

    >>> qc.QuantumConv3d(1, 2, 2, pool="max")(torch.rand(4, 1, 5, 5, 5)).shape
    torch.Size([4, 2, 2, 2, 2])
    """

    classical_type = nn.Conv3d
    axes = 3


class QuantumConvTranspose(QuantumConv):
    """A quantum layer with the arguments of torch's transposed convolutions."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size = 0,
        output_padding: Size = 0,
        groups: int = 1,
        bias: bool = True,
        dilation: Size = 1,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        arguments = self._checked(in_channels, out_channels, groups, kernel_size, stride, dilation)
        for name, value in (("padding", padding), ("output_padding", output_padding)):
            arguments[name] = self._per_axis(name, value, lowest=0)
        arguments["padding_mode"] = padding_mode
        QuantumLayer.__init__(self, options, device, dtype, bias=bias, **arguments)
        axes = zip(self.output_padding, self.stride, self.dilation, strict=True)
        if any(extra >= max(step, gap) for extra, step, gap in axes):
            raise InputError(
                f"output_padding must be below the stride or the dilation; got {output_padding}."
            )

    def forward(
        self,
        input: Tensor | None = None,
        output_size: Sequence[int] | None = None,
        *,
        inputs: Tensor | None = None,
    ) -> Tensor:
        """``output_size`` chooses among the sizes that a stride leaves open, as in torch."""
        return self._uncompiled(input if inputs is None else inputs, output_size)

    def convolution_weight(self) -> Tensor:
        return Geometry.of(self).flipped(self.weight)

    def geometry_for(self, images: Tensor, output_size: Sequence[int] | None = None) -> Geometry:
        # The size may start with the batch and the channels.
        size = None if output_size is None else output_size[-self.axes :]
        arguments = self.stride, self.padding, self.kernel_size, self.axes, self.dilation
        try:
            output_padding = self._output_padding(images, size, *arguments)
        except ValueError as error:
            raise InputError(f"output_size does not fit: {error}.") from None
        return Geometry.of(self).transposed(output_padding)


@takes_options(LAYER_OPTIONS)
class QuantumConvTranspose2d(QuantumConvTranspose, nn.ConvTranspose2d):
    """:class:`QuantumConv2d` for upsampling, with the arguments of ``torch.nn.ConvTranspose2d``.

    It shares that layer's ``state_dict``. Each output pixel is the inner product of a flipped
    kernel with a patch of the input, whose pixels are spread a stride apart.

    Keyword Args:
        {options}

    >>> layer = qc.QuantumConvTranspose2d(2, 1, 3, stride=2, shots=100)
    >>> layer(torch.rand(4, 2, 3, 3), output_size=(8, 8)).shape
    torch.Size([4, 1, 8, 8])
    """

    classical_type = nn.ConvTranspose2d
    axes = 2


@takes_options(LAYER_OPTIONS)
class QuantumConvTranspose1d(QuantumConvTranspose, nn.ConvTranspose1d):
    """:class:`QuantumConvTranspose2d` for series, as ``torch.nn.ConvTranspose1d``."""

    classical_type = nn.ConvTranspose1d
    axes = 1


@takes_options(LAYER_OPTIONS)
class QuantumConvTranspose3d(QuantumConvTranspose, nn.ConvTranspose3d):
    """:class:`QuantumConvTranspose2d` for volumes, as ``torch.nn.ConvTranspose3d``."""

    classical_type = nn.ConvTranspose3d
    axes = 3
