"""How raw values become a network's input. It is decided once, and stored with the run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from pydantic import TypeAdapter
from torch import Tensor, nn

from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data.layout import in_order, laid_out
from qcnn_pl.experiments.data.parts import Data, Names, Part, warn
from qcnn_pl.formats.textfiles import Document, check_format

Precision = Literal["float32", "float64"]
#: The fields that each format added. A preparation is written in the oldest that can hold it.
_FORMATS = {"targets": 2, "names": 3, "dtype": 3, "target_dtype": 3}
#: Fewer samples than this may all be dark by chance.
_MANY = 16
#: A batch that is this many times larger or fainter than training's is on another scale.
_TOO_LARGE, _TOO_FAINT = 6, 12
#: The values that stand for full brightness: unit floats, small counts, and 8 to 16 bits.
_FULL_SCALES = (1, 2, 4, 8, 16, 32, 255, 1023, 4095, 16383, 65535)
#: Resampling and noise take values this far past their full scale.
_OVERSHOOT = 1.25
#: Signed samples that typically peak below this are standardised already.
_STANDARDISED = 20
_FAINT = 1 / 8


class Extent(NamedTuple):
    """Where values lie, leaving out the most extreme hundredth of the samples and at least one."""

    low: float
    high: float
    #: Nearly every sample has a value at or below this.
    floor: float
    #: The largest absolute value of the median sample.
    typical: float = 0

    @classmethod
    def of(cls, values: np.ndarray) -> "Extent":
        axes = tuple(range(1, values.ndim))
        lows, highs = (end(axis=axes).astype(float) for end in (values.min, values.max))
        high = np.quantile(highs, 0.99, method="lower")
        return cls(
            low=float(np.quantile(lows, 0.01, method="higher")),
            # Nearly all the samples may be blank.
            high=float(high or highs.max()),
            floor=float(np.quantile(lows, 0.99, method="lower")),
            typical=float(np.median(np.maximum(highs, -lows))),
        )

    @classmethod
    def filling(cls, full_scale: float) -> "Extent":
        """The extent of samples that go from black to full brightness."""
        return cls(0, full_scale, 0, full_scale)

    @property
    def peak(self) -> float:
        return max(abs(self.low), abs(self.high))

    @property
    def is_signed(self) -> bool:
        """Whether values go further below zero than noise on a black background does."""
        return self.low < -0.1 * self.peak

    @property
    def full_scale(self) -> float:
        """The ordinary scale that these values are on. Dividing by it brings them near 1."""
        peak = self.peak
        is_standardised = self.low < 0 and peak >= _FAINT and self.typical <= _STANDARDISED
        if peak == 0 or is_standardised:
            return 1
        if _FAINT <= peak <= _OVERSHOOT * _FULL_SCALES[-1]:
            return next(scale for scale in _FULL_SCALES if peak <= _OVERSHOOT * scale)
        return 2.0 ** math.ceil(math.log2(peak / _OVERSHOOT))

    def __str__(self) -> str:
        return f"from {self.low:.6g} to {self.high:.6g}"


@dataclass(frozen=True)
class Preparation:
    """A raw value x of channel c becomes (x / scale − mean[c]) / std[c]."""

    shape: tuple[int, ...]
    classes: list[str]
    #: How the training files spell each class.
    labels: list[str]
    scale: float
    mean: list[float]
    std: list[float]
    #: The training files' full brightness. It is ``scale``, unless the mean and the deviation
    #: were given in the files' own units.
    full_scale: float
    #: Where the raw training values lie, if that is known.
    extent: Extent | None
    #: Whether the run's own data must be read as release 0.1 read them.
    as_released: bool = False
    #: The names of a regression's targets. It has no classes.
    targets: tuple[str, ...] = ()
    names: Names = Names()  # noqa: RUF009
    #: The precision of the prepared samples, and of the targets.
    dtype: Precision = "float32"
    target_dtype: Precision = "float32"

    def fitted_to(self, training: Part, data: Data) -> "Preparation":
        """A copy with the shape, the scale and the moments for these training samples."""
        values, extent = training.values, Extent.of(training.values)
        full_scale = data.scale or extent.full_scale
        scale = 1 if data.scale is None and in_own_units(data, full_scale) else full_scale
        plain = replace(self, shape=values.shape[1:], scale=scale, full_scale=full_scale)
        plain = replace(plain, extent=extent, dtype=precision_for(values, self.dtype))
        if "auto" in (data.mean, data.std):
            scaled = plain.normalised(values)
            std, mean = torch.std_mean(scaled, dim=[0, *range(2, scaled.ndim)], correction=0)
            # Rounded, so that the order of a sum cannot change the tensors on another machine.
            # A mean that dwarfs its deviation needs more digits.
            digits = 2 + (mean.abs() / std).nan_to_num(0, 0).clamp(100, 1e14).log10().ceil()
            means = [float(f"{m:.{int(n)}g}") for m, n in zip(mean, digits, strict=True)]
            plain = replace(plain, mean=means, std=[float(f"{s:.4g}") or 1.0 for s in std.tolist()])
        return plain.with_moments_of(data)

    def with_moments_of(self, data: Data) -> "Preparation":
        """A copy with the mean and the deviation that the keys give as numbers."""
        mean = self.mean if data.mean == "auto" else np.atleast_1d(data.mean).tolist()
        std = self.std if data.std == "auto" else np.atleast_1d(data.std).tolist()
        if not {len(mean), len(std)} <= {1, self.shape[0]}:
            raise InputError(
                f"data.mean and data.std need one number, or one for each channel: {self.shape[0]}."
            )
        return replace(self, mean=mean, std=std)

    def prepare(
        self, raw: ArrayLike, *, scale: float | None = None, channels: str | None = None
    ) -> Tensor:
        """Turn a batch of raw samples into the network's input.

        Args:
            raw: Samples in any layout and size that ``load_data`` takes from an array.
            scale: The value that stands for full brightness. By default it is training's, or
                another ordinary scale if the values clearly are on one.
            channels: ``"first"`` or ``"last"``, where the shape leaves it open.

        Raises:
            InputError: If the samples cannot be brought to training's shape or scale.
        """
        raw = in_order(raw, self.names.columns, "The input")
        values = raw.detach().cpu().numpy() if isinstance(raw, Tensor) else np.asarray(raw)
        if values.shape == self.shape or (self.shape[0], *values.shape) == self.shape:
            values = values.reshape(1, *self.shape)
        part = laid_out(Part(values, None, "The input"), self.shape, channels)
        return self.normalised(part.values, scale or self.scale_of(part))

    def normalised(self, values: np.ndarray, full_scale: float | None = None) -> Tensor:
        """The tensor for values that are laid out already, and whose full scale is known."""
        divisor = self.scale
        if full_scale not in (None, self.full_scale):
            divisor = self.scale * full_scale / self.full_scale
        tensor = torch.from_numpy(np.array(values, self.dtype, order="C")).div_(divisor)
        means, stds = (np.broadcast_to(x, self.shape[0]).tolist() for x in (self.mean, self.std))
        for channel, mean, std in zip(tensor.unbind(1), means, stds, strict=True):
            channel.sub_(mean).div_(std)
        return tensor

    def scale_of(self, part: Part) -> float:
        """The full scale of values that were not trained on: training's, if they can be on it."""
        trained = self.extent or Extent.filling(self.full_scale)
        seen = Extent.of(part.values)
        if seen.peak == 0 or trained.peak == 0:
            return self.full_scale
        unlike = f"{part.source} has values {seen}, but training had values {trained}."
        refusal = InputError(f"{unlike} Rescale them, or set data.scale to their full brightness.")
        ratio, is_few = seen.peak / trained.peak, len(part.values) < _MANY
        if trained.is_signed:
            # Standardised values have no ordinary scale to be mapped from.
            lacks_negatives = seen.low >= 0 and trained.floor < 0
            is_unlike = seen.peak < trained.typical / 8 or seen.typical > 4 * trained.peak
            if lacks_negatives or is_unlike:
                raise refusal
            return self.full_scale
        if seen.is_signed and seen.low < trained.low - 0.25 * trained.peak:
            raise refusal

        is_eight_bit = part.values.dtype == np.uint8
        is_within = seen.peak <= 1.5 * max(trained.peak, self.full_scale)
        if is_within and not (is_eight_bit and self.full_scale > 255):
            if ratio >= 1 / 3 or seen.full_scale == self.full_scale:
                return self.full_scale
            if is_few and (ratio >= 1 / 32 or (is_eight_bit and seen.peak > 1)):
                warn(f"{unlike} They are taken as dark samples. If not, set data.scale.")
                return self.full_scale

        other = 255 if is_eight_bit and is_few and seen.peak > 1 else seen.full_scale
        factor = self.full_scale / other
        is_too_low = seen.low * factor < trained.low - 0.5 * (trained.high - trained.low)
        if is_too_low or not (is_few or 1 / 3 <= ratio * factor <= 2):
            raise refusal
        if not (is_eight_bit and other == 255):
            warn(f"{unlike} They are mapped with {other:g} as full scale. If not, set data.scale.")
        return other

    def to_json(self) -> Document:
        document = TypeAdapter(Preparation).dump_python(self, mode="json")
        unused = [key for key in _FORMATS if getattr(self, key) == getattr(Preparation, key)]
        version = max([1, *(_FORMATS[key] for key in _FORMATS if key not in unused)])
        document |= {"format": version, "extent": self.extent and self.extent._asdict()}
        return {key: value for key, value in document.items() if key not in unused}

    @classmethod
    def from_json(cls, document: Document) -> "Preparation":
        source = "The preparation in run.json"
        check_format(document, max(_FORMATS.values()), source)
        try:
            return TypeAdapter(cls).validate_python(document)
        except ValueError as error:
            raise InputError(f"{source} is damaged ({error}). Restore it from a copy.") from error

    def __str__(self) -> str:
        formula = "x" if self.scale == 1 else f"x / {self.scale:g}"
        if any(self.mean):
            formula = f"{formula} − {_numbers(self.mean)}"
        if any(std != 1 for std in self.std):
            formula = f"({formula}) / {_numbers(self.std)}"
        return formula


