"""Bring samples to one shape, (channels, ...), and named columns to the order of training."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image

from qcnn_pl.core.errors import InputError
from qcnn_pl.core.geometry import size_text
from qcnn_pl.experiments.data.files import check_size
from qcnn_pl.experiments.data.parts import Part, some

#: Up to this many, an axis is taken for the channels without being told.
_FEW_CHANNELS = 4
#: The brightness of red, green and blue, as ITU-R 601 and Pillow weigh them.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def laid_out(part: Part, shape: Sequence[int] | None, channels: str | None) -> Part:
    """The part with its channels first, and in ``shape`` if there is one."""
    values, notes, wanted = part.values, list(part.notes), tuple(shape) if shape else None
    if values.dtype.kind not in "biuf" or not 2 <= values.ndim <= 5 or not values.size:
        raise InputError(
            f"{part.source} holds {values.dtype} of shape {values.shape}. Give batches of numbers."
        )
    if not max(-float(values.min()), float(values.max())) <= np.finfo(np.float32).max.item():
        raise InputError(f"{part.source} holds NaN or infinite values. Mend or remove them.")
    if part.kind != "pictures":
        is_flat = values.ndim == 2
        values = (_from_rows if is_flat else _from_axes)(part, wanted, channels)
        if is_flat and values.shape[1] > 1 and not channels:
            notes.append("A row is read as one whole channel after another (see data.channels).")
        elif not wanted and part.values.ndim != 3 and values is not part.values:
            notes.append(
                f"Samples of {size_text(part.values.shape[1:])} values are read as "
                f"{describe_shape(values.shape[1:])} (see data.shape)."
            )
    found = values.shape[1:]
    if wanted and found != wanted:
        if len(found) != len(wanted) or (found[0] != wanted[0] and {found[0], wanted[0]} != {1, 3}):
            raise InputError(
                f"{part.source} holds {describe_shape(found)}, which cannot become "
                f"{describe_shape(wanted)}. Check data.shape and data.channels."
            )
        check_size((len(values), *wanted), part.source, "Choose a smaller data.shape.")
        values = np.stack([resized(sample, wanted) for sample in values])
        notes.append(f"Samples of {size_text(found)} are resized to {size_text(wanted)}.")
    return replace(part, values=values, kind="pictures", notes=notes)


def laid_out_alike(
    parts: dict[str, Part], shape: Sequence[int] | None, channels: str | None
) -> dict[str, Part]:
    """The parts of one source, in one shape. Grey ones become colour if another has it."""
    done = {role: laid_out(part, shape, channels) for role, part in parts.items()}
    shapes = {part.values.shape[1:] for part in done.values()}
    if len(shapes) > 1 and shapes != {(1, *max(shapes)[1:]), (3, *max(shapes)[1:])}:
        held = [f"{p.source} holds {describe_shape(p.values.shape[1:])}" for p in done.values()]
        raise InputError(f"{'; '.join(held)}. Set data.shape to bring them to one shape.")
    return {role: laid_out(part, max(shapes), None) for role, part in done.items()}


def places_of(wanted: Sequence[str], found: Iterable[object], source: object) -> list[int]:
    """Where training's columns are among another table's."""
    places = {str(name).lower(): place for place, name in enumerate(found)}
    if missing := [repr(name) for name in wanted if name.lower() not in places]:
        raise InputError(f"{source} lacks the column {some(missing)}. Name them as in training.")
    return [places[name.lower()] for name in wanted]


def distinct(names: Iterable[Any]) -> tuple[str, ...]:
    """The names, if each is a text of its own. Others cannot be matched."""
    given = tuple(names)
    return given if len({n.lower() for n in given if isinstance(n, str)}) == len(given) else ()


def in_order(table: Any, columns: Sequence[str], source: object) -> Any:
    """A data frame as an array, with training's columns. Anything else stays as it is."""
    if columns and distinct(getattr(table, "columns", ())):
        table = table[[table.columns[place] for place in places_of(columns, table.columns, source)]]
    if not (hasattr(table, "iloc") or hasattr(table, "columns")):
        return table
    # Columns of several types, or nullable ones, come as Python's objects.
    return np.array(array.tolist()) if (array := np.asarray(table)).dtype == object else array


