"""Trace a model, and decide what becomes of each of its convolutions and dense layers.

The paper's layer can stand in only for one that feeds a non-negative activation.
"""

import inspect
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import fx, jit, nn
from torch.nn import functional
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.utils.parametrize import is_parametrized
from torch.utils._pytree import keystr, tree_flatten_with_path

from qcnn_pl.conversion.copies import copy_of
from qcnn_pl.conversion.replacement import Absorbed, FoldedNorm, NoPattern, built_in_relu
from qcnn_pl.conversion.watching import LAYER_TYPES, Usage, layer_function
from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.core.ledger import is_variational
from qcnn_pl.nn.classical import CAPPED_TYPES, CappedLayer
from qcnn_pl.nn.layer import QuantumLayer
from qcnn_pl.subroutines.settings import OPTION_NAMES

EXCLUDED = "excluded"
VARIATIONAL = "it is a TorchLayer of PennyLane's, which no cost or plan counts"
_RELUS = (nn.ReLU, functional.relu, functional.relu_, torch.relu, torch.relu_, "relu", "relu_")
#: Functions and methods that clip, by name, with the keywords of their two limits.
_CLIPS = {
    "clamp": ("min", "max"),
    "clamp_min": ("min", "max"),
    "clip": ("min", "max"),
    "hardtanh": ("min_val", "max_val"),
}
#: Other activations that are never negative, with their upper bounds.
_BOUNDS: dict[type, float] = {nn.Sigmoid: 1.0, nn.Hardsigmoid: 1.0, nn.Softplus: math.inf}
#: A ReLU gives the same result before these as after them.
_COMMUTING = (
    *(nn.Identity, nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d),
    *(nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d),
    *(functional.dropout, functional.dropout1d, functional.dropout2d, functional.dropout3d),
    *(functional.max_pool1d, functional.max_pool2d, functional.max_pool3d),
)


def _is_norm(module: nn.Module | None) -> bool:
    """Whether a module looks like a batch normalisation, of torch's or of another library."""
    looks_like = hasattr(module, "running_mean") and hasattr(module, "running_var")
    return looks_like and not isinstance(module, FoldedNorm)


def _has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks or module._backward_hooks)


def _has_own_forward(module: nn.Module) -> bool:
    """Whether ``forward`` was replaced on this one object."""
    return "forward" in vars(module)


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return (
            isinstance(m, (*LAYER_TYPES, Absorbed, jit.ScriptModule))
            or _is_norm(m)
            # A hook must neither be called with a proxy, nor be passed a value that has changed.
            or _has_hooks(m)
            or super().is_leaf_module(m, module_qualified_name)
        )


class Flow:
    """Every call of every module, over the parts of a model that can be traced.

    Attributes:
        calls: The graph's nodes for each module. ``node.meta["module"]`` leads back.
        functions: Each module that convolves or multiplies by a function, with its name.
        read: The ids of the parameters that are used outside their own module.
        untraceable: The modules whose forward pass could not be followed in full.
    """

    def __init__(self, model: nn.Module) -> None:
        self.calls: dict[nn.Module, list[fx.Node]] = defaultdict(list)
        self.functions: set[tuple[nn.Module, str]] = set()
        self.read: set[int] = set()
        self.untraceable: set[nn.Module] = set()
        # Tracing runs forward passes that may store what they compute, so it gets a copy to spoil.
        scratch = copy_of(model)
        self._originals = dict(zip(scratch.modules(), model.modules(), strict=True))
        # A branch may run in only one of the two modes.
        for training in (True, False):
            self._add(scratch.train(training))

    def _add(self, module: nn.Module) -> None:
        if not _may_run_layers(module):
            return
        traced = False
        for fixed in _ways_to_call(module):
            try:
                graph = _Tracer().trace(module, fixed)
            except Exception:  # Tracing runs the user's forward, which may raise anything.
                self.untraceable.add(self._originals[module])
            else:
                traced = True
                self._add_graph(module, graph)
        if _has_own_forward(module):
            self.untraceable.add(self._originals[module])
        if not traced:
            for child in module.children():
                self._add(child)

    def _add_graph(self, module: nn.Module, graph: fx.Graph) -> None:
        original = self._originals[module]
        parameters = dict(original.named_parameters(remove_duplicate=False))
        for node in graph.nodes:
            target = str(node.target)
            if node.op == "call_module":
                node.meta["module"] = original.get_submodule(target)
                self.calls[node.meta["module"]].append(node)
                self._add(module.get_submodule(target))
            elif node.op == "get_attr" and target in parameters:
                self.read.add(id(parameters[target]))
            elif function := layer_function(node.target):
                callers = [path for path, _ in node.meta.get("nn_module_stack", {}).values()]
                self.functions.add((original.get_submodule(["", *callers][-1]), function))


