"""Pictures of what a quantum layer puts out, for series, images, volumes and plain features."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase, SubFigure
from torch import Tensor, nn

from qcnn_pl.conversion.copies import copy_of, exact_copy, make_emulated, quantum_layers
from qcnn_pl.conversion.watching import LayerCall, watching
from qcnn_pl.core.draws import seeded
from qcnn_pl.experiments.plots.style import WIDTH, plain
from qcnn_pl.subroutines.settings import EFFECTS_OFF

_MOST_MAPS = 6


def first_quantum_layer(network: nn.Module, inputs: Tensor) -> LayerCall | None:
    """The first call of a quantum layer, with a copy of that layer which runs on no device."""
    exact, calls = exact_copy(network).eval(), list[LayerCall]()
    if layers := quantum_layers(exact):
        with watching(layers, calls.append), torch.no_grad():
            exact(inputs.to(next(exact.parameters()).device, copy=True))
    if not calls:
        return None
    return calls[0]._replace(layer=quantum_layers(make_emulated(copy_of(network)))[calls[0].name])


def draw_examples(part: SubFigure, examples: Tensor, call: LayerCall) -> None:
    """A row for each example: the example itself, and then its first feature maps."""
    with torch.no_grad():
        maps = _with_channels(call.layer(call.inputs).cpu())[:, :_MOST_MAPS]
    axes = part.subplots(len(examples), 1 + maps.shape[1], squeeze=False)
    for row, example, channels in zip(axes, _with_channels(examples), maps, strict=False):
        _show(row[0], example.mean(dim=0), _range_of(example), "gray")
        for axis, channel in zip(row[1:], channels, strict=True):
            _show(axis, channel, _range_of(maps))
    for number, axis in enumerate(axes[0]):
        axis.set_title(f"map {number}" if number else "input", fontsize=8)
    _add_colour_bar(part, axes[:, 1:].ravel())
    part.suptitle(plain(f"Test inputs, and what {call.name} makes of them (emulation)"))


def quantum_effects(call: LayerCall) -> Figure:
    """The paper's panels, which add one effect at a time, on the liveliest feature map."""
    stages = effect_by_effect(call)
    maps = [_with_channels(output.cpu())[0] for output in stages.values()]
    liveliest = int(maps[0].flatten(1).abs().sum(dim=1).argmax())
    shown = torch.stack([channels[liveliest] for channels in maps])
    figure = Figure(figsize=(WIDTH, 2.1))
    axes = figure.subplots(1, len(stages), squeeze=False)[0]
    for axis, title, values in zip(axes, stages, shown, strict=True):
        _show(axis, values, _range_of(shown))
        axis.set_title(title, fontsize=8)
    _add_colour_bar(figure, axes)
    figure.suptitle(plain(f"One feature map of {call.name}, as each effect is added (emulation)"))
    return figure


@torch.no_grad()
def effect_by_effect(call: LayerCall) -> dict[str, Tensor]:
    """The first input's maps, before pooling. An effect that the layer lacks gets no entry."""
    layer, settings = call.layer, call.layer.settings

    def maps(**options: object) -> Tensor:
        # Under one seed, sampling keeps some of the very estimates of the panel before it.
        with seeded(0):
            return copy.deepcopy(layer).configure(pool=None, **options)(call.inputs[:1])

    stages = {"Exact": maps(**EFFECTS_OFF, cap=None)}
    if settings.cap is not None and not settings.signed:
        stages[f"Capped at C = {settings.cap:g}"] = maps(**EFFECTS_OFF)
    if settings.estimates:
        precision = f"{settings.shots:,} shots" if settings.shots else f"ε = {settings.epsilon:.3g}"
        staged = {"sigma": None, "coherent": False, "estimator": settings.estimator}
        stages[f"Estimated, {precision}"] = maps(**staged)
    if settings.draws(1):
        rate = f"σ = {settings.sigma:.3g}" if settings.sigma else f"η = {settings.eta:.3g}"
        stages[f"Sampled, {rate}"] = maps()
    return stages


def _add_colour_bar(part: FigureBase, axes: np.ndarray) -> None:
    if axes[0].images:  # A series is drawn as a line, which needs none.
        part.colorbar(axes[0].images[0], ax=list(axes), label="output", shrink=0.8, aspect=15)


def _with_channels(batch: Tensor) -> Tensor:
    """The features of a dense layer are drawn as a series of one channel."""
    return batch[:, None] if batch.ndim == 2 else batch


def _range_of(values: Tensor) -> tuple[float, float]:
    low, high = min(0.0, float(values.min())), float(values.max())
    return low, high if high > low else low + 1


def _show(axis: Axes, values: Tensor, limits: Sequence[float], colours: str = "magma") -> None:
    """A series as a line, an image as it is, and a volume by its middle slice."""
    low, high = limits
    while values.ndim > 2:
        values = values[len(values) // 2]
    if values.ndim == 2:
        axis.imshow(values.numpy(), cmap=colours, vmin=low, vmax=high, interpolation="nearest")
        axis.set_axis_off()
    else:
        axis.plot(values.numpy(), linewidth=0.7, color="black" if colours == "gray" else None)
        axis.set(xticks=[], yticks=[], ylim=(low - 0.03 * (high - low), high + 0.03 * (high - low)))
