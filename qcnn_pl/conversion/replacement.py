"""Put a quantum layer in the place of a torch layer and of what follows it, and go back.

A module changes in place, so that whatever refers to it follows: a second name, a plain list or a
``functools.partial``. Its parameters, buffers, hooks and attributes stay.

A normalisation with running statistics maps y to scale·y + shift, channel by channel. The layer
folds those two into its kernels and its bias at each call. No tensor moves or changes, so the
converted model has the original's parameters and ``state_dict``.
"""

import copy
import inspect
import math
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from qcnn_pl.compat import models as stored
from qcnn_pl.conversion.copies import copy_of, quantum_layers
from qcnn_pl.core.errors import InputError
from qcnn_pl.nn import conv
from qcnn_pl.nn.classical import CAPPED_TYPES, Capped, CappedLayer
from qcnn_pl.nn.layer import QuantumLayer
from qcnn_pl.nn.linear import QuantumLinear

_QUANTUM_TYPES = (
    *(QuantumLinear, conv.QuantumConv1d, conv.QuantumConv2d, conv.QuantumConv3d),
    *(conv.QuantumConvTranspose1d, conv.QuantumConvTranspose2d, conv.QuantumConvTranspose3d),
)
#: The attributes in which every module keeps its parameters, hooks and mode.
_BOOKKEEPING = frozenset(vars(nn.Module()))
_STATISTICS = ("weight", "bias", "running_mean", "running_var")
#: The upper bound of each ReLU that a normalisation may have built in.
_RELU_BOUNDS = (math.inf, 6.0)
# Models that were saved whole name these two hooks.
_before_loading, _after_saving = stored.complete_state, stored.keep_state


def quantum_type(layer: nn.Module) -> type[QuantumLayer]:
    """The quantum layer that has the same arguments as this one."""
    return next(kind for kind in _QUANTUM_TYPES if isinstance(layer, kind.classical_type))


def make_quantum(
    model: nn.Module,
    layer: nn.Module,
    norm: nn.Module | None = None,
    activation: nn.Module | None = None,
) -> QuantumLayer:
    """Change a layer of this model in place. It takes over the norm and the activation after it.

    A layer that is or was quantum keeps its settings, and any other gets the defaults.
    """
    if not isinstance(layer, QuantumLayer):
        kept = {"settings": layer.settings} if isinstance(layer, CappedLayer) else {}
        _recast(layer, quantum_type(layer))
        vars(layer).update(kept)
    quantum = cast(QuantumLayer, layer)
    if norm is not None:
        FoldedNorm(norm, quantum).replace(norm)
        quantum.folded = cast(FoldedNorm, norm).scale_and_shift
        stored.accept_first_states(model, norm)
    if activation is not None:
        quantum.configure(activation=Capped(copy.deepcopy(activation)).train(activation.training))
        Absorbed(quantum).replace(activation)
    _avoid_fused_kernels(model)
    return quantum


def make_classical(layer: QuantumLayer, kind: type[nn.Module]) -> None:
    """Change a layer in place into torch's own, or into the subclass that keeps its settings."""
    del layer.backend
    if not issubclass(kind, CappedLayer):
        del layer.settings
    _recast(layer, kind)


def to_classical(model: nn.Module) -> nn.Module:
    """A copy whose quantum layers are torch's own, with the same cap and pooling.

    The ``state_dict`` keeps its keys, and :func:`convert` restores the layers' settings.

    Raises:
        InputError: A quantum layer has a parametrisation.

    >>> layer = qc.to_classical(qc.QuantumConv2d(1, 2, 3, cap=1.0, pool="max"))
    >>> isinstance(layer, torch.nn.Conv2d), layer(torch.rand(1, 6, 6)).shape
    (True, torch.Size([2, 2, 2]))
    """
    model = copy_of(model)
    for name, layer in quantum_layers(model).items():
        if parametrize.is_parametrized(layer):
            raise InputError(
                f"The weight of {name or 'the layer'} is computed by a parametrisation. "
                "Remove that first."
            )
        make_classical(layer, CAPPED_TYPES[layer.classical_type])
    vars(model).pop("conversion_report", None)
    return model


def _avoid_fused_kernels(model: nn.Module) -> None:
    """Make torch's transformer call its dense layers. In eval mode it would read their weights."""
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder) and quantum_layers(module):
            module.use_nested_tensor = False
        elif isinstance(module, nn.TransformerEncoderLayer) and quantum_layers(module):
            module.activation_relu_or_gelu = 0