def usual_precision(model: object = None) -> Precision:
    """That of the model's weights, or else torch's default."""
    weights = [each.dtype for each in model.parameters()] if isinstance(model, nn.Module) else []
    return "float64" if torch.float64 in (weights or [torch.get_default_dtype()]) else "float32"


def precision_for(values: np.ndarray, least: Precision) -> Precision:
    """float64, if float32 would blur a channel by a thousandth of its range, or its squares."""
    axes = (0, *range(2, values.ndim))
    low, high = values.min(axis=axes).astype(float), values.max(axis=axes).astype(float)
    is_blurred = (low < high) & (np.abs(high) > 2**14 * (high - low))
    return "float64" if is_blurred.any() or (high - low).max() > 1e17 else least


def in_own_units(data: Data, full_scale: float) -> bool:
    """Whether the mean and the deviation describe raw values, such as 18000 for 16 bits."""
    if isinstance(data.std, str) or isinstance(data.mean, str):
        return False
    size = float(np.abs(np.hstack([data.mean, data.std])).max())
    return abs(math.log(size / full_scale)) < abs(math.log(size))


def _numbers(numbers: Sequence[float]) -> str:
    listed = ", ".join(f"{number:g}" for number in numbers)
    return listed if len(numbers) == 1 else f"[{listed}]"


