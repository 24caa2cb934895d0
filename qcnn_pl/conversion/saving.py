"""Save a converted model with every layer's options, and restore it, without pickle."""

import inspect
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor, fx, nn

from qcnn_pl import estimators
from qcnn_pl.conversion import replacement
from qcnn_pl.conversion.copies import copy_of, quantum_layers
from qcnn_pl.conversion.replacement import Absorbed, FoldedNorm, NoPattern
from qcnn_pl.core.errors import InputError
from qcnn_pl.formats.storage import read_tensors, write_tensors
from qcnn_pl.formats.textfiles import check_format, user_path
from qcnn_pl.nn.classical import CAPPED_TYPES, Capped, CappedLayer
from qcnn_pl.nn.layer import LAYER_OPTIONS, QuantumLayer
from qcnn_pl.subroutines.settings import check_names, choose

#: Format 1 does not describe the architecture. Formats 1 and 2 hold every option, given or not.
CONVERTED_FORMAT = 3
Record = dict[str, Any]
#: For each module, by its path: its type or its steps, and the arguments that it was made with.
Architecture = dict[str, dict[str, str]]
#: Arguments that do not change a trained model's outputs.
_HARMLESS = ("inplace", "momentum", "bias", "device", "dtype", "name")
_ADVICE = "Give the saved architecture."


def save_converted(model: nn.Module, path: str | PathLike[str]) -> None:
    """Write a model's ``state_dict`` and the options of its quantum layers to a safetensors file.

    The options include the caps and whatever a plan has set. A backend or an estimator is
    stored by its name. One that its name does not describe, such as a device object, must be given
    to :func:`load_converted` again.

    Raises:
        InputError: The model has no quantum layer, or its state is not all tensors.
    """
    architecture = _architecture(model)
    layers = {name: _record_of(layer, model) for name, layer in quantum_layers(model).items()}
    if not layers:
        raise InputError("The model has no quantum layer. Convert it first, with qc.convert.")
    state = model.state_dict()
    if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
        raise InputError(f"{others[0]} is not a tensor, so only torch.save can store this model.")
    description = {"format": CONVERTED_FORMAT, "layers": layers, "architecture": architecture}
    write_tensors(user_path(path), state, {"converted": description})


def load_converted(
    model: nn.Module, path: str | PathLike[str], *, strict: bool = True, **options: object
) -> nn.Module:
    """A copy of a model, converted as the saved one was, with its weights and options.

    Args:
        model: The same architecture, classical or converted, with any weights. It is left as it is.
        path: A file that :func:`save_converted` wrote. Nothing in it is run.
        strict: Refuse a model whose modules, their arguments or its forward pass differ from the
            saved one's. Without it, only the weights must fit.
        **options: Options for every layer that replace the saved ones, such as ``backend``.

    Raises:
        InputError: The file is damaged or newer than this release, it does not fit the model, or
            it needs an object that was not given.

    >>> def build():
    ...     return torch.nn.Sequential(torch.nn.Conv2d(1, 4, 3), torch.nn.ReLU())
    >>> qc.save_converted(qc.convert(build(), cap=33.0, shots=500), "model.safetensors")
    >>> layer = qc.load_converted(build(), "model.safetensors")[0]
    >>> layer.cap, layer.shots
    (33.0, 500)
    """
    check_names(options, tuple(LAYER_OPTIONS))
    file, restored = user_path(path), copy_of(model)
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    tensors, state = read_tensors(file)
    if not isinstance(saved := state.get("converted"), dict):
        raise InputError(f"{file} was not written by qc.save_converted.")
    check_format(saved, CONVERTED_FORMAT, file)
    for name, layer in quantum_layers(restored).items():
        if name not in saved["layers"]:
            replacement.make_classical(layer, layer.classical_type)
    for name, record in saved["layers"].items():
        try:
            _restore_layer(restored, name, record, options)
        except NoPattern as why:
            raise InputError(f"{file}, layer {name!r}: {why}. {_ADVICE}") from None
        except InputError as error:
            raise InputError(f"{file}, layer {name!r}: {error}") from None
    _check_absorbed(restored, saved["layers"], file)
    _load_weights(restored, tensors, file)
    is_checked = strict and "architecture" in saved
    if is_checked and (found := list(_differences(saved["architecture"], _architecture(restored)))):
        raise InputError(
            f"{file} was saved from another architecture: {'; '.join(found[:3])}. Give the saved "
            "one, or strict=False if that changes nothing."
        )
    vars(restored).pop("conversion_report", None)
    return restored


