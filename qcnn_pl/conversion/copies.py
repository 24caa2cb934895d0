"""Run a user's model and leave it as it was: as a copy, or borrowed and put back."""

import copy
import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Number
from types import BuiltinFunctionType, CellType, FunctionType, ModuleType, NoneType
from typing import Any

import pennylane as qml
from torch import Tensor, nn
from torch.nn.parameter import UninitializedBuffer
from torch.utils._pytree import tree_leaves

from qcnn_pl.backends.emulation import stand_in
from qcnn_pl.core.errors import InputError
from qcnn_pl.nn.layer import QuantumLayer
from qcnn_pl.subroutines.settings import EFFECTS_OFF

_CONSTANTS = (type, ModuleType, BuiltinFunctionType, NoneType, Number, str, bytes)
ById = dict[int, Any]


def quantum_layers(model: nn.Module) -> dict[str, QuantumLayer]:
    """The quantum layers at any depth, by their paths. A lone layer's path is empty."""
    return {name: m for name, m in model.named_modules() if isinstance(m, QuantumLayer)}


def own_qnodes(model: nn.Module) -> list[tuple[nn.Module, str, qml.QNode]]:
    """The user's QNodes that take shots, each after the module that holds it and its name there."""
    return [
        (module, name, value)
        for module in model.modules()
        for name, value in vars(module).items()
        if isinstance(value, qml.QNode) and value.shots and not isinstance(module, QuantumLayer)
    ]


def make_exact(model: nn.Module) -> nn.Module:
    """Turn every quantum effect off, in place, so that the model takes no shot."""
    for layer in quantum_layers(model).values():
        layer.configure(**EFFECTS_OFF)
    _simulate_variational_layers(model, with_shots=False)
    return model


def make_emulated(model: nn.Module, keep_limits: bool = False) -> nn.Module:
    """Put an emulation in the place of each device, without its noise.

    With ``keep_limits``, it refuses the calls that are too long or too wide for the device.
    """
    for layer in quantum_layers(model).values():
        backend = layer.backend
        layer.configure(backend=stand_in(backend, billed=not backend.emulated, limits=keep_limits))
    _simulate_variational_layers(model, with_shots=True)
    return model


def exact_copy(model: nn.Module) -> nn.Module:
    return make_exact(copy_of(model))


@contextmanager
def borrowed(model: nn.Module) -> Iterator[nn.Module]:
    """Whatever the block does to the model's attributes, hooks and tensors is undone at its end."""
    holders: list[Any] = [vars(module) for module in model.modules()]
    holders += [v for each in holders for v in each.values() if isinstance(v, dict | list | set)]
    contents = [copy.copy(holder) for holder in holders]
    tensors = [(t, t.data, t.requires_grad) for t in (*model.parameters(), *model.buffers())]
    gradients = {parameter: parameter.grad for parameter in model.parameters()}
    try:
        for tensor, values, _ in tensors:
            tensor.data = values.clone()
        model.zero_grad()
        yield model
    finally:
        for holder, content in zip(holders, contents, strict=True):
            holder.clear()
            (holder.extend if isinstance(holder, list) else holder.update)(content)
        for tensor, values, requires_grad in tensors:
            tensor.data = values
            if tensor.is_leaf:
                tensor.requires_grad = requires_grad
        for parameter, gradient in gradients.items():
            parameter.grad = gradient