def guard(network: nn.Module, preparation: Preparation) -> nn.Module:
    """Give a network ``prepare``, ``preparation`` and ``class_names``, and check its input.

    Whole numbers are raw, and are prepared. Floats pass if they look prepared, and are refused
    if not. Setting ``network.check_inputs = False`` lets everything pass.
    """
    additions = {
        "preparation": preparation,
        "prepare": preparation.prepare,
        "class_names": preparation.classes,
        "check_inputs": True,
    }
    for name, value in additions.items():
        # A name that the network uses already, for a layer or a method, stays its own.
        if not hasattr(network, name):
            setattr(network, name, value)
    network.register_forward_pre_hook(_InputCheck(preparation))
    return network


@dataclass(eq=False)
class _InputCheck:
    """The hook. It is a class so that a guarded network can be copied and saved whole."""

    preparation: Preparation

    def __call__(self, network: nn.Module, inputs: tuple[object, ...]) -> tuple[object, ...]:
        batch = inputs[0] if inputs else None
        if not isinstance(batch, Tensor) or not network.check_inputs:
            return inputs
        # Under compile, trace or vmap, a batch's values cannot be looked at.
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or batch.is_meta:
            return inputs
        if torch._C._are_functorch_transforms_active() or not batch.numel():
            return inputs
        if not batch.is_floating_point():
            return (self.preparation.prepare(batch).to(batch.device), *inputs[1:])
        if batch.ndim > 1:
            self._check(batch.detach().flatten(1))
        return inputs

    def _check(self, samples: Tensor) -> None:
        preparation, extent = self.preparation, self.preparation.extent
        lowest, highest = float(samples.min()), float(samples.max())
        # A constant batch only asks for shapes or costs.
        if extent is None or lowest == highest:
            return
        # With several channels, each bound takes the channel that refuses least.
        scale, means, stds = preparation.scale, preparation.mean, preparation.std
        low = (extent.low / scale - max(means)) / min(stds)
        high = (extent.high / scale - min(means)) / min(stds)
        floor = (extent.floor / scale - min(means)) / max(stds)
        typical = abs(extent.typical / scale - max(means)) / max(stds)
        peak, seen = max(abs(low), abs(high)), float(samples.abs().amax(dim=1).median())

        is_too_large = seen > _TOO_LARGE * max(peak, 1)
        is_too_faint = max(-lowest, highest) < min(typical, peak) / _TOO_FAINT
        # Training's samples all went below zero, and these look like plain brightness.
        is_uncentred = floor < -0.05 and lowest >= 0 and (highest <= 1 or highest > 1.5 * high)
        message = (
            f"This model was trained on values from {low:.3g} to {high:.3g}, prepared as "
            f"{preparation}, but was given values from {lowest:.3g} to {highest:.3g}. Call it on "
            "model.prepare(raw). If the values are meant, set model.check_inputs = False."
        )
        if is_too_large or is_uncentred or (is_too_faint and len(samples) >= 8):
            raise InputError(message)
        if is_too_faint or (low >= 0 and lowest < -0.25 * peak):
            warn(message)
