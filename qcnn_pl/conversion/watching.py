"""Watch a pass of a user's model: its inputs and outputs, its layers' calls and its arithmetic."""

import copy
import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple, Self, TypeGuard

import torch
from torch import Size, Tensor, jit, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from qcnn_pl.conversion.copies import exact_copy
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.nn.layer import QuantumLayer

#: Every module that convolves or is dense, whether or not it can be converted.
LAYER_TYPES = (nn.modules.conv._ConvNd, nn.Linear)
_LAYER_FUNCTION = re.compile(r"conv(_transpose)?[123]d|_?convolution|linear")
_PROBED_INPUTS = 4


def tensors_in(value: object, path: str = "") -> dict[str, Tensor]:
    """Every tensor inside some containers, by a path such as ``.logits`` or ``[0]``."""
    if isinstance(value, Tensor):
        return {path: value}
    if isinstance(value, Mapping):
        parts = {f".{key}": part for key, part in value.items()}
    elif isinstance(value, tuple) and hasattr(value, "_asdict"):
        return tensors_in(value._asdict(), path)
    elif isinstance(value, tuple | list):
        parts = {f"[{index}]": part for index, part in enumerate(value)}
    elif is_dataclass(value):
        parts = {f".{each.name}": getattr(value, each.name) for each in fields(value)}
    else:
        attributes = getattr(value, "__dict__", {})
        parts = {f".{name}": part for name, part in attributes.items() if torch.is_tensor(part)}
    return {p: t for step, part in parts.items() for p, t in tensors_in(part, path + step).items()}


@dataclass(frozen=True)
class Inputs:
    """The arguments of one call of a model."""

    args: tuple[object, ...] = ()
    kwargs: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def of(cls, model: nn.Module, inputs: object) -> "Inputs":
        """A tuple holds the arguments and a dict the keywords, unless ``forward`` takes it whole.

        Keys that ``forward`` does not take, such as labels, are left out.
        """
        if isinstance(inputs, Inputs):
            return inputs
        if not any(tensor.ndim and tensor.numel() for tensor in tensors_in(inputs).values()):
            raise InputError(
                "The inputs must hold at least one image or other input: a tensor, or a tuple or "
                f"a dict of the model's arguments. Got {type(inputs).__name__}."
            )
        signature = _signature(model)
        if isinstance(inputs, Mapping):
            takes_all = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            taken = {k: v for k, v in inputs.items() if takes_all or k in signature.parameters}
            if taken and _takes(signature, **taken):
                return cls(kwargs=taken)
        elif _is_sequence(inputs) and _takes(signature, *inputs):
            return cls(tuple(inputs))
        return cls((inputs,))

    @property
    def tensors(self) -> list[Tensor]:
        return [t for t in tensors_in((self.args, self.kwargs)).values() if t.ndim]

    def run(self, model: nn.Module) -> object:
        """The model's output. It is given copies, which it may change."""
        copied = self._mapped(Tensor.clone)
        try:
            return model(*copied.args, **copied.kwargs)
        except (QcnnError, MemoryError):
            raise
        except Exception as error:  # This runs the user's model, which may raise anything.
            shapes = ", ".join(str(tuple(tensor.shape)) for tensor in self.tensors)
            raise InputError(
                f"The model fails on inputs shaped {shapes}: {error!r}. Give several arguments "
                "as a tuple or as a dict of keywords, and without the labels."
            ) from error

    def outputs(self, model: nn.Module) -> dict[str, Tensor]:
        """Every tensor that the model returns. The caller's random numbers are left alone."""
        with torch.no_grad(), seeded(0):
            return tensors_in(self.run(model))

    def part(self, start: int, stop: int, axis: int | None) -> Self:
        """Some of the inputs, which lie along this axis of the first tensor. ``None`` takes all."""
        if axis is None:
            return self
        size = self.tensors[0].shape[axis]

        def cut(tensor: Tensor) -> Tensor:
            # A mask or a hidden state may have its batch on the other axis, or have none.
            for candidate in (axis, 1 - axis):
                if candidate < tensor.ndim and tensor.shape[candidate] == size:
                    return tensor.narrow(candidate, start, min(stop, size) - start)
            return tensor

        return self._mapped(cut)

    def axis(self, exact: nn.Module) -> int | None:
        """The axis of the independent inputs, found by running one of them alone.

        It is 1 where a sequence comes first, and ``None`` for one graph or one unbatched image.
        """
        for axis, size in enumerate(self.tensors[0].shape[:2]):
            few = min(size, _PROBED_INPUTS)
            try:
                together, alone = (self.part(i, few, axis).outputs(exact) for i in (0, few - 1))
            except InputError:
                continue
            paths = [path for path in alone if path in together and together[path].ndim]
            if not paths or _ends_with(together[paths[0]], alone[paths[0]]):
                return axis
        return None

    def size(self, axis: int | None) -> int:
        return 1 if axis is None else self.tensors[0].shape[axis]

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        return copy.deepcopy(self, {id(tensor): function(tensor) for tensor in self.tensors})


