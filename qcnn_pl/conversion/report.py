"""Check a converted model on sample data, and report what the conversion did."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain

import torch
from torch import Tensor, nn

from qcnn_pl.conversion.batches import Inputs, batches_in
from qcnn_pl.conversion.copies import copy_of, exact_copy, make_emulated, quantum_layers
from qcnn_pl.conversion.selection import VARIATIONAL, Fate
from qcnn_pl.conversion.watching import LayerCall, Usage, watching
from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.core.ledger import untracked
from qcnn_pl.core.tables import Tabular, number
from qcnn_pl.nn.layer import QuantumLayer

_CONVERTED = ("quantum", "signed")
_PRECISIONS, _MOST_HALVINGS = {"epsilon", "shots"}, 6
#: The most inputs on which the chosen precision is tried.
_COMPARED_INPUTS = 64
#: Fewer inputs are tried where they would take more multiply-adds than this.
_MULTIPLY_ADDS = 2e10
_LEAST_AGREEMENT, _LARGEST_ERROR = 0.95, 0.1


@dataclass(frozen=True)
class Comparison:
    """How far the emulated outputs lie from the original model's.

    Attributes:
        inputs: How many were tried.
        error: The norm of the difference, over the norm of the original's output. Of several
            outputs, the one named ``logits`` counts, or else the worst.
        agreement: The share of inputs that keep their label, if the output is a score per class.
        halvings: How often ε was halved to get there, in the layers that were given no precision.
    """

    inputs: int
    error: float
    agreement: float | None
    halvings: int = 0

    @property
    def changes_answers(self) -> bool:
        if self.agreement is None:
            return self.error > _LARGEST_ERROR
        return self.agreement < _LEAST_AGREEMENT

    def __str__(self) -> str:
        start = f"With each default ε divided by {2**self.halvings}, by" if self.halvings else "By"
        if self.agreement is None:
            error = f"{self.error:.0%}" if self.error < 10 else "over ten times its size"
            return f"{start} emulation on {self.inputs} inputs, the output is off by {error}."
        kept = round(self.agreement * self.inputs)
        return f"{start} emulation, {kept} of {self.inputs} inputs keep their label."


@dataclass(frozen=True)
class Outcome:
    """One row of the report.

    Attributes:
        name: The layer's path in the model.
        result: ``"quantum"``, ``"signed"`` or ``"classical"``; for a variational layer,
            ``"unchanged"``.
        note: The cap of a quantum layer, or the reason for the result.
        share: Its share of the model's multiply-adds, if ``data`` was given.
    """

    name: str
    result: str
    note: str
    share: float | None


@dataclass(frozen=True, repr=False)
class ConversionReport(Tabular):
    """The ``conversion_report`` of a model that :func:`convert` returned. It prints as a table.

    Attributes:
        layers: An :class:`Outcome` for every module with a weight matrix.
        quantum_share: The share of the model's multiply-adds that quantum layers do. It depends
            on the size of the input, so it is ``None`` without ``data``.
        trial: What the chosen precision did to the outputs, by emulation on ``data``.

    >>> model = torch.nn.Sequential(torch.nn.Linear(6, 2), torch.nn.ReLU(), torch.nn.Linear(2, 2))
    >>> quantum = qc.convert(model, dense=True, exclude="2", data=torch.ones(1, 6), sigma=None)
    >>> quantum.conversion_report.quantum_share
    0.75
    """

    layers: tuple[Outcome, ...]
    quantum_share: float | None
    trial: Comparison | None

    text_columns = 3

    def table(self) -> list[list[str]]:
        """A row for each layer, and one for the model."""
        rows = [["layer", "result", "note", "multiply-adds"]]
        for row in self.layers:
            rows.append([row.name or "the model", row.result, row.note, number(row.share, ".1%")])
        quantum = sum(layer.result in _CONVERTED for layer in self.layers)
        total = ["total", "", f"{quantum} of {len(self.layers)} are quantum or signed"]
        return [*rows, [*total, number(self.quantum_share, ".1%")]]

    def notes(self) -> list[str]:
        if self.quantum_share is None:
            return ["Give data= to count the multiply-adds, and to try the precision."]
        return [] if self.trial is None else [str(self.trial)]


def make_report(
    model: nn.Module, fates: Mapping[str, Fate], usage: Usage | None, comparison: Comparison | None
) -> ConversionReport:
    """Describe a converted model."""
    modules, outcomes = dict(model.named_modules()), []
    for name, fate in fates.items():
        result, note = _result(modules.get(name), fate)
        share = usage.share_of(name) if usage and name in modules else None
        outcomes.append(Outcome(name, result, note, share))
    quantum_share = sum(row.share or 0.0 for row in outcomes if row.result in _CONVERTED)
    return ConversionReport(tuple(outcomes), quantum_share if usage else None, comparison)


def _result(layer: nn.Module | None, fate: Fate) -> tuple[str, str]:
    if not isinstance(layer, QuantumLayer):
        return "unchanged" if fate.reason == VARIATIONAL else "classical", fate.reason
    if layer.settings.signed:
        return "signed", fate.reason
    cap = "no cap" if layer.settings.cap is None else f"cap {layer.settings.cap:.3g}"
    return "quantum", f"{cap}, normalisation folded in" if layer.folded else cap


class SampleData:
    """The ``data`` of :func:`convert`, which is read only once, and the model that it is for.

    Attributes:
        usage: What a pass over the first batch shows.
    """

    def __init__(self, model: nn.Module, data: object) -> None:
        self._first: list[Inputs] = []
        self._others = batches_in(model, data)
        for batch in self._others:
            self._first.append(batch)
            if sum(each.size(axis=0) for each in self._first) >= _COMPARED_INPUTS:
                break
        if not self._first:
            raise InputError("data holds no batch. Give at least one.")
        self.usage, self._exact = Usage(model, self._first[0]), exact_copy(model).eval()

    def largest_activations(self, converted: nn.Module) -> dict[str, float]:
        """The largest output of each quantum layer that runs. It checks that nothing changed."""
        converted = exact_copy(converted).eval()
        peaks: dict[str, float] = {}

        def note(call: LayerCall) -> None:
            if call.output.numel():
                peaks[call.name] = max(peaks.get(call.name, 0.0), float(call.output.max()))

        with watching(quantum_layers(converted), note):
            for batch in chain(self._first, self._others):
                expected, found = batch.outputs(self._exact), batch.outputs(converted)
                if not all(map(_agree, expected.values(), found.values())):
                    raise InputError(
                        "The converted model's outputs differ from the original's, so its forward "
                        "pass uses a layer in a way that tracing missed. Exclude that layer, or "
                        "make it signed with layers={name: {'signed': True}}."
                    )
        return peaks

    def settle_precision(self, converted: nn.Module) -> Comparison | None:
        """Compare the two models, and make default precisions finer while the answers change.

        That stops short of what a device would refuse, and adds nothing to a paid device's bill.
        """
        layers = quantum_layers(converted).values()
        if not any(layer.settings.has_effects for layer in layers):
            return None
        axis = self._first[0].axis(self._exact)
        comparison = self._compare(converted, axis, keep_limits=False)
        free = [x for x in layers if not (x.backend.paid or x.settings.given.keys() & _PRECISIONS)]
        for halvings in range(1, _MOST_HALVINGS + 1):
            if not (free and comparison and comparison.changes_answers):
                break
            earlier = [layer.settings for layer in free]
            for layer in free:
                # A given ε would otherwise replace the finer one that estimated gradients chose.
                layer.configure(epsilon=layer.epsilon / 2, gradient_shots=layer.gradient_shots)
                if not (layer.coherent or layer.settings.given.keys() & {"sigma", "eta"}):
                    layer.configure(sigma=None)
            finer = self._compare(converted, axis, keep_limits=True)
            if finer is None:
                for layer, settings in zip(free, earlier, strict=True):
                    layer.settings = settings
                break
            comparison = replace(finer, halvings=halvings)
        return comparison

    def _compare(self, model: nn.Module, axis: int | None, keep_limits: bool) -> Comparison | None:
        """It is ``None`` if the emulation refuses the layers."""
        emulated = make_emulated(copy_of(model), keep_limits).eval()
        affordable = int(_MULTIPLY_ADDS * self._first[0].size(axis) / max(self.usage.total, 1))
        most, inputs = max(4, min(_COMPARED_INPUTS, affordable)), 0
        pairs: dict[str, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for batch in self._first:
            if inputs >= most:
                break
            part = batch.part(0, most - inputs, axis)
            inputs += part.size(axis)
            try:
                with untracked():
                    expected, found = part.outputs(self._exact), part.outputs(emulated)
            except QcnnError:
                return None
            for path, exact in expected.items():
                if exact.is_floating_point() and path in found and found[path].shape == exact.shape:
                    pairs[path].append((exact.double(), found[path].double()))
        outputs = [pairs[".logits"]] if ".logits" in pairs else list(pairs.values())
        if not outputs:
            return None
        agreement = _agreement(outputs[0], inputs) if len(outputs) == 1 else None
        return Comparison(inputs, max(map(_error, outputs)), agreement)


def _error(pairs: list[tuple[Tensor, Tensor]]) -> float:
    """Entries that the original masks with an infinity are left out."""
    expected, found = (torch.cat([t.flatten() for t in side]) for side in zip(*pairs, strict=True))
    is_finite = expected.isfinite()
    return float((found - expected)[is_finite].norm() / expected[is_finite].norm().clamp(min=1e-30))


def _agreement(pairs: list[tuple[Tensor, Tensor]], inputs: int) -> float | None:
    if any(expected.ndim != 2 or expected.shape[1] < 2 for expected, _ in pairs):
        return None
    same = torch.cat([found.argmax(dim=1) == expected.argmax(dim=1) for expected, found in pairs])
    return float(same.double().mean()) if len(same) == inputs else None


def _agree(first: Tensor, second: Tensor) -> bool:
    if not first.is_floating_point() or not first.numel():
        return True
    size = float(first.nan_to_num(0, 0, 0).abs().max())
    tolerance = _rounding_error(first) ** 0.4 * size
    return torch.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True)


def _rounding_error(like: Tensor) -> float:
    """The relative error of a convolution here. On a GPU, TF32 keeps only 10 bits of a float32."""
    generator = torch.Generator().manual_seed(0)
    images, kernels = torch.randn(2, 32, 32, 3, 3, generator=generator).to(like)
    computed = nn.functional.conv2d(images, kernels).flatten(1).cpu().double()
    exact = images.flatten(1).cpu().double() @ kernels.flatten(1).cpu().double().T
    return max(torch.finfo(like.dtype).eps, float((computed - exact).norm() / exact.norm()))
