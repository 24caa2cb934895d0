"""A layer's classical steps, activation and pooling, and the torch layers that keep them."""

from collections.abc import Callable
from typing import ClassVar

from torch import Tensor, nn
from torch.nn import functional

from qcnn_pl.core.errors import InputError
from qcnn_pl.subroutines.settings import Settings

#: Gives the scale and the shift of each channel, for a normalisation that a layer took over.
Folded = Callable[[], tuple[Tensor, Tensor]] | None


class Capped(nn.Sequential):
    """An activation that takes ReLU's place under the cap, and so follows changes to it."""


def with_bias(pixels: Tensor, bias: Tensor | None) -> Tensor:
    """Add one number to each channel of a batch."""
    return pixels if bias is None else pixels + bias.view(-1, *[1] * (pixels.ndim - 2))


def activate(pixels: Tensor, settings: Settings) -> Tensor:
    """f(Ȳ), which lies in [0, C] unless the layer is signed."""
    if settings.signed:
        return pixels
    own, cap = settings.activation, settings.cap
    if own is not None and not isinstance(own, Capped):
        return _within_cap(own(pixels), pixels, cap)
    if own is None and cap is not None and settings.mask_cap:
        return functional.hardtanh(pixels, 0.0, cap)
    values = functional.relu(pixels) if own is None else own(pixels)
    if cap is None or settings.mask_cap:
        return values if own is None else values.clamp(0, cap)
    # The paper's literal rule: clip at C, but let the gradient through.
    return values.detach().clamp(max=cap) + (values - values.detach())


def pool(maps: Tensor, settings: Settings, axes: int) -> Tensor:
    """Pool the last ``axes`` axes of the maps."""
    if settings.pool is None:
        return maps
    return getattr(functional, f"{settings.pool}_pool{axes}d")(maps, settings.pool_size)


def _within_cap(values: Tensor, pixels: Tensor, cap: float | None) -> Tensor:
    if not isinstance(values, Tensor) or values.shape != pixels.shape:
        raise InputError("activation must return a tensor of the shape that it is given.")
    if values.numel():
        low, high = values.detach().aminmax()
        if not (low >= 0 and high.isfinite() and (cap is None or high <= cap)):
            raise InputError(
                f"activation must stay within [0, cap={cap}], because its values become "
                f"probabilities; it gave {low:.4g} to {high:.4g}. Bound it, or raise cap."
            )
    return values


class CappedLayer(nn.Module):
    """A torch layer with the activation and pooling of the quantum layer that it was.

    It is one module rather than three, so that the keys of the ``state_dict`` stay the same.
    """

    settings: Settings
    axes: ClassVar[int]
    folded: Folded = None

    def forward(
        self,
        input: Tensor | None = None,
        *more: object,
        inputs: Tensor | None = None,
        **keys: object,
    ) -> Tensor:
        pixels = super().forward(input if inputs is None else inputs, *more, **keys)
        if self.folded is not None:
            scale, shift = (each.view(-1, *[1] * self.axes) for each in self.folded())
            pixels = pixels * scale + shift
        return pool(activate(pixels, self.settings), self.settings, self.axes)

    def extra_repr(self) -> str:
        limit = "signed=True" if self.settings.signed else f"cap={self.settings.cap}"
        return f"{super().extra_repr()}, {limit}, pool={self.settings.pool!r}"

    def __prepare_scriptable__(self) -> None:
        raise InputError("torch.jit.script cannot read this layer. Use torch.export instead.")


class CappedLinear(CappedLayer, nn.Linear):
    axes = 0


class CappedConv1d(CappedLayer, nn.Conv1d):
    axes = 1


class CappedConv2d(CappedLayer, nn.Conv2d):
    axes = 2


class CappedConv3d(CappedLayer, nn.Conv3d):
    axes = 3


class CappedConvTranspose1d(CappedLayer, nn.ConvTranspose1d):
    axes = 1


class CappedConvTranspose2d(CappedLayer, nn.ConvTranspose2d):
    axes = 2


class CappedConvTranspose3d(CappedLayer, nn.ConvTranspose3d):
    axes = 3


#: The capped layer for each of torch's.
CAPPED_TYPES = {kind.__bases__[1]: kind for kind in CappedLayer.__subclasses__()}
