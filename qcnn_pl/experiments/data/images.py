"""Image files, with every level that they hold, and folders of them."""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, ImageSequence
from PIL.TiffImagePlugin import BITSPERSAMPLE, PLANAR_CONFIGURATION

from qcnn_pl.core.errors import InputError
from qcnn_pl.core.geometry import size_text
from qcnn_pl.experiments.data.files import check_size, visible_entries
from qcnn_pl.experiments.data.labels import naturally_sorted
from qcnn_pl.experiments.data.layout import resized
from qcnn_pl.experiments.data.parts import Data, Part
from qcnn_pl.experiments.data.preparation import Extent

HOW_TO_LABEL = "Put the images in a subfolder for each class, and give the folder above those."
_REGISTERED = Image.registered_extensions()
# Named, because Pillow would hand some other formats to an outside program.
_WANTED = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
_FORMATS = [name for name in _WANTED if name in _REGISTERED.values()]
IMAGE_SUFFIXES = tuple(suffix for suffix, name in _REGISTERED.items() if name in _FORMATS)
#: A word at either end of a file's name that marks a mask, or the image that has one.
_WORD_AT_AN_END = r"(?i)[-_ .]({0})([-_ ]?\d)?$|^({0})[-_ .]"
_MASK = re.compile(_WORD_AT_AN_END.format("mask|seg|segmentation|gt"))
_IMAGE = re.compile(_WORD_AT_AN_END.format("image|img"))
_SET_SHAPE = "Set data.shape = [channels, height, width] to resize them."


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES and path.is_file()