def describe_shape(shape: Sequence[int]) -> str:
    channels, *size = shape
    kind = {1: "series", 2: "images", 3: "volumes"}[len(size)]
    return f"{kind} of {size_text(size)} with {channels} channel{'s' if channels > 1 else ''}"


def _from_rows(part: Part, wanted: tuple[int, ...] | None, channels: str | None) -> np.ndarray:
    rows = part.values
    shape = wanted if wanted and math.prod(wanted) == rows.shape[1] else _row_shape(part, wanted)
    if channels == "last":
        return np.moveaxis(rows.reshape(-1, *shape[1:], shape[0]), -1, 1)
    return rows.reshape(-1, *shape)


def _row_shape(part: Part, wanted: tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape of flat rows for which ``data.shape`` is missing, or is a size to resize to."""
    length = part.values.shape[1]
    if wanted is None and part.kind == "series":
        return (1, length)
    # A length that is off by one or two is a stray column, not a series to resample.
    if wanted and wanted[:-1] == (1,) and abs(length - wanted[1]) > 2:
        return (1, length)
    for count in (1,) if wanted is None else (1, 3) if len(wanted) == 3 else ():
        side = math.isqrt(length // count)
        if count * side**2 == length:
            return (count, side, side)
    stray = ", and name other columns in data.id_column" if part.identifiers else ""
    raise InputError(
        f"{part.source} has rows of {length} values, which do not fill "
        f"{wanted or 'a square'}. Set data.shape, which for a series is [channels, length]{stray}."
    )


def _from_axes(part: Part, wanted: tuple[int, ...] | None, channels: str | None) -> np.ndarray:
    values = part.values
    readings = {"first": values, "last": np.moveaxis(values, -1, 1), "none": values[:, None]}
    if values.ndim == 5:
        del readings["none"]
    fitting = [name for name, reading in readings.items() if reading.shape[1:] == wanted]
    if fitting:
        return readings[channels if channels in fitting else fitting[0]]
    if channels and (not wanted or len(wanted) == values.ndim - 1):
        return readings[channels]
    if wanted and len(wanted) == values.ndim:
        return readings["none"]
    if wanted and len(wanted) == 2 and values.ndim == 3:
        return readings["first" if values.shape[1] == wanted[0] else "last"]
    if (guess := _channel_axis(values.shape[1:])) is None:
        raise InputError(
            f"{part.source} has samples of {size_text(values.shape[1:])} values, and it is unclear "
            "which axis holds the channels. Set data.channels or data.shape."
        )
    return readings[guess]


def _channel_axis(shape: tuple[int, ...]) -> str | None:
    first, last = shape[0], shape[-1]
    if len(shape) == 2:
        return "none"
    if first not in (1, 3) and last <= _FEW_CHANNELS and last < first:
        return "last"
    if first <= _FEW_CHANNELS:
        return "first"
    # Two equal axes are the sides of a square image, and three are those of a cube.
    if len(shape) == 3 and first == shape[1]:
        return "none" if first == last else "last"
    return "first" if len(shape) == 3 and shape[1] == last else None


def resized(sample: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A sample of (channels, ...) in another shape of that rank. Grey and colour are exchanged.

    Arrays and image files share this function, so that both give the same tensors.
    """
    channels, *size = shape
    if (len(sample), channels) == (3, 1):
        sample = _grey(sample)
    if list(sample.shape[1:]) != size:
        sample = np.stack([_resampled(channel, size) for channel in sample])
    return np.broadcast_to(sample, shape)


def _grey(colour: np.ndarray) -> np.ndarray:
    if colour.dtype == np.uint8 and colour.ndim == 3:
        return np.asarray(Image.fromarray(np.moveaxis(colour, 0, -1)).convert("L"))[None]
    return np.tensordot(_LUMA, colour.astype(np.float32), axes=1)[None]


def _resampled(channel: np.ndarray, size: list[int]) -> np.ndarray:
    if channel.ndim == 3:
        volume = torch.from_numpy(channel.astype(np.float32))[None, None]
        mode = "area" if np.less_equal(size, channel.shape).all() else "trilinear"
        return torch.nn.functional.interpolate(volume, size, mode=mode)[0, 0].numpy()
    plane = np.atleast_2d(channel if channel.dtype == np.uint8 else channel.astype(np.float32))
    height, width = [1, *size][-2:]
    image = Image.fromarray(plane).resize((width, height), Image.Resampling.BILINEAR)
    return np.asarray(image).reshape(size)