def _may_run_layers(module: nn.Module) -> bool:
    if isinstance(module, jit.ScriptModule):
        return False
    if any(isinstance(inner, LAYER_TYPES) for inner in list(module.modules())[1:]):
        return True
    # A module of the user's own may call a convolution as a function.
    is_torchs = type(module).__module__.startswith("torch.nn") and not list(module.children())
    return not (is_torchs or _is_norm(module) or isinstance(module, (*LAYER_TYPES, Absorbed)))


def _ways_to_call(module: nn.Module) -> list[dict[str, object]]:
    """An optional argument may be given or left out, and a branch may depend on which."""
    # fx would trace the class's forward pass, which is not the one that runs.
    if _has_own_forward(module) or isinstance(module, nn.ModuleList | nn.ModuleDict):
        return []
    parameters = inspect.signature(module.forward).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    return [{}, defaults] if defaults else [{}]


class Fate(NamedTuple):
    """What becomes of one module.

    Attributes:
        kind: It becomes the ``"paper"``'s layer or a ``"signed"`` one. It is or was quantum, and
            is only ``"configured"``. It is ``"left"`` classical although it was asked for. Or it
            stays as it is, ``"unasked"``.
        norm: The normalisation that is folded into the paper's layer.
        activation: The module that moves into it. A ReLU stays where it is, since it does nothing
            to a quantum layer's output.
        bound: The most that its activation gives.
        could_be_signed: Whether it is left only for want of ``signed=True``.
    """

    kind: Literal["paper", "signed", "configured", "left", "unasked"]
    reason: str = ""
    norm: nn.Module | None = None
    activation: nn.Module | None = None
    bound: float = math.inf
    could_be_signed: bool = False

    @property
    def is_chosen(self) -> bool:
        return self.kind not in ("left", "unasked")


def _pattern_of(layer: nn.Module, flow: Flow) -> Fate:
    """The paper's layer, with what follows this one at every one of its calls."""
    if not flow.calls[layer]:
        raise NoPattern("no forward pass that can be traced calls it")
    patterns = {_pattern_after(node) for node in flow.calls[layer]}
    if len(patterns) > 1:
        raise NoPattern("it is used more than once, with different layers after it")
    (pattern,) = patterns
    for module in filter(None, (layer, pattern.norm, pattern.activation)):
        _refuse_hooks(module)
        if len(flow.calls[module]) != len(flow.calls[layer]):
            raise NoPattern(f"its {type(module).__name__} is shared with other layers")
    return pattern


def _refuse_hooks(module: nn.Module) -> None:
    if _has_hooks(module):
        raise NoPattern(f"hooks on its {type(module).__name__} would be lost")


def _pattern_after(node: fx.Node) -> Fate:
    layer, norm = node.meta["module"], None
    # A dense layer's features lie on the last axis, which a normalisation's channels may not.
    module = _sole_module_after(node)
    if module is not None and _is_norm(module) and not isinstance(layer, nn.Linear):
        norm, (node,) = module, _users(node)
        _refuse_hooks(norm)
        if (bound := built_in_relu(norm, layer)) is not None:
            return Fate("paper", norm=norm, bound=bound)
    if type(module := _sole_module_after(node)) in _BOUNDS:
        return Fate("paper", norm=norm, activation=module, bound=_BOUNDS[type(module)])
    return Fate("paper", norm=norm, bound=_relu_bound(node))


