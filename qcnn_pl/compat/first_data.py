"""How earlier releases read data. Their runs must go on seeing what they were trained on.

Up to 0.3, masks counted as samples. Release 0.1 also stored no preparation, divided by 255 or by
nothing, cut image files to 8 bits, and passed over some files.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from qcnn_pl.experiments.data.files import visible_entries
from qcnn_pl.experiments.data.images import ImageReader, opened, planes
from qcnn_pl.experiments.data.named import NAMES
from qcnn_pl.experiments.data.parts import Data, Names, Part
from qcnn_pl.experiments.data.preparation import Extent, Preparation, in_own_units
from qcnn_pl.experiments.data.sources import Reader
from qcnn_pl.experiments.data.tables import Known


class ReaderWithMasks(ImageReader):
    def entries(self, folder: Path, depth: int) -> list[Path]:
        return visible_entries(folder)


class _FirstReader(ImageReader):
    def entries(self, folder: Path, depth: int) -> list[Path]:
        """It knew fewer formats, and followed no link inside a class's folder."""
        paths = [
            p for p in visible_entries(folder) if p.suffix.lower() not in (".avif", ".jp2", ".j2k")
        ]
        return [path for path in paths if not (depth > 1 and path.is_dir() and path.is_symlink())]

    def picture(self, path: Path) -> np.ndarray:
        with opened(path) as stored:
            image = ImageOps.exif_transpose(stored)
        values = np.asarray(image)
        if image.mode.startswith("I;16") or (image.mode == "I" and values.max() > 255):
            image = Image.fromarray(np.rint(values / 257).clip(0, 255).astype(np.uint8))
        elif image.mode == "F":
            values = values * 255 if values.max() <= 1 else values
            image = Image.fromarray(np.rint(values).clip(0, 255).astype(np.uint8))
        elif image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        return planes(image.convert("RGB"))


def assumed_preparation(manifest: Mapping[str, Any], keys: Data) -> Preparation:
    """The likeliest one for a run of 0.1. The digits came as 0 to 1, and all else as 8 bits."""
    scale = full_scale = 1.0 if keys.source == "digits" else 255.0
    extent = Extent.filling(full_scale) if keys.source in NAMES else None
    if not extent and in_own_units(keys, full_scale):
        top = float(np.abs(keys.mean).max() + 2 * np.max(keys.std))
        scale, full_scale = 1, Extent.filling(top).full_scale
    shape, classes = tuple(manifest["shape"]), manifest["classes"]
    plain = Preparation(shape, classes, classes, scale, [0.0], [1.0], full_scale, extent)
    return plain.with_moments_of(keys)


def first_reading(manifest: Mapping[str, Any], keys: Data) -> tuple[list[Part], Data, Preparation]:
    """The source as 0.1 read it, and the keys and the preparation that give 0.1's tensors."""
    images, path = _FirstReader(keys), Path(keys.source)
    # Folders called train and test could be taken for the classes.
    if all((path / name).is_dir() for name in manifest["classes"]):
        parts = [images.read_folder(path)]
    else:
        parts = Reader(keys, Known(names=Names(), is_trusted=True), images).parts()
    # An archive's validation arrays were dropped. A folder's were the test part if it had none.
    if path.is_file() and parts[0].role == "train":
        parts = [part for part in parts if part.role != "validation"]
    low, high = min(p.values.min() for p in parts), max(p.values.max() for p in parts)
    scale, extent = 255 if low >= 0 and 1 < high <= 255 else 1, Extent.of(parts[0].values)
    found = replace(assumed_preparation(manifest, keys), scale=scale, extent=extent)
    # Flat rows always had their channels first.
    changes = {"scale": scale, "channels": "first" if parts[0].values.ndim == 2 else None}
    found = replace(found, full_scale=extent.full_scale, as_released=True)
    return parts, keys.model_copy(update=changes), found