def batches_in(model: nn.Module, data: object) -> Iterator[Inputs]:
    """``data`` is one batch, or an iterable of batches. Labels may follow the inputs of each."""
    signature = _signature(model)
    needed = sum(
        each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
        for each in signature.parameters.values()
    )
    if _is_sequence(data) and data and isinstance(data[0], Tensor):
        # Tensors of one kind are batches, unless they can be tokens and their mask.
        kinds = {(getattr(part, "ndim", None), getattr(part, "dtype", None)) for part in data}
        are_tokens = not data[0].is_floating_point() and _takes(signature, *data)
        if needed > 1 or len(kinds) > 1 or (are_tokens and not _are_slices(data)):
            data = [Inputs(tuple(data)) if _takes(signature, *data) else data]
    elif isinstance(data, Tensor | Mapping) or hasattr(data, "_fields"):
        data = [data]
    for inputs in data if isinstance(data, Iterable) else [data]:
        if _is_sequence(inputs) and inputs:
            inputs = inputs[:needed] if needed > 1 and torch.is_tensor(inputs[0]) else inputs[0]
        yield Inputs.of(model, inputs)


def _is_sequence(value: object) -> TypeGuard[Sequence[object]]:
    """A named tuple is none: it stands for one argument with several parts."""
    return type(value) in (tuple, list)


def _are_slices(parts: Sequence[object]) -> bool:
    """Whether they come from one tensor, as those of ``split`` do."""
    return len({part.untyped_storage().data_ptr() for part in tensors_in(parts).values()}) == 1


def _signature(model: nn.Module) -> inspect.Signature:
    try:
        return inspect.signature(model.forward)
    except ValueError:  # A traced TorchScript module has none.
        return inspect.signature(lambda *inputs: None)


def _takes(signature: inspect.Signature, /, *args: object, **kwargs: object) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def _ends_with(whole: Tensor, last: Tensor) -> bool:
    """Whether an input's own output is the end of the batch's, along one of the first two axes."""
    for axis in range(min(2, whole.ndim)):
        length, rest = divmod(last.numel() * whole.shape[axis], max(1, whole.numel()))
        if not rest and 0 < length <= whole.shape[axis]:
            end = whole.narrow(axis, -length, length).double().flatten().nan_to_num(0, 0, 0)
            difference = end - last.double().flatten().nan_to_num(0, 0, 0)
            rounding = torch.finfo(whole.dtype).eps ** 0.4 if whole.is_floating_point() else 0
            if difference.norm() <= rounding * end.norm():
                return True
    return False


class LayerCall(NamedTuple):
    """One call of a layer. Nothing that the model later does in place reaches its tensors."""

    name: str
    layer: QuantumLayer
    inputs: Tensor
    output: Tensor
    #: The other arguments: the ``output_size`` that a transposed convolution may be given.
    keywords: Mapping[str, Any]