def copy_of(model: nn.Module, **options: object) -> nn.Module:
    """A copy that computes what the model does, with these options on each quantum layer.

    ``copy.deepcopy`` alone fails on devices, on locks and on tensors inside a graph. It also
    leaves a hook or a lambda pointing at the original's parts.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be a torch module; got {type(model).__name__}.")
    for name, buffer in model.named_buffers():
        if isinstance(buffer, UninitializedBuffer):
            raise InputError(
                f"{name} belongs to a lazy module, and has no shape yet. Run the model once first."
            )
    parts, copies = _parts_of(model)
    twins = {function: _blank_twin(function, parts) for function in _functions_on(parts, copies)}
    copies |= {id(function): twin for function, twin in twins.items()}
    duplicate = copy.deepcopy(model, copies)
    for function, twin in twins.items():
        _point_at_copies(twin, function, copies)
    for layer in quantum_layers(duplicate).values() if options else ():
        layer.configure(**options)
    return duplicate


def _parts_of(model: nn.Module) -> tuple[ById, ById]:
    """What a copy needs its own version of, and what it takes as it is. Both go by ``id``."""
    parts: ById = {}
    taken: ById = {}
    waiting: list[Any] = [model]
    while waiting:
        part = waiting.pop()
        if id(part) in parts or id(part) in taken or isinstance(part, _CONSTANTS):
            continue
        if _is_shared(part):
            taken[id(part)] = part
            continue
        parts[id(part)] = part
        if isinstance(part, Tensor) and not part.is_leaf:
            taken[id(part)] = part.detach().clone()
        elif isinstance(part, FunctionType):
            waiting += [inner for inner in _enclosed(part) if isinstance(inner, FunctionType)]
        elif not hasattr(type(part), "__deepcopy__"):
            waiting += gc.get_referents(part)
    return parts, taken


def _is_shared(part: object) -> bool:
    """A copied device would repeat the original's noise, and a lock or a file has no copy."""
    if isinstance(part, qml.devices.Device):
        return True
    if not isinstance(part, nn.Module | FunctionType) and not hasattr(type(part), "__deepcopy__"):
        try:
            part.__reduce_ex__(4)
        except Exception:  # This runs the user's class, which may raise anything.
            return True
    return False


def _functions_on(parts: ById, taken: ById) -> set[FunctionType]:
    """The functions that use a model's parts. A global that holds no layer joins ``taken``."""
    functions = {part for part in parts.values() if isinstance(part, FunctionType)}
    used = {function: list(map(id, _enclosed(function))) for function in functions}
    for function in functions:
        for value in _globals_of(function).values():
            if any(isinstance(leaf, nn.Module | nn.Parameter) for leaf in tree_leaves(value)):
                used[function].append(id(value))
            elif id(value) in parts:
                taken[id(value)] = value
    copied = parts.keys() - set(map(id, functions))
    while found := {id(each) for each in functions if copied.intersection(used[each])} - copied:
        copied |= found
    return {function for function in functions if id(function) in copied}


def _enclosed(function: FunctionType) -> list[object]:
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return gc.get_referents(*function.__closure__ or ()) + defaults


def _globals_of(function: FunctionType) -> dict[str, object]:
    known = function.__globals__
    return {name: known[name] for name in function.__code__.co_names if name in known}


def _blank_twin(function: FunctionType, parts: ById) -> FunctionType:
    """The same code. What it refers to is filled in once the model's parts have been copied."""
    cells = tuple(CellType() for _ in function.__closure__ or ())
    names = function.__globals__
    if any(id(value) in parts for value in _globals_of(function).values()):
        names = dict(names)
    return FunctionType(function.__code__, names, closure=cells)


def _point_at_copies(twin: FunctionType, function: FunctionType, copies: ById) -> None:
    def copied(values: Mapping[Any, object]) -> dict[Any, object]:
        return {name: copies.get(id(value), value) for name, value in values.items()}

    twin.__globals__.update(copied(_globals_of(function)))
    twin.__defaults__ = tuple(copies.get(id(v), v) for v in function.__defaults__ or ())
    twin.__kwdefaults__ = copied(function.__kwdefaults__ or {})
    for cell, original in zip(twin.__closure__ or (), function.__closure__ or (), strict=True):
        for value in gc.get_referents(original):  # A variable that was never assigned has none.
            cell.cell_contents = copies.get(id(value), value)


def _simulate_variational_layers(model: nn.Module, with_shots: bool) -> None:
    for module, attribute, qnode in own_qnodes(model):
        name = "default.mixed" if qnode.device.name == "default.mixed" else "default.qubit"
        device = qml.device(name, wires=qnode.device.wires, seed=0)
        simulated = qnode.update(device=device, diff_method="best")
        vars(module)[attribute] = simulated.update_shots(qnode.shots if with_shots else None)
