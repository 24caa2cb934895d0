"""The quantum convolution layers."""

from dataclasses import fields
from numbers import Integral
from typing import Any, ClassVar, Self, Unpack

import pennylane as qml
import torch
from torch import Tensor, nn

from qcnn_pl import ledger
from qcnn_pl.backends.pricing import sampling_cost
from qcnn_pl.backends.protocol import Backend, Call
from qcnn_pl.backends.registry import DEFAULT_BACKEND, is_device, load_backend
from qcnn_pl.backends.tensors import check_finite, working_dtype
from qcnn_pl.errors import InputError
from qcnn_pl.nn.activation import activate, pool
from qcnn_pl.nn.autograd import QuantumConvolution
from qcnn_pl.nn.geometry import Geometry
from qcnn_pl.nn.torch_layer import QNodeLayer
from qcnn_pl.settings import OPTION_NAMES, LayerOptions, Settings, check_names

#: The arguments of a torch convolution that it keeps as attributes.
CONV_ARGUMENTS = (
    "in_channels",
    "out_channels",
    "kernel_size",
    "stride",
    "padding",
    "dilation",
    "groups",
    "padding_mode",
)
Size = int | tuple[int, ...]


class QuantumConv(QNodeLayer):
    """Algorithm 1 forward and Algorithm 2 backward, in one or two dimensions."""

    classical_type: ClassVar[type[nn.Conv1d] | type[nn.Conv2d]]
    axes: ClassVar[int]
    settings: Settings
    backend: Backend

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
        **options: Unpack[LayerOptions],
    ) -> None:
        super().__init__()
        values = (in_channels, out_channels, kernel_size, stride, padding, dilation, groups)
        arguments = dict(zip(CONV_ARGUMENTS, (*values, padding_mode), strict=True))
        _check_arguments(arguments, self.axes, device, dtype)
        try:
            # torch's own layer settles the shapes and the initial weights.
            conv = self.classical_type(**arguments, bias=bias, device=device, dtype=dtype)  # type: ignore[arg-type]
        except ValueError as error:
            raise InputError(str(error)) from None
        for name in CONV_ARGUMENTS:
            setattr(self, name, getattr(conv, name))
        self.register_parameter("weight", conv.weight)
        self.register_parameter("bias", conv.bias)
        self.settings = Settings()
        options.setdefault("backend", DEFAULT_BACKEND)
        self.configure(**options)

    def configure(self, **options: Unpack[LayerOptions]) -> Self:
        """Change options and keep the weights. Assigning to an option's name does the same."""
        changes: dict[str, Any] = dict(options)
        check_names(changes, (*OPTION_NAMES, "backend"))
        backend = load_backend(changes.pop("backend")) if "backend" in changes else self.backend
        self.settings = self.settings.updated(changes)
        self.__dict__["backend"] = backend
        # An activation with parameters must be trained, moved and saved with the layer.
        self._modules.pop("activation", None)
        if isinstance(self.settings.activation, nn.Module):
            self._modules["activation"] = self.settings.activation
        self._forget_qnode()
        return self

    def reset_parameters(self) -> None:
        """Draw new weights, as torch's convolution does."""
        self.classical_type.reset_parameters(self)

    def forward(self, inputs: Tensor) -> Tensor:
        """Estimate, add the bias, activate, sample and pool. Shots stay on in ``eval()``."""
        images, weight = self._as_images(inputs)
        settings, geometry = self.settings, Geometry.of(self)
        height, width = geometry.output_size(images)
        if settings.pool and min((height, width)[-self.axes :]) < settings.pool_size:
            raise InputError(
                f"pool_size={settings.pool_size} is larger than the {height}×{width} feature map."
            )
        pixels = self.out_channels * height * width
        draws = settings.draws(pixels)
        call = Call(self, self.backend)
        if draws is not None:
            call.upcoming = sampling_cost(pixels, draws) * len(images)

        with torch.autocast(images.device.type, enabled=False):
            maps = self._activate(QuantumConvolution.apply(images, weight, geometry, self, call))
            if draws is not None and len(maps):
                maps = maps * self._sample(maps.detach(), draws, call)
            elif settings.pool is None:
                # The activation may need its result, which an in-place step after the layer alters.
                maps = maps.clone()
            maps = pool(maps, settings, self.axes).to(inputs.dtype)
        batch = inputs.shape[: -self.axes - 1]
        return maps.reshape(*batch, self.out_channels, *maps.shape[-self.axes :])

    def _as_images(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The checked input and the weight, each with four axes, in the dtype of the arithmetic."""
        self._check_input(inputs)
        dtype = working_dtype(self.weight)
        images = inputs if inputs.ndim == self.axes + 2 else inputs[None]
        if self.axes == 1:
            return images[:, :, None].to(dtype), self.weight[:, :, None].to(dtype)
        return images.to(dtype), self.weight.to(dtype)

    def extra_repr(self) -> str:
        changed = [
            f"{field.name}={getattr(self.settings, field.name)!r}"
            for field in fields(Settings)
            if getattr(self.settings, field.name) != field.default
        ]
        shown = {"stride": (1,) * self.axes, "padding": (0,) * self.axes, "groups": 1}
        shown |= {"dilation": (1,) * self.axes, "padding_mode": "zeros"}
        return ", ".join(
            [
                f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}",
                *(f"{k}={getattr(self, k)!r}" for k, v in shown.items() if getattr(self, k) != v),
                *["bias=False"] * (self.bias is None),
                f"backend={self.backend.name!r}",
                *changed,
            ]
        )

    def __getattr__(self, name: str) -> Any:
        if name in OPTION_NAMES:
            return getattr(self.settings, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in OPTION_NAMES or name == "backend":
            self.configure(**{name: value})
        else:
            super().__setattr__(name, value)

    def _activate(self, pixels: Tensor) -> Tensor:
        """f(Ȳ + bias). The activation sees the layer's own number of axes."""
        if self.bias is not None:
            pixels = pixels + self.bias.to(pixels.dtype)[:, None, None]
        if self.axes == 2:
            return activate(pixels, self.settings)
        return activate(pixels[:, :, 0], self.settings)[:, :, None]

    def _sample(self, maps: Tensor, draws: int, call: Call) -> Tensor:
        """1 where a pixel is measured, else 0."""
        check_finite(maps, "The feature map")
        call.upcoming = ledger.Cost()
        seen = self.backend.sample(maps.flatten(1), draws, call, "sampling")
        if self.settings.cap is not None and ledger.is_tracked(self):
            ledger.record_fill(self, float(maps.mean()) / self.settings.cap, len(maps))
        return seen.view_as(maps).to(maps.dtype)

    def _check_input(self, inputs: Tensor) -> None:
        if not isinstance(inputs, Tensor):
            raise InputError(f"input must be a torch tensor; got {type(inputs).__name__}.")
        size = "height, width" if self.axes == 2 else "length"
        if (
            inputs.ndim - self.axes not in (1, 2)
            or inputs.shape[-self.axes - 1] != self.in_channels
        ):
            raise InputError(
                f"input must have shape ([batch,] in_channels={self.in_channels}, {size}); "
                f"got {tuple(inputs.shape)}."
            )
        autocast = torch.is_autocast_enabled(inputs.device.type) and inputs.is_floating_point()
        if inputs.device != self.weight.device or not (
            autocast or inputs.dtype == self.weight.dtype
        ):
            raise InputError(
                f"input is {inputs.dtype} on {inputs.device}, but the weight is "
                f"{self.weight.dtype} on {self.weight.device}. Convert one with .to()."
            )
        for name, tensor in (("input", inputs), ("weight", self.weight), ("bias", self.bias)):
            if tensor is not None:
                check_finite(tensor, name)

    def _make_qnode(self) -> qml.QNode:
        backend: Any = load_backend() if self.backend.emulated else self.backend
        seed = torch.initial_seed() % 2**31
        return backend.inner_product_qnode(self.settings, self.weight[0].numel(), seed)


class QuantumConv2d(QuantumConv):
    """A convolution, its activation and its pooling, computed through sampled circuits.

    It takes every argument of ``torch.nn.Conv2d``, in the same order, and shares its
    ``state_dict``. The options below are keywords. ``None`` turns an effect off; with
    ``epsilon``, ``sigma`` and ``delta`` all off, the layer equals ``Conv2d`` followed by
    ``hardtanh(0, cap)``.

    Keyword Args:
        backend: A profile's name, a PennyLane device's name, the path of a TOML profile, or a
            device object. Default ``"default.qubit"``.
        estimator: ``"hadamard"`` (default), ``"amplitude"``, ``"mle"`` or ``"l2_sampling"``.
        epsilon: A pixel is off by at most 2ε‖patch‖‖kernel‖. Default 0.1.
        failure_probability: How often, entry by entry, that bound may fail. Default 0.05.
        shots: Shots for each Hadamard test, in place of ``epsilon``.
        allocation: ``"uniform"`` (default), or ``"norm"`` to share the same shots by norms.
        cap: C of capReLU. Default 10.
        activation: Another function into [0, C], with its own derivative.
        sigma: Each image's n output pixels are measured ⌈σ·n⌉ times. Default 0.5.
        eta: ⌈1/η²⌉ measurements, in place of ``sigma``.
        pool: ``"max"``, ``"avg"`` or ``None`` (default).
        pool_size: The side, and the stride, of a pooling window. Default 2.
        delta: The ℓ∞ precision of each gradient's tomography. Default 0.1.
        product: ``"classical"`` (default) computes a gradient and samples its readout;
            ``"circuit"`` has a circuit form the product and its norm too.
        sign_rule: ``"paper"`` (default) or ``"symmetric"``.
        mask_cap: Whether pixels at the cap stop the gradient. Default ``True``.
        backward_sigma: Read each image's input gradient, of n entries, from ⌈σ·n⌉ copies of its
            state rather than from as many as ``delta`` asks for.

    >>> layer = qc.QuantumConv2d(1, 4, 3, shots=100, pool="max")
    >>> maps = layer(torch.rand(2, 1, 8, 8))
    >>> maps.sum().backward()
    >>> maps.shape, layer.weight.grad.shape
    (torch.Size([2, 4, 3, 3]), torch.Size([4, 1, 3, 3]))
    """

    classical_type = nn.Conv2d
    axes = 2


class QuantumConv1d(QuantumConv):
    """:class:`QuantumConv2d` for series, with the arguments of ``torch.nn.Conv1d``.

    >>> qc.QuantumConv1d(2, 3, 5, pool="avg")(torch.rand(4, 2, 20)).shape
    torch.Size([4, 3, 8])
    """

    classical_type = nn.Conv1d
    axes = 1


def _check_arguments(arguments: dict[str, Any], axes: int, device: Any, dtype: Any) -> None:
    """Catch what torch would only refuse at the first forward pass, or not by name."""
    if is_device(device) or (isinstance(device, str) and "." in device):
        raise InputError(
            "device= is torch's, such as 'cpu' or 'cuda'. Give a PennyLane device as backend=."
        )
    if dtype is not None and not dtype.is_floating_point:
        raise InputError(f"dtype must be a real floating-point type; got {dtype}.")
    for name, value in arguments.items():
        if name == "padding_mode" or (name == "padding" and isinstance(value, str)):
            continue
        lowest = 0 if name == "padding" else 1
        per_axis = name in ("kernel_size", "stride", "padding", "dilation")
        numbers = value if per_axis and isinstance(value, tuple | list) else [value] * axes
        if len(numbers) != axes or not all(
            isinstance(n, Integral) and int(n) >= lowest for n in numbers
        ):
            each = f", or {axes} of them" if per_axis and axes > 1 else ""
            raise InputError(f"{name} must be a whole number from {lowest}{each}; got {value!r}.")