def _check_absorbed(model: nn.Module, records: dict[str, Record], file: Path) -> None:
    expected = {record[part] for record in records.values() for part in ("norm", "activation")}
    for name, module in model.named_modules():
        is_restored = isinstance(getattr(module, "layer", None), CappedLayer)
        if isinstance(module, Absorbed) and name not in expected and not is_restored:
            raise InputError(
                f"The model was converted otherwise than {file}: a layer has taken over {name}. "
                "Give the classical model."
            )


def _load_weights(model: nn.Module, tensors: dict[str, Tensor], file: Path) -> None:
    try:
        model.load_state_dict(tensors)
    except RuntimeError as error:
        raise InputError(f"{file} was saved from another architecture. {error}") from None
    first_names: dict[int, str] = {}
    for name, parameter in model.named_parameters(remove_duplicate=False):
        first = first_names.setdefault(id(parameter), name)
        are_stored = first != name and {first, name} <= tensors.keys()
        if are_stored and not tensors[first].equal(tensors[name]):
            raise InputError(f"The model ties {name} to {first}, but {file} does not. {_ADVICE}")


def _record_of(layer: QuantumLayer, model: nn.Module) -> Record:
    """A layer's plain options, those that are objects, and the modules that it took over."""
    record: Record = {"norm": None, "activation": None}
    for name, module in model.named_modules():
        if isinstance(module, Absorbed) and module.layer is layer:
            record["norm" if isinstance(module, FoldedNorm) else "activation"] = name

    options = {**layer.settings.given, "backend": layer.backend.name}
    options.pop("activation", None)
    if "estimator" in options:
        options["estimator"] = estimators.find(layer.estimator).name
    objects = _objects_of(layer)
    if record["activation"] is not None:
        objects.pop("activation", None)
    plain = {name: value for name, value in options.items() if name not in objects}
    return record | {"options": plain, "objects": objects}


def _objects_of(layer: QuantumLayer) -> dict[str, str]:
    """The options that a name cannot bring back, each with words to know it by."""
    objects = {}
    if (activation := layer.settings.activation) is not None:
        objects["activation"] = getattr(activation, "__name__", type(activation).__name__)
    estimator = estimators.find(layer.settings.estimator)
    if repr(estimators.SHIPPED.get(estimator.name)) != repr(estimator):
        objects["estimator"] = repr(estimator)
    if not isinstance(readout := layer.settings.readout, str):
        objects["readout"] = type(readout).__name__
    if not layer.backend.is_named:
        objects["backend"] = layer.backend.name
    return objects


def _restore_layer(model: nn.Module, name: str, record: Record, given: Record) -> None:
    modules = dict(model.named_modules())
    for path in {name, record["norm"], record["activation"]} - {None, *modules}:
        raise NoPattern(f"the model has no {path}")
    layer = modules[name]
    present = _objects_of(layer) if isinstance(layer, QuantumLayer) else {}
    for option, description in record["objects"].items():
        if option not in given and present.get(option) != description:
            raise InputError(
                f"its {option} was an object ({description}), which a file cannot hold. "
                f"Give {option}=."
            )
    if not isinstance(layer, QuantumLayer | CappedLayer) and type(layer) not in CAPPED_TYPES:
        raise NoPattern(f"the model has a {type(layer).__name__} there")

    unabsorbed = {path: m for path, m in modules.items() if not isinstance(m, Absorbed)}
    norm, activation = unabsorbed.get(record["norm"]), unabsorbed.get(record["activation"])
    quantum = replacement.make_quantum(model, layer, norm, activation)
    objects = {*record["objects"], *(["activation"] if record["activation"] else [])}
    options = {k: v for k, v in quantum.settings.given.items() if k in objects}
    options |= record["options"]
    backend = options.pop("backend", quantum.backend)
    quantum.settings = choose(options, quantum.settings.shape)
    quantum.configure(**{"backend": backend} | quantum.settings.applicable(given))


