"""What all quantum layers share: their options, and their place in torch and in PennyLane."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, Self

import pennylane as qml
import torch
from torch import Tensor, nn

from qcnn_pl import estimators
from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.registry import BACKEND_OPTION, DEFAULT_BACKEND, is_device, load_backend
from qcnn_pl.circuits.image import image_test
from qcnn_pl.core.circuit import Circuit
from qcnn_pl.core.convolution import Convolution
from qcnn_pl.core.errors import DerivativeError, InputError
from qcnn_pl.core.geometry import Geometry, size_text
from qcnn_pl.core.operands import MatrixPairs
from qcnn_pl.core.options import takes_options
from qcnn_pl.core.tensors import check_finite, working_dtype
from qcnn_pl.nn import algorithm
from qcnn_pl.nn.classical import Folded, activate, with_bias
from qcnn_pl.subroutines.settings import OPTIONS, Options, Settings, check_names, choose

#: What ``qml.draw`` and ``qml.specs`` read from a layer, taking it for its QNode.
_QNODE_ATTRIBUTES = {
    "_get_shots",
    "_shots",
    "compile_pipeline",
    "construct",
    "device",
    "diff_method",
    "execute_kwargs",
    "gradient_kwargs",
    "interface",
}
LAYER_OPTIONS = {"backend": BACKEND_OPTION, **OPTIONS}
_NO_GRAPH = (
    "A quantum layer draws shots, which {} cannot record. Give qc.to_classical(model) to "
    "torch.export instead."
)


class QuantumLayer(qml.qnn.TorchLayer):
    """Runs :mod:`qcnn_pl.nn.algorithm` over any number of spatial axes.

    A subclass derives from its torch counterpart too, so that torch's utilities treat both alike.
    ``TorchLayer`` fixes one QNode, sends attribute writes to it and keeps a second reference to
    each weight. This one behaves as a plain module, and makes its QNode on demand.
    """

    #: The torch layer that has the same arguments and the same ``state_dict``.
    classical_type: ClassVar[Any]
    axes: ClassVar[int]
    books_its_shots = True
    settings: Settings
    backend: Backend
    folded: Folded = None

    def __init__(self, options: Options, device: Any, dtype: Any, **arguments: Any) -> None:
        if is_device(device) or (isinstance(device, str) and "." in device):
            raise InputError(
                "device= is torch's, such as 'cpu' or 'cuda'. Give a PennyLane device as backend=."
            )
        if dtype is not None and not dtype.is_floating_point:
            raise InputError(f"dtype must be a real floating-point type; got {dtype}.")
        try:
            self.classical_type.__init__(self, **arguments, device=device, dtype=dtype)
        except ValueError as error:
            raise InputError(str(error)) from None
        self.settings = choose({})
        self.configure(**{"backend": DEFAULT_BACKEND, **options})

    @takes_options(LAYER_OPTIONS)
    def configure(self, **options: Any) -> Self:
        """Change the options that are given, and keep the others and the weights.

        Assigning to an option's name does the same. ``"auto"`` hands a precision back to the layer.

        Raises:
            InputError: An option is unknown, out of range, or would have no effect. The layer is
                then left as it was.

        >>> qc.QuantumConv2d(1, 4, 3).configure(shots=100, sigma=2.0).shots
        100
        """
        check_names(options, tuple(LAYER_OPTIONS))
        backend = load_backend(options.pop("backend")) if "backend" in options else self.backend
        settings = self.settings.updated(options, self._kernel_shape(), backend.runs_circuits)
        if settings.pool and not self.axes:
            raise InputError("A dense layer has no axes to pool over. Leave pool out.")
        settings.check_effect(options, backend)
        self.settings = settings
        self.__dict__["backend"] = backend
        # An activation with parameters must be trained, moved and saved with the layer.
        self._modules.pop("activation", None)
        if isinstance(settings.activation, nn.Module):
            self._modules["activation"] = settings.activation
        self.__dict__.pop("_qnode", None)
        return self

    def forward(self, input: Tensor | None = None, *, inputs: Tensor | None = None) -> Tensor:
        """Estimate, add the bias, activate, sample and pool. Shots stay on in ``eval()``.

        ``input`` is torch's name for the argument, and ``inputs`` is PennyLane's.
        """
        return self._uncompiled(input if inputs is None else inputs)

    @property
    def qnode(self) -> qml.QNode:
        """The inner-product QNode, ``qnode(inputs, weight)``, for a patch and a kernel.

        The matrix estimator's takes all the kernels, and that of ``mle`` is its deepest. A device
        backend runs this circuit. On an emulation it is only for drawing. With ``tile``, it takes
        vectors of that length. The image estimator's is that of a dense layer. A convolution's
        depends on the size of the image, so draw the layer, or use :func:`circuits.image_test`.

        Raises:
            InputError: The estimator runs no circuit, or the backend has no PennyLane device.
        """
        if "_qnode" not in self.__dict__:
            backend = load_backend() if self.backend.emulated else self.backend
            seed = torch.initial_seed() % 2**31
            self.__dict__["_qnode"] = backend.qnode(self._example_circuit(), seed)
        return self.__dict__["_qnode"]

    @property
    def qnode_weights(self) -> dict[str, Tensor]:
        return {"weight": self.weight}

    def func(self, inputs: Any) -> Any:
        """The circuit of one patch, with the weight bound, for ``qml.draw(layer)``.

        It takes a patch, or the layer's own input, of which it shows the largest patch. The image
        estimator takes the input, and shows its whole first image.
        """
        if estimators.find(self.settings.estimator).takes_images:
            pairs = self._pairs(inputs)
            geometry = pairs.geometry
            return image_test(pairs.padded[0], pairs.weight, geometry.stride, geometry.dilation)
        patch, kernels = torch.as_tensor(inputs), self._first_tiles()
        if patch.numel() not in (self.convolution_weight()[0].numel(), kernels.shape[1]):
            pairs = self._pairs(inputs)
            norms = pairs.patch_norms
            patch = pairs.patches(*torch.unravel_index(norms.argmax()[None], norms.shape))
        takes_all = self._example_circuit().joins_kernels
        tile = patch.flatten()[: self.settings.tile]
        return self.qnode.func(tile, kernels if takes_all else kernels[0])

    def convolution_weight(self) -> Tensor:
        """The weight as an ordinary convolution takes it, with one kernel after another."""
        return self.weight

    def geometry_for(self, images: Tensor, output_size: Sequence[int] | None = None) -> Geometry:
        """Where the patches lie. Only a transposed layer takes ``output_size``."""
        return Geometry.of(self)

    def as_images(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The checked input as one batch, and the weight, in the dtype of the arithmetic."""
        self._check_input(inputs)
        dtype, image_shape = working_dtype(self.weight), inputs.shape[-self.axes - 1 :]
        count = math.prod(inputs.shape[: -self.axes - 1])
        kernels = self.convolution_weight().to(dtype)
        if self.folded is not None:
            kernels = kernels * self.folded()[0].to(dtype).view(-1, *[1] * (kernels.ndim - 1))
        return inputs.reshape(count, *image_shape).to(dtype), kernels

    def bias_in_force(self, dtype: torch.dtype) -> Tensor | None:
        """The bias, with that of a folded normalisation."""
        if self.folded is None:
            return None if self.bias is None else self.bias.to(dtype)
        scale, shift = self.folded()
        return (shift if self.bias is None else shift + scale * self.bias).to(dtype)

    def activate(self, pixels: Tensor) -> Tensor:
        """f(Ȳ + bias)."""
        return activate(with_bias(pixels, self.bias_in_force(pixels.dtype)), self.settings)

    def extra_repr(self) -> str:
        options = {"backend": self.backend.name, **self.settings.notable}
        parts = [f"{name}={value!r}" for name, value in options.items()]
        return ", ".join([self.classical_type.extra_repr(self), *parts])

    def __getattr__(self, name: str) -> Any:
        if name in OPTIONS:
            return getattr(self.settings, name)
        if name in _QNODE_ATTRIBUTES:
            try:
                return getattr(self.qnode, name)
            except InputError as error:
                # Other libraries ask hasattr(module, "device"), and expect no other error.
                raise AttributeError(str(error)) from None
        return nn.Module.__getattr__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in LAYER_OPTIONS:
            self.configure(**{name: value})
        else:
            nn.Module.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_qnode"}

    __repr__ = __str__ = nn.Module.__repr__

    def __prepare_scriptable__(self) -> None:
        raise InputError(_NO_GRAPH.format("torch.jit.script"))

    def _replicate_for_data_parallel(self) -> Self:
        replica = super()._replicate_for_data_parallel()
        # A replica lives for one call, so it spends in the name of the layer that ledgers know.
        replica.__dict__["_replica_of"] = self
        return replica

    def _uncompiled(self, inputs: Any, output_size: Sequence[int] | None = None) -> Tensor:
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            raise InputError(_NO_GRAPH.format("torch.export or torch.jit.trace"))
        if torch._C._are_functorch_transforms_active():
            raise DerivativeError("rule for the transforms of torch.func")
        # A test of is_compiling would not keep torch 2.7 from tracing the calls below.
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(self._forward)(inputs, output_size)
        return self._forward(inputs, output_size)

    def _forward(self, inputs: Tensor, output_size: Sequence[int] | None) -> Tensor:
        images, kernels = self.as_images(inputs)
        settings, geometry = self.settings, self.geometry_for(images, output_size)
        size = geometry.output_size(images)
        if settings.pool and min(size) < settings.pool_size:
            raise InputError(
                f"pool_size={settings.pool_size} is larger than the {size_text(size)} feature map."
            )
        bias = self.bias_in_force(images.dtype)
        call = Call(self.__dict__.get("_replica_of", self), self.backend)
        with call.running(images, kernels):
            maps = algorithm.forward(images, kernels, bias, geometry, settings, call)
        return maps.to(inputs.dtype).reshape(*inputs.shape[: -self.axes - 1], *maps.shape[1:])

    def _kernel_shape(self) -> tuple[int, int]:
        """Not from the weight, since reading it advances a ``spectral_norm``."""
        if not self.axes:
            return self.out_features, self.in_features
        return self.out_channels, self.in_channels // self.groups * math.prod(self.kernel_size)

    def _check_shape(self, inputs: Tensor) -> None:
        raise NotImplementedError

    def _check_input(self, inputs: Tensor) -> None:
        if not isinstance(inputs, Tensor):
            raise InputError(f"input must be a torch tensor; got {type(inputs).__name__}.")
        self._check_shape(inputs)
        if inputs.device.type == "mps":
            raise InputError("Shots are counted in float64, which mps lacks. Use 'cpu' or 'cuda'.")
        autocast = torch.is_autocast_enabled(inputs.device.type) and inputs.is_floating_point()
        dtype_fits = autocast or inputs.dtype == self.weight.dtype
        if inputs.device != self.weight.device or not dtype_fits:
            raise InputError(
                f"input is {inputs.dtype} on {inputs.device}, but the weight is "
                f"{self.weight.dtype} on {self.weight.device}. Convert one with .to()."
            )
        for name, tensor in (("input", inputs), ("weight", self.weight), ("bias", self.bias)):
            if tensor is not None:
                check_finite(tensor, name)

    def _pairs(self, inputs: Any) -> Convolution:
        images, weight = self.as_images(torch.as_tensor(inputs).to(self.weight))
        return Convolution(images.detach(), weight.detach(), self.geometry_for(images))

    def _first_tiles(self) -> Tensor:
        """As much of the kernels as one circuit can hold."""
        return self.convolution_weight().flatten(1)[: self.settings.tile, : self.settings.tile]

    def _example_circuit(self) -> Circuit:
        settings = self.settings if self.settings.estimates else choose({}, self.settings.shape)
        estimator, kernels = estimators.find(settings.estimator), self._first_tiles().detach()
        kernels = torch.where(kernels.any(dim=1, keepdim=True), kernels, 1).double()
        pairs = MatrixPairs(torch.ones_like(kernels[:1]), kernels)
        circuits = estimator.circuits(pairs, replace(settings.precision, allocation="uniform"))
        if not circuits:
            raise InputError(
                f"estimator={estimator.name!r} runs no circuit, so this layer has no QNode. "
                "Use another, such as 'hadamard'."
            )
        return circuits[-1]


@qml.transforms.core.Transform.generic_register
def _refuse_transform(layer: QuantumLayer, transform: Any, *args: Any, **keys: Any) -> NoReturn:
    """PennyLane would take the layer for a quantum function, and change none of its circuits."""
    raise InputError(
        "A transform cannot reach the circuits inside a quantum layer. Apply it to a device, and "
        "give that to the layer, as in backend=qml.add_noise(device, noise_model)."
    )