class ImageReader:
    """Reads image files into parts.

    With ``data.shape``, pictures are converted and resized to it. Without, they must be of one
    size, and are grey unless one has colour.
    """

    def __init__(self, keys: Data) -> None:
        self._shape, self._background = keys.shape, keys.background
        #: What was done to how many pictures, as the end of a sentence.
        self._remarks: Counter[str] = Counter()

    def find(self, folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
        """The samples' files at any depth. Links are followed, unless they lead in a circle."""
        if (real := folder.resolve()) not in above:
            for path in self.entries(folder, depth=len(above) + 1):
                if is_image(path):
                    yield path
                elif path.is_dir():
                    yield from self.find(path, (*above, real))

    def entries(self, folder: Path, depth: int) -> list[Path]:
        """What a folder holds, less the masks, such as scan_mask.png beside scan.png."""
        paths = visible_entries(folder)
        masks = {path for path in paths if _MASK.search(path.stem)}
        scans = {_IMAGE.sub("", p.stem) for p in paths if masks and p not in masks and is_image(p)}
        return [p for p in paths if p not in masks or _MASK.sub("", p.stem) not in scans]

    def read_folder(self, folder: Path) -> Part:
        """Each subfolder is a class. With no images in subfolders, the folder is unlabelled."""
        names = naturally_sorted(path.relative_to(folder).as_posix() for path in self.find(folder))
        if not names:
            raise InputError(f"{folder} holds no images. {HOW_TO_LABEL}")
        labelled = [name for name in names if "/" in name]
        part = self.read([folder / name for name in labelled or names], folder)
        if labelled:
            part.labels = np.array([name.partition("/")[0] for name in labelled])
        return part

    def read(self, paths: list[Path], source: Path) -> Part:
        shape, first = self._shape, self.picture(paths[0]).shape[1:]
        if shape and (len(shape) != len(first) + 1 or shape[0] not in (1, 3)):
            raise InputError(f"{paths[0]} needs a data.shape such as {[1, *first]}, not {shape}.")
        size = (len(paths), *(shape or (3, *first)))
        check_size(size, f"{source}, with {len(paths):,} images,", _SET_SHAPE)
        self._remarks.clear()
        pictures, depths = [], []
        for path in paths:
            values = self.picture(path)
            if values.ndim != len(first) + 1 or (not shape and values.shape[1:] != first):
                raise InputError(
                    f"{path} is {size_text(values.shape[1:])}, but {paths[0]} is "
                    f"{size_text(first)}. {_SET_SHAPE}"
                )
            depths.append(values.dtype.name)
            pictures.append(resized(values, shape) if shape else _grey_if_colourless(values))

        channels = max(map(len, pictures))
        stack = np.stack([np.broadcast_to(p, (channels, *p.shape[1:])) for p in pictures])
        if len(set(depths)) > 1:
            stack = _on_one_scale(stack, np.array(depths))
            self._remarks["differ in bit depth, and each depth is scaled to 0–1"] = len(paths)
        part = Part(stack, None, source, kind="pictures", files=paths, how_to_label=HOW_TO_LABEL)
        part.identifiers = {"file": [str(path) for path in paths]}
        part.notes = [f"{source.name}: {n:,} images {done}." for done, n in self._remarks.items()]
        return part

    def picture(self, path: Path) -> np.ndarray:
        """(channels, height, width), or (channels, depth, height, width) for a stack of pages."""
        with opened(path) as image:
            tags = getattr(image, "tag_v2", {})
            bits = tags.get(BITSPERSAMPLE, ())
            # Pillow misreads these without complaint.
            if tags.get(PLANAR_CONFIGURATION) == 2 and len(bits) > 1 and max(bits) > 8:
                raise InputError(f"{path} has 16-bit colour in separate planes. Interleave them.")
            frames = getattr(image, "n_frames", 1)
            if frames > 1 and image.format == "TIFF":
                check_size((frames, len(image.getbands()), *image.size), path)
                pages = [self._frame(page) for page in ImageSequence.Iterator(image)]
                if len({page.shape for page in pages}) == 1:
                    return np.stack(pages, axis=1)
                self._remarks["have pages of several sizes, and only the first is read"] += 1
                return pages[0]
            if frames > 1:
                self._remarks["are read by their first frame"] += 1
            packing = _packing(image)
            if packing.startswith(("RGB;16", "RGBA;16")) and image.format in ("PNG", "TIFF"):
                return self._deep_colour(path, packing)
            if _is_cut_to_eight_bits(image):
                self._remarks["are cut to 8 bits. Opaque TIFF files would keep every level"] += 1
            return self._frame(image)

    def _frame(self, image: Image.Image) -> np.ndarray:
        image = ImageOps.exif_transpose(image)
        # Pillow's conversions would clip these to 8 bits.
        if image.mode.startswith(("I", "F")):
            return planes(image)
        if image.has_transparency_data:
            image = image.convert("RGBA")
            behind = Image.new("RGBA", image.size, self._behind(planes(image)))
            image = Image.alpha_composite(behind, image)
        return planes(image.convert("L" if image.mode in ("1", "L") else "RGB"))

    def _behind(self, rgba: np.ndarray) -> str:
        """White, unless the picture is so bright that it would vanish on that."""
        opacity = rgba[3]
        if self._background or opacity.min() == 255 or not opacity.any():
            return self._background or "white"
        is_bright = np.average(rgba[:3].mean(axis=0), weights=opacity) > 0.9 * 255
        colour = "black" if is_bright else "white"
        self._remarks[f"are partly clear, and are laid on {colour} (see data.background)"] += 1
        return colour

    def _deep_colour(self, path: Path, packing: str) -> np.ndarray:
        """Pillow keeps only the high byte of 16-bit colour, so read again, with bytes swapped."""
        order = packing[-1].replace("N", sys.byteorder[0].upper())
        swapped = packing[:-1] + {"B": "L", "L": "B"}[order]
        with opened(path) as image, opened(path) as again:
            again.tile = [
                tile._replace(args=swapped if tile.args == packing else (swapped, *tile.args[1:]))
                for tile in again.tile
            ]
            high, low = (planes(ImageOps.exif_transpose(each)) for each in (image, again))
        values = high.astype(np.uint16) * 256 + low
        if len(values) == 3:
            return values
        opacity, behind = values[3] / 65535, 65535 if self._behind(high) == "white" else 0
        return np.rint(values[:3] * opacity + behind * (1 - opacity)).astype(np.uint16)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with Image.open(path, formats=_FORMATS) as image:
            yield image
    except InputError:
        raise
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(
            f"Cannot read {path} as an image ({error}). Remove it, or give a .npz file of arrays."
        ) from error


def planes(image: Image.Image) -> np.ndarray:
    """An image's values with the channels first."""
    return np.moveaxis(np.atleast_3d(np.asarray(image)), -1, 0)


def _packing(image: Any) -> str:
    """Pillow's name for how the file packs its pixels, such as ``RGB;16B``."""
    arguments = image.tile[0].args if image.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def _is_cut_to_eight_bits(image: Any) -> bool:
    if image.format == "PPM" and image.mode == "RGB":
        return isinstance(image.tile[0].args, tuple) and image.tile[0].args[-1] > 255
    return ";16" in _packing(image) and image.mode in ("RGBA", "CMYK")


def _grey_if_colourless(values: np.ndarray) -> np.ndarray:
    return values[:1].copy() if len(values) > 1 and (values == values[:1]).all() else values


def _on_one_scale(stack: np.ndarray, depths: np.ndarray) -> np.ndarray:
    stack = stack.astype(np.float32)
    for depth in np.unique(depths):
        chosen = depths == depth
        stack[chosen] /= 255 if depth == "uint8" else Extent.of(stack[chosen]).full_scale
    return stack