def _relu_bound(node: fx.Node) -> float:
    """The highest clip among the ReLUs that every use of this value goes through."""
    bounds = []
    for user in _users(node):
        module = user.meta.get("module")
        kind = user.target if module is None else type(module)
        if module is not None and _has_own_forward(module):
            raise NoPattern(f"the {type(module).__name__} after it has a replaced forward pass")
        if module is not None and module._forward_pre_hooks:
            raise NoPattern(f"hooks on the {type(module).__name__} after it would see other values")
        if kind in _COMMUTING:
            bounds.append(_relu_bound(user))
            continue
        low, high = _limits(user, kind)
        if not (isinstance(low, Real) and isinstance(high, Real) and 0 <= float(low) < float(high)):
            raise NoPattern(_reason(user, kind))
        bounds.append(float(high))
    if not bounds:
        raise NoPattern("its output is not used")
    return max(bounds)


def _limits(user: fx.Node, kind: object) -> tuple[object, object]:
    """What a node clips its input to; ``None`` for a node that does something else."""
    if kind in _RELUS:
        return 0, math.inf
    if kind in (nn.ReLU6, functional.relu6):
        return 0, 6
    if kind is nn.Hardtanh:
        return user.meta["module"].min_val, user.meta["module"].max_val
    if (name := str(getattr(kind, "__name__", kind)).removesuffix("_")) not in _CLIPS:
        return None, None
    given = dict(zip(_CLIPS[name], user.args[1:], strict=False)) | dict(user.kwargs)
    low, high = (given.get(keyword) for keyword in _CLIPS[name])
    return low, math.inf if high is None else high


def _reason(user: fx.Node, kind: object) -> str:
    name = getattr(kind, "__name__", kind)
    if user.op == "output":
        return "no activation follows it"
    if name in ("add", "iadd", "add_"):
        return "it feeds a sum, such as a residual one, before any activation"
    return f"it feeds {name}, not a ReLU"


def _users(node: fx.Node) -> list[fx.Node]:
    """The uses of a value, other than asking for its shape."""
    return [
        user
        for user in node.users
        if not (user.op == "call_method" and user.target in ("size", "dim"))
        and not (user.target is getattr and user.args[1] in ("shape", "ndim", "dtype", "device"))
    ]


def _sole_module_after(node: fx.Node) -> nn.Module | None:
    """The one module that takes this value, if it does what its class says."""
    users = _users(node)
    module = users[0].meta.get("module") if len(users) == 1 else None
    return None if module is None or _has_own_forward(module) else module


