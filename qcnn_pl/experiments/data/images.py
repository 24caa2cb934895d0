"""Image files, and folders that hold one subfolder of them for each class."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from qcnn_pl.errors import InputError
from qcnn_pl.experiments.data.raw import Part, check_size, is_stray, label_text, natural_order

# Named, because Pillow would hand some other formats to an outside program.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_SUFFIXES = {suffix for suffix, kind in Image.registered_extensions().items() if kind in _FORMATS}


def read_class_folders(folders: list[Path], shape: Sequence[int] | None) -> list[Part]:
    """One part for each folder. They are read together, so that they agree on grey or colour."""
    listings = [_labelled_files(folder) for folder in folders]
    images = read_images([path for listing in listings for path, _ in listing], shape)
    pieces = np.split(images, np.cumsum([len(listing) for listing in listings[:-1]], dtype=int))
    return [
        Part(piece, [label for _, label in listing], folder)
        for piece, listing, folder in zip(pieces, listings, folders, strict=True)
    ]


def read_images(paths: list[Path], shape: Sequence[int] | None) -> np.ndarray:
    """Pixels from 0 to 255, shaped (images, channels, height, width).

    With a ``shape``, images are converted and resized to it. Without, they must be of one size,
    and are grey unless one has colour.
    """
    if shape is None:
        with _opened(paths[0]) as image:
            width, height = ImageOps.exif_transpose(image).size
    else:
        height, width = shape[1:]
    channels = 3 if shape is None else shape[0]
    if channels not in (1, 3):
        raise InputError(f"Image files have 1 or 3 channels, but the shape asks for {channels}.")
    check_size((len(paths), channels, height, width), paths[0].parent)
    pixels = np.empty((len(paths), height, width, channels), np.uint8)
    for index, path in enumerate(paths):
        with _opened(path) as stored:
            image = _eight_bit(ImageOps.exif_transpose(stored)).convert(
                "RGB" if channels == 3 else "L"
            )
        if image.size != (width, height) and shape is None:
            raise InputError(
                f"{path} is {image.height}×{image.width}, but {paths[0]} is {height}×{width}. "
                "Set data.shape = [channels, height, width] to resize them all."
            )
        resized = image.resize((width, height), Image.Resampling.BILINEAR)
        pixels[index] = np.asarray(resized).reshape(height, width, channels)
    if shape is None and (pixels == pixels[..., :1]).all():
        pixels = pixels[..., :1]
    return np.moveaxis(pixels, -1, 1)


def _labelled_files(folder: Path) -> list[tuple[Path, str]]:
    files = [
        path.relative_to(folder)
        for child in folder.iterdir()
        if child.is_dir()
        for path in child.rglob("*")
        if path.suffix.lower() in _SUFFIXES and path.is_file()
    ]
    files = [path for path in files if not any(is_stray(Path(part)) for part in path.parts)]
    if not files:
        raise InputError(
            f"{folder} holds no data. Expected IDX files, a .npz or .csv file, or a subfolder of "
            "images for each class."
        )
    files.sort(key=lambda path: natural_order(path.as_posix()))
    return [(folder / path, label_text(path.parts[0])) for path in files]


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path, formats=_FORMATS) as image:
            yield image
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read {path} as an image ({error}). Mend or remove it.") from error


def _eight_bit(image: Image.Image) -> Image.Image:
    """Pillow's own conversion clips 16-bit values, and shows what transparency hides."""
    if image.mode.startswith("I;16") or (image.mode == "I" and np.asarray(image).max() > 255):
        return Image.fromarray(np.rint(np.asarray(image) / 257).clip(0, 255).astype(np.uint8))
    if image.mode == "F":
        values = np.asarray(image)
        values = values * 255 if values.max() <= 1 else values
        return Image.fromarray(np.rint(values).clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image
