"""Watch a pass of a model: the calls of its layers, and where its arithmetic goes."""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor, jit, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from qcnn_pl.conversion.batches import Inputs
from qcnn_pl.conversion.copies import exact_copy
from qcnn_pl.core.draws import seeded
from qcnn_pl.nn.layer import QuantumLayer

#: Every module that convolves or is dense, whether or not it can be converted.
LAYER_TYPES = (nn.modules.conv._ConvNd, nn.Linear)
_LAYER_FUNCTION = re.compile(r"conv(_transpose)?[123]d|_?convolution|linear")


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