@contextmanager
def watching(
    layers: Mapping[str, QuantumLayer], on_call: Callable[[LayerCall], object]
) -> Iterator[None]:
    """Inside the block, pass each call of these layers to ``on_call``, as it ends."""

    def hook(name: str, _: nn.Module, args: tuple, kwargs: dict, output: Tensor) -> Tensor:
        given = dict(zip(("inputs", "output_size"), args, strict=False)) | kwargs
        inputs = given.pop("inputs" if "inputs" in given else "input")
        on_call(LayerCall(name, layers[name], inputs.clone(), output, given))
        return output.clone()

    with ExitStack() as hooks:
        for name, layer in layers.items():
            # First among the hooks, since a user's own may change the output.
            hooks.enter_context(
                layer.register_forward_hook(partial(hook, name), with_kwargs=True, prepend=True)
            )
        yield


def layer_function(function: object) -> str | None:
    """The name of a function that does a layer's work, such as ``conv2d``; else ``None``."""
    name = getattr(function, "__name__", "").partition(".")[0]
    return name if _LAYER_FUNCTION.fullmatch(name) else None


def _lstm_flops(steps: Size, inward: Size, recurrent: Size, *_: object, **__: object) -> int:
    return 2 * steps[:-1].numel() * (inward.numel() + recurrent.numel())


def _bilinear_flops(first: Size, weight: Size, *_: object, **__: object) -> int:
    return 2 * first[0] * weight.numel()


#: Fused kernels that torch's counter would miss.
_MORE_FLOPS = {
    torch.ops.aten.mkldnn_rnn_layer: _lstm_flops,
    torch.ops.aten._trilinear: _bilinear_flops,
}


class Usage(TorchFunctionMode):
    """What one pass of a copy shows, in eval mode with its effects off. Modules go by name.

    Attributes:
        multiply_adds: Those of each module that ran, without its submodules'.
        read: The modules whose weights were used.
        functions: Each module that convolves or multiplies by a function, with its name.
    """

    def __init__(self, model: nn.Module, batch: Inputs) -> None:
        super().__init__()
        self.multiply_adds: Counter[str] = Counter()
        self.read: set[str] = set()
        self.functions: set[tuple[str, str]] = set()
        model = exact_copy(model).eval()
        self._names = {module: name for name, module in model.named_modules()}
        self._owners = {id(p): name.rpartition(".")[0] for name, p in model.named_parameters()}
        self._flops = FlopCounterMode(display=False, custom_mapping=_MORE_FLOPS)
        self._running = [model]
        for module in self._names:
            if not isinstance(module, jit.ScriptModule):
                module.register_forward_pre_hook(self._enter)
                module.register_forward_hook(self._leave)
        # The counter's own hooks fail on a view of a parameter that asks for a gradient.
        for parameter in model.parameters():
            if parameter.is_leaf:
                parameter.requires_grad = False
        # The counter does not see inside the fused kernels of attention.
        with torch.no_grad(), seeded(0), sdpa_kernel(SDPBackend.MATH), self._flops, self:
            batch.run(model)

    @property
    def total(self) -> int:
        """The multiply-adds of the whole model, with its attention and its plain products."""
        return self._flops.get_total_flops() // 2

    def share_of(self, name: str) -> float:
        """A module's share of the model's multiply-adds."""
        return self.multiply_adds[name] / max(self.total, 1)

    def __torch_function__(
        self, function: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        caller, earlier = self._running[-1], self.total
        result = function(*args, **(kwargs or {}))
        self.multiply_adds[self._names[caller]] += self.total - earlier
        # Asking for a weight's shape or dtype returns no tensor, and is no use of it.
        if not isinstance(caller, LAYER_TYPES) and any(map(torch.is_tensor, tree_leaves(result))):
            used = self._owners.keys() & map(id, tree_leaves((args, kwargs)))
            self.read |= {self._owners[weight] for weight in used}
            # TorchScript's operators are no built-in functions, and are reported as TorchScript.
            if inspect.isbuiltin(function) and (name := layer_function(function)):
                self.functions.add((self._names[caller], name))
        return result

    def _enter(self, module: nn.Module, _: object) -> None:
        self._running.append(module)

    def _leave(self, *_call: object) -> None:
        self._running.pop()