def _architecture(model: nn.Module) -> Architecture:
    # Tracing runs forward passes that may store what they compute, so it gets a copy to spoil.
    modules = dict(copy_of(model).eval().named_modules())
    # An activation that is an option of a layer may be replaced on loading, as other options may.
    options = {m.settings.activation for m in modules.values() if isinstance(m, QuantumLayer)}
    replaceable = {m for m in options if isinstance(m, nn.Module) and not isinstance(m, Capped)}
    inside = {inner for module in replaceable for inner in module.modules()}
    modules = {path: module for path, module in modules.items() if module not in inside}
    described = {path: _arguments(module) for path, module in modules.items()}
    for path, module in modules.items():
        is_known = type(module).__module__.startswith(("torch.", "pennylane.", "qcnn_pl."))
        if steps := None if is_known else _steps(module):
            described[path]["forward pass"] = steps
        else:
            described[path]["type"] = type(module).__name__
    return described


def _differences(saved: Architecture, found: Architecture) -> Iterator[str]:
    """A fact that only one side states is no difference: libraries gain and lose arguments."""
    for path in sorted(saved.keys() ^ found.keys()):
        yield f"only the {'saved' if path in saved else 'given'} model has {path}"
    for path in filter(found.__contains__, saved):
        was, now = saved[path], found[path]
        if was.keys().isdisjoint(now.keys() & {"type", "forward pass"}):
            yield f"{path or 'the model'} is another kind of module"
        for fact in was:
            if now.get(fact, was[fact]) != was[fact]:
                yield f"the {fact} of {path or 'the model'} is {now[fact]}, but was {was[fact]}"


def _arguments(module: nn.Module) -> dict[str, str]:
    if "Dropout" in type(module).__name__:
        return {}
    names = {
        name
        for kind in type(module).__mro__
        for name in inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    }
    values = {name: value for name, value in vars(module).items() if name in names}
    if isinstance(module, CappedLayer):
        values |= {name: getattr(module.settings, name) for name in ("signed", "cap", "pool")}
    return {
        name: text
        for name, value in values.items()
        if name not in _HARMLESS and "drop" not in name and (text := _plain(value))
    }


def _plain(value: object) -> str:
    """A number, a name, a function or a tuple of those as text. Anything else is empty."""
    if isinstance(value, tuple | list):
        parts = list(map(_plain, value))
        # Torch lets one number stand for every axis.
        return ", ".join(parts[:1] if len(set(parts)) == 1 else parts)
    if isinstance(value, int | float):
        return f"{value:.12g}"
    if isinstance(value, str | None):
        return str(value)
    return value.__name__ if inspect.isroutine(value) else ""


class _OwnSteps(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return True


def _steps(module: nn.Module) -> str | None:
    """The calls that a forward pass makes, each with its numbers and the steps that feed it."""
    try:
        nodes = list(_OwnSteps().trace(module).nodes)
    except Exception:  # Tracing runs the user's forward, which may raise anything.
        return None
    numbers, steps = {node: f"#{index}" for index, node in enumerate(nodes)}, []
    for node in nodes:
        target = "input" if node.op == "placeholder" else node.target
        name = getattr(target, "__name__", target)
        given = [] if "dropout" in str(name) else [*node.args, *node.kwargs.values()]
        constants = [_plain(value) for value in given if type(value) in (int, float)]
        sources = [numbers[source] for source in node.all_input_nodes]
        steps.append(f"{name}({', '.join(sources + constants)})")
    return " ".join(steps)