class Selection:
    """What tracing, and any pass over data, say about the modules of a model."""

    def __init__(self, model: nn.Module, usage: Usage | None, dense: bool) -> None:
        self._model, self._usage, self._dense = model, usage, dense
        self._flow = Flow(model)
        self._names = {module: name for name, module in model.named_modules()}

    def fates(self, exclude: list[str], signed: bool, always_signed: list[str]) -> dict[str, Fate]:
        """The fate of each module with a weight matrix."""
        excluded, bypassed = _excluded(self._model, exclude), set(self._bypassed())

        def fate_of(name: str, layer: nn.Module) -> Fate:
            if isinstance(layer, QuantumLayer | CappedLayer):
                return Fate("unasked", EXCLUDED) if layer in excluded else Fate("configured")
            if not self._is_candidate(layer):
                return Fate("unasked", "dense=True was not given")
            if layer in excluded:
                return Fate("left", EXCLUDED)
            if layer in bypassed:
                return Fate("left", "its weights are used without calling it, so no shot would run")
            if obstacle := _obstacle(layer):
                return Fate("left", obstacle)
            if name in always_signed:
                return Fate("signed", "it was asked for")
            try:
                return _pattern_of(layer, self._flow)
            except NoPattern as why:
                return Fate("signed" if signed else "left", str(why), could_be_signed=not signed)

        fates = {n: fate_of(n, m) for m, n in self._names.items() if isinstance(m, LAYER_TYPES)}
        for owner, name, fate in (*self._out_of_reach(), *self._other_weights()):
            fates.setdefault(name, fate._replace(reason=EXCLUDED) if owner in excluded else fate)
        return fates

    def first_untraceable(self) -> str | None:
        """A module in whose forward pass a use of a layer may have been missed."""
        for module, name in self._names.items():
            if module in self._flow.untraceable and any(map(self._is_candidate, module.modules())):
                return name or "the model"
        return None

    def _is_candidate(self, module: object) -> bool:
        return self._dense if isinstance(module, nn.Linear) else isinstance(module, LAYER_TYPES)

    def _bypassed(self) -> Iterator[nn.Module]:
        """The layers whose weights are used, although they are not called."""
        flow, usage = self._flow, self._usage
        for module, name in self._names.items():
            if isinstance(module, nn.MultiheadAttention):
                yield module.out_proj
            if usage and name in usage.multiply_adds:  # It ran on the data.
                continue
            is_read = any(id(p) in flow.read for p in module.parameters(recurse=False))
            if (usage and name in usage.read) or (is_read and not flow.calls[module]):
                yield module

    def _out_of_reach(self) -> Iterator[tuple[nn.Module, str, Fate]]:
        """Work that no registered layer does: the module that holds it, a name, and its fate."""
        functions = {(self._names[module], function) for module, function in self._flow.functions}
        for path, function in sorted(functions | (self._usage.functions if self._usage else set())):
            if self._dense or function != "linear":
                fate = Fate("left", "it is a function, and only a module can be replaced")
                yield self._model.get_submodule(path), f"{path}.{function}()".lstrip("."), fate

        for module, path in self._names.items():
            for attribute, value in vars(module).items():
                for place, held in tree_flatten_with_path(value)[0]:
                    if self._is_candidate(held) and held not in self._names:
                        fate = Fate("left", "it is not registered. Keep it in an nn.ModuleList")
                        yield module, f"{path}.{attribute}{keystr(place)}".lstrip("."), fate

    def _other_weights(self) -> Iterator[tuple[nn.Module, str, Fate]]:
        """The same for weight matrices outside convolutions and dense layers."""
        inside: set[nn.Module] = set()
        for module, path in self._names.items():
            if module not in inside and isinstance(module, jit.ScriptModule):
                reason = "it is TorchScript. Convert the model from which it was compiled"
                yield module, path, Fate("left", reason)
            if module in inside or isinstance(module, (*LAYER_TYPES, jit.ScriptModule)):
                inside.update(module.modules())
                continue
            tensors = dict(module.named_parameters(recurse=False))
            for name, buffer in module.named_buffers(recurse=False):
                if "weight" in name or (buffer.is_floating_point() and "mask" not in name):
                    tensors[name] = buffer
            matrices = ", ".join(name for name, tensor in tensors.items() if tensor.ndim > 1)
            # A quantised layer packs its weight, and a parametrised one computes it.
            if inspect.ismethod(getattr(module, "weight", None)) or is_parametrized(module):
                matrices = matrices or "weight"
                inside.update(module.modules())
            if is_variational(module):
                yield module, path, Fate("unasked", VARIATIONAL)
            elif matrices:
                reason = f"there is no quantum {type(module).__name__} to take its {matrices}"
                yield module, path or matrices, Fate("left" if self._dense else "unasked", reason)


def _excluded(model: nn.Module, names: Iterable[str]) -> set[nn.Module]:
    modules = dict(model.named_modules(remove_duplicate=False))
    excluded: set[nn.Module] = set()
    for name in names:
        if name not in modules:
            raise InputError(
                f"exclude names {name!r}, which the model lacks. {suggest(name, modules)}"
            )
        excluded.update(modules[name].modules())
    return excluded


def _obstacle(layer: nn.Module) -> str | None:
    """Why not even a signed layer can stand in."""
    if isinstance(layer, LazyModuleMixin):
        return "it is lazy, and has no weights until the model has run once"
    if type(layer) not in CAPPED_TYPES:
        return f"it is a {type(layer).__name__}, not one of torch's plain layers"
    if _has_own_forward(layer) or "_conv_forward" in vars(layer):
        return "its forward pass was replaced, and the replacement would be lost"
    if not all(p.is_floating_point() and p.numel() for p in layer.parameters()):
        return "its weights are empty, or not real numbers"
    for name in (*OPTION_NAMES, "settings", "backend", "folded"):
        if hasattr(layer, name):
            return f"it has an attribute {name!r}, a name that a quantum layer needs"
    return None
