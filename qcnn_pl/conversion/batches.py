"""The inputs and outputs of a user's model, whatever their number and their containers."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Self, TypeGuard

import torch
from torch import Tensor, nn

from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, QcnnError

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