def _recast(layer: nn.Module, kind: type[nn.Module]) -> None:
    """Turn a layer into one of another type, with the same arguments."""
    names = inspect.signature(quantum_type(layer).classical_type).parameters.keys()
    arguments = {name: getattr(layer, name) for name in names - {"bias", "device", "dtype"}}
    # On the meta device, the weights that are not needed cost no memory or randomness.
    pattern = kind(**arguments, bias=layer.bias is not None, device="meta")
    layer.__class__ = kind
    vars(layer).update({k: v for k, v in vars(pattern).items() if k not in _BOOKKEEPING})


class Absorbed(nn.Identity):
    """Stands where a module stood whose work a quantum layer has taken over."""

    layer: QuantumLayer

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        # Not a submodule: the layer has its own place in the model.
        vars(self)["layer"] = layer

    def replace(self, module: nn.Module) -> None:
        """Make that very object into this one, so that whatever refers to it follows."""
        module.__dict__ = vars(self.train(module.training))
        module.__class__ = type(self)


class FoldedNorm(Absorbed):
    """What is left of a normalisation: its tensors, and its ReLU if it had one built in."""

    running_mean: Tensor
    running_var: Tensor

    def __init__(self, norm: nn.Module, layer: nn.Module) -> None:
        super().__init__(layer)
        self.eps, self.bound = _eps(norm), built_in_relu(norm, layer)
        self._parameters, self._buffers = norm._parameters, norm._buffers
        self._non_persistent_buffers_set = norm._non_persistent_buffers_set

    def scale_and_shift(self) -> tuple[Tensor, Tensor]:
        return _scale_and_shift(self)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs if self.bound is None else nn.functional.hardtanh(inputs, 0.0, self.bound)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "carries_bias" in state:
            stored.attach_norm(self)


class NoPattern(Exception):
    """Says why the paper's layer cannot stand in for a layer and what follows it."""


def built_in_relu(norm: nn.Module, layer: nn.Module) -> float | None:
    """The bound of the ReLU that a normalisation ends with, or ``None`` if it has none.

    Libraries have their own classes, so this tries the module on numbers, and trusts no name.

    Raises:
        NoPattern: It does something else, and cannot be folded.
    """
    name = type(norm).__name__
    if getattr(norm, "running_mean", None) is None:
        raise NoPattern(f"its {name} keeps no statistics to fold in")
    unfoldable = NoPattern(f"its {name} does more than normalise and apply a ReLU")
    has_other_parts = any(type(m) not in (nn.Identity, nn.ReLU, nn.ReLU6) for m in norm.children())
    if has_other_parts or norm.state_dict().keys() - {*_STATISTICS, "num_batches_tracked"}:
        raise unfoldable
    try:
        outputs, normalised = _probe(norm, axes=cast(Tensor, layer.weight).ndim - 2)
    except Exception:  # This runs the user's module, which may raise anything.
        raise unfoldable from None
    if torch.allclose(outputs, normalised):
        return None
    for bound in _RELU_BOUNDS:
        if torch.allclose(outputs, normalised.clamp(0, bound)):
            return bound
    raise unfoldable


@torch.no_grad()
def _probe(norm: nn.Module, axes: int) -> tuple[Tensor, Tensor]:
    """What a module makes of a wide range of values, and what its statistics alone would."""
    norm = copy.deepcopy(norm).cpu().double().eval()
    scale, shift = _scale_and_shift(norm)
    values = torch.tensor([-1e6, -30, -1, 0.1, 3, 30, 1e6], dtype=torch.float64)
    inputs = values[:, None].repeat(1, len(scale))
    outputs = norm(inputs.clone().view(*inputs.shape, *[1] * axes))
    return outputs.reshape(inputs.shape), inputs * scale + shift


def _scale_and_shift(norm: Any) -> tuple[Tensor, Tensor]:
    scale = (norm.running_var + _eps(norm)).rsqrt()
    if getattr(norm, "weight", None) is not None:
        scale = scale * norm.weight
    shift = -norm.running_mean * scale
    return scale, shift if getattr(norm, "bias", None) is None else shift + norm.bias


def _eps(norm: nn.Module) -> float:
    # Some frozen normalisations have torch's default written into their forward pass.
    return getattr(norm, "eps", 1e-5)
