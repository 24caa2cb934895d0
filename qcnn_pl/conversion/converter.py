"""Turn the convolutions and dense layers of a model into quantum layers."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from qcnn_pl.conversion.copies import copy_of
from qcnn_pl.conversion.replacement import make_quantum
from qcnn_pl.conversion.report import Comparison, SampleData, make_report
from qcnn_pl.conversion.selection import EXCLUDED, Fate, Selection
from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.nn.layer import LAYER_OPTIONS, QuantumLayer
from qcnn_pl.subroutines.settings import alternatives_to, check_names, options_of

#: A cap from data stands this far above the largest activation, for inputs not yet seen.
_HEADROOM = 1.25
Options = dict[str, Any]


def convert(
    model: nn.Module,
    *,
    data: object = None,
    exclude: Iterable[str] = (),
    layers: Mapping[str, Options] | None = None,
    signed: bool = False,
    dense: bool = False,
    **options: object,
) -> nn.Module:
    """A copy in which each convolution that feeds a non-negative activation is a quantum layer.

    The ``state_dict`` keeps its keys. Batch normalisation before the activation is folded in, with
    its running statistics. Layers that are quantum already take the new options. The copy has
    parameters of its own, so make an optimiser for it afterwards.

    Args:
        model: It is left as it is.
        data: A batch of inputs, or an iterable of batches or of (inputs, labels). Several inputs
            are a tuple, or a dict of keywords. Each cap that is not given is set a quarter above
            the largest activation, the copy is checked against the original, and a precision that
            is not given is made finer until emulation keeps the answers. Without it,
            ``cap`` is required.
        exclude: Names of layers, or of modules that hold them, to leave alone.
        layers: Options for single layers, by name. They win over ``options``.
        signed: Make signed layers of those that would stay classical, such as the ones before a
            residual sum or in a model that cannot be traced.
        dense: Convert ``nn.Linear`` too.
        **options: The options of :class:`QuantumConv2d`, for every layer.

    Returns:
        The copy. Its ``conversion_report`` is a table of every module with a weight matrix. Its
        ``left_classical`` maps the name of each that was asked for but stayed classical to the
        reason, and a warning lists those that were not excluded.

    Raises:
        InputError: A name or an option is wrong, a cap is missing, or the copy's outputs on
            ``data`` differ from the original's with the effects off.

    >>> model = torch.nn.Sequential(torch.nn.Conv2d(1, 4, 3), torch.nn.ReLU())
    >>> qc.convert(model, cap=4.0, backend="emulator")[0].cap
    4.0
    """
    converted, per_layer = copy_of(model), dict(layers or {})
    for given in (options, *per_layer.values()):
        check_names(given, tuple(LAYER_OPTIONS))
    sample = None if data is None else SampleData(model, data)
    usage = sample.usage if sample else None
    selection = Selection(converted, usage, dense)
    excluded = [exclude] if isinstance(exclude, str) else list(exclude)
    always_signed = [name for name, own in per_layer.items() if own.get("signed")]
    fates = selection.fates(excluded, signed, always_signed)
    chosen = {n: _replaced(converted, n, fate) for n, fate in fates.items() if fate.is_chosen}
    wanted = _options_by_layer(chosen, fates, options, per_layer)

    peaks = sample.largest_activations(converted) if sample else None
    for name, layer in chosen.items():
        if fates[name].kind == "paper":
            wanted[name]["cap"] = _cap(name, fates[name].bound, wanted[name], peaks)
        layer.configure(**wanted[name])

    comparison = sample.settle_precision(converted) if sample else None
    report = make_report(converted, fates, usage, comparison)
    left = {name: fate.reason for name, fate in fates.items() if fate.kind == "left"}
    vars(converted).update(left_classical=left, conversion_report=report)
    _warn(fates, comparison, unchecked=None if sample else selection.first_untraceable())
    return converted


def _replaced(model: nn.Module, name: str, fate: Fate) -> QuantumLayer:
    """Make a chosen layer quantum. A new one has no cap yet."""
    quantum = make_quantum(model, model.get_submodule(name), fate.norm, fate.activation)
    if fate.kind == "paper":
        return quantum.configure(cap=None)
    return quantum.configure(signed=True) if fate.kind == "signed" else quantum


def _options_by_layer(
    chosen: Mapping[str, QuantumLayer],
    fates: Mapping[str, Fate],
    shared: Options,
    per_layer: Mapping[str, Options],
) -> dict[str, Options]:
    """A layer takes its own options, and the shared ones that have an effect on it."""
    for name in per_layer.keys() - chosen.keys():
        is_left = name in fates and fates[name].kind == "left"
        why = f"it stays classical: {fates[name].reason}." if is_left else suggest(name, chosen)
        raise InputError(f"layers names {name!r}, which is not a layer to convert; {why}")

    wanted, unused = {}, shared.keys() - set(options_of("activation", "sampling"))
    for name, layer in chosen.items():
        own = per_layer.get(name, {})
        options = {k: v for k, v in shared.items() if k not in alternatives_to(own)} | own
        wanted[name] = layer.settings.applicable(options) | own
        unused -= shared.keys() - (options.keys() - wanted[name].keys())
        if fates[name].kind == "configured":
            continue
        if wanted[name].get("pool") is not None or wanted[name].pop("activation", None) is not None:
            raise InputError(
                f"pool and activation would change what {name} computes. Set them on the "
                "converted layer, if that is what you mean."
            )
        if fates[name].kind == "signed" and not options.get("signed", True):
            raise InputError(f"{name} can only be signed: {fates[name].reason}. Exclude it.")
    # An option that no layer can use is handed on, for a layer to refuse with the reason.
    return {name: own | {k: shared[k] for k in unused} for name, own in wanted.items()}


def _cap(
    name: str, bound: float, options: Options, peaks: Mapping[str, float] | None
) -> float | None:
    """The cap of a new layer, whose activation goes up to ``bound``."""
    peak = (peaks or {}).get(name)
    if bound < math.inf:
        given = options.get("cap")
        cap = bound if given is None else min(bound, given)
    elif "cap" in options:
        cap = options["cap"]
    elif peaks is None:
        raise InputError(
            f"A cap would clip the activation after {name}. Give cap= (None for no cap), or "
            "sample inputs as data= from which to set it."
        )
    elif peak is None:
        raise InputError(
            f"{name} does not run on the data in eval mode, so its cap cannot be set. "
            f"Give layers={{{name!r}: {{'cap': ...}}}}, or exclude it."
        )
    else:
        cap = _HEADROOM * peak if peak > 0 else 1.0
    if cap is not None and peak is not None and cap < min(peak, bound):
        warnings.warn(
            f"cap={cap} clips {name}, which reaches {peak:.4g} on the data.", stacklevel=3
        )
    return cap


def _warn(fates: Mapping[str, Fate], comparison: Comparison | None, unchecked: str | None) -> None:
    lines = [
        f"{name or 'The model'} stays classical: {fate.reason}."
        for name, fate in fates.items()
        if fate.kind == "left" and fate.reason != EXCLUDED
    ]
    kinds = {fate.kind for fate in fates.values()}
    if count := sum(fate.could_be_signed for fate in fates.values()):
        lines.append(f"signed=True would convert {count} of these.")
    if kinds <= {"unasked"}:
        lines.append("The model has no convolution to convert. dense=True takes nn.Linear too.")
    if unchecked and kinds & {"paper", "signed"}:
        lines.append(
            f"The forward pass of {unchecked} cannot be traced in full, so a use of a layer "
            "may be missed. Give data= to have the result checked."
        )
    if lines:
        warnings.warn("\n".join(lines), stacklevel=3)
    if comparison is not None and comparison.changes_answers:
        warnings.warn(
            f"This precision changes the model's answers. {comparison} Give more shots and a "
            "larger sigma (None turns sampling off), or let qc.plan(model, inputs) choose them.",
            stacklevel=3,
        )
