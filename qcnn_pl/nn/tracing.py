"""Find, from a model's data flow, which convolutions a quantum layer can stand in for."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import torch
from torch import fx, nn
from torch.nn import functional

from qcnn_pl.nn.classical import CappedConv
from qcnn_pl.nn.conv import QuantumConv

_RELUS = (functional.relu, functional.relu_, torch.relu, "relu", "relu_")
#: Other activations that are never negative, with their upper bounds.
_BOUNDS = {nn.Sigmoid: 1.0, nn.Hardsigmoid: 1.0, nn.Softplus: math.inf}
_SMOOTH_FUNCTIONS = (torch.sigmoid, functional.sigmoid, functional.softplus, "sigmoid")
#: A ReLU gives the same result before these as after them.
_COMMUTING = (
    *(nn.Identity, nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.MaxPool1d, nn.MaxPool2d),
    *(functional.dropout, functional.dropout1d, functional.dropout2d),
    *(functional.max_pool1d, functional.max_pool2d),
)


@dataclass(frozen=True)
class Site:
    """What follows a convolution.

    A ReLU stays where it is, since it does nothing to a quantum layer's output. Any other
    ``activation`` moves into the layer.
    """

    norm: nn.Module | None
    activation: nn.Module | None
    bound: float


class _Unconvertible(Exception):
    """Carries the reason."""


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        is_convolution = isinstance(m, nn.modules.conv._ConvNd | QuantumConv)
        return is_convolution or super().is_leaf_module(m, module_qualified_name)


def find_sites(model: nn.Module) -> tuple[dict[nn.Module, Site | str], list[str]]:
    """The site of each torch convolution or the reason it has none, and the untraceable modules."""
    flow = _Flow()
    modes = {module: module.training for module in model.modules()}
    # A branch may run in only one of the two modes.
    for training in (True, False):
        flow.add(model.train(training), "the model")
    for module, training in modes.items():
        module.training = training
    owners = Counter(id(p) for module in model.modules() for p in module.parameters(recurse=False))
    flow.shared |= {key for key, count in owners.items() if count > 1}

    sites: dict[nn.Module, Site | str] = {}
    for conv in model.modules():
        if isinstance(conv, nn.modules.conv._ConvNd) and not isinstance(conv, CappedConv):
            try:
                sites[conv] = flow.site_of(conv)
            except _Unconvertible as reason:
                sites[conv] = str(reason)
    return sites, list(flow.untraceable)


class _Flow:
    """Every call of every module, over the parts of a model that can be traced."""

    def __init__(self) -> None:
        self.calls: dict[nn.Module, list[fx.Node]] = defaultdict(list)
        self.untraceable: dict[str, None] = {}
        #: The ids of parameters that are used outside their own module.
        self.shared: set[int] = set()

    def add(self, module: nn.Module, name: str) -> None:
        if _Tracer().is_leaf_module(module, name) and not list(module.children()):
            return
        before = dict(vars(module))
        try:
            graph = _Tracer().trace(module)
        except Exception:  # Tracing runs the user's forward, which may raise anything.
            if not isinstance(module, nn.ModuleList | nn.ModuleDict):
                self.untraceable[name] = None
            for child_name, child in module.named_children():
                self.add(child, f"{name}.{child_name}".removeprefix("the model."))
            return
        finally:
            # Tracing leaves constants, and any proxies that forward stored, on the module.
            vars(module).clear()
            vars(module).update(before)
        parameters = dict(module.named_parameters(remove_duplicate=False))
        for node in graph.nodes:
            if node.op == "call_module":
                node.meta["module"] = module.get_submodule(str(node.target))
                self.calls[node.meta["module"]].append(node)
            elif node.op == "get_attr" and node.target in parameters:
                self.shared.add(id(parameters[str(node.target)]))

    def site_of(self, conv: nn.Module) -> Site:
        if type(conv) not in (nn.Conv1d, nn.Conv2d):
            raise _Unconvertible(f"it is a {type(conv).__name__}, not a plain Conv1d or Conv2d")
        if not self.calls[conv]:
            raise _Unconvertible("no forward pass that can be traced calls it")
        sites = {self._site_after(node) for node in self.calls[conv]}
        if len(sites) > 1:
            raise _Unconvertible("it is used more than once, with different layers after it")
        (site,) = sites
        for module in filter(None, (conv, site.norm, site.activation)):
            if module._forward_hooks or module._forward_pre_hooks or module._backward_hooks:
                raise _Unconvertible(f"hooks on its {type(module).__name__} would be lost")
            if module is not conv and len(self.calls[module]) != len(self.calls[conv]):
                raise _Unconvertible(f"its {type(module).__name__} is shared with other layers")
        if site.norm and any(
            id(p) in self.shared for m in (conv, site.norm) for p in m.parameters()
        ):
            raise _Unconvertible("folding its batch normalisation would change shared weights")
        return site

    def _site_after(self, node: fx.Node) -> Site:
        norm = None
        if type(module := _sole_module_after(node)) in (nn.BatchNorm1d, nn.BatchNorm2d):
            if module.running_mean is None:
                raise _Unconvertible("its batch normalisation keeps no statistics to fold in")
            norm, (node,) = module, _users(node)
        if type(module := _sole_module_after(node)) in _BOUNDS:
            return Site(norm, module, _BOUNDS[type(module)])
        return Site(norm, None, _relu_bound(node))


def _relu_bound(node: fx.Node) -> float:
    """The highest clip among the ReLUs that every use of this value goes through."""
    bounds = []
    for user in _users(node):
        module = user.meta.get("module")
        kind = user.target if module is None else type(module)
        if kind in (nn.ReLU, *_RELUS):
            bounds.append(math.inf)
        elif kind in (nn.ReLU6, functional.relu6):
            bounds.append(6.0)
        elif kind is nn.Hardtanh and module.min_val == 0:  # type: ignore[union-attr]
            bounds.append(float(module.max_val))  # type: ignore[union-attr]
        elif kind in _COMMUTING:
            bounds.append(_relu_bound(user))
        else:
            raise _Unconvertible(_reason(user, kind))
    if not bounds:
        raise _Unconvertible("its output is not used")
    return max(bounds)


def _reason(user: fx.Node, kind: Any) -> str:
    name = getattr(kind, "__name__", kind)
    if user.op == "output":
        return "no activation follows it"
    if name in ("add", "iadd", "add_"):
        return "it feeds a sum, such as a residual one, before any activation"
    if kind in _SMOOTH_FUNCTIONS:
        return f"it feeds {name}, which can move into the layer only as a module of its own"
    return f"it feeds {name}, not a non-negative activation"


def _users(node: fx.Node) -> list[fx.Node]:
    """The uses of a value, other than asking for its shape."""
    return [
        user
        for user in node.users
        if not (user.op == "call_method" and user.target in ("size", "dim"))
        and not (user.target is getattr and user.args[1] in ("shape", "ndim", "dtype", "device"))
    ]


def _sole_module_after(node: fx.Node) -> Any:
    users = _users(node)
    return users[0].meta.get("module") if len(users) == 1 else None
