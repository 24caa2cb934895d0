"""Data sets known by name."""

import hashlib
import http.client
import os
import urllib.request
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import platformdirs

from qcnn_pl.errors import InputError
from qcnn_pl.experiments.data.idx import find_idx, open_idx, read_idx_folder
from qcnn_pl.experiments.data.raw import Part

_FILES = {
    ("train", "images"): "train-images-idx3-ubyte.gz",
    ("train", "labels"): "train-labels-idx1-ubyte.gz",
    ("test", "images"): "t10k-images-idx3-ubyte.gz",
    ("test", "labels"): "t10k-labels-idx1-ubyte.gz",
}
_MAX_FILE_BYTES = 2**26


class Download(NamedTuple):
    url: str
    #: SHA-256 of each file once unpacked, since mirrors compress them differently.
    checksums: tuple[str, ...]
    system_folder: str | None = None


DOWNLOADS = {
    # LeCun, Cortes and Burges.
    "mnist": Download(
        "https://ossci-datasets.s3.amazonaws.com/mnist",
        (
            "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
            "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
            "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
            "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
        ),
    ),
    # Xiao, Rasul and Vollgraf, Zalando SE, under the MIT licence.
    "fashion-mnist": Download(
        "https://github.com/zalandoresearch/fashion-mnist/raw/master/data/fashion",
        (
            "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
            "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9",
            "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
            "0402a96d92fd2663957122ceb108a494c5af83dab82d92729df917d7dec38c34",
        ),
        # Where Debian's package dataset-fashion-mnist puts it.
        "/usr/share/datasets/fashion-mnist",
    ),
}
NAMES = ("digits", *DOWNLOADS)


def read_named(name: str) -> list[Part]:
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        return [Part(digits.images / 16, [str(label) for label in digits.target], name)]
    return read_idx_folder(_fetch(name, DOWNLOADS[name]))


def _fetch(name: str, download: Download) -> Path:
    """A folder with the four files, each checked against its checksum."""
    cache = Path(os.environ.get("QCNN_PL_DATA") or platformdirs.user_cache_dir("qcnn_pl"), name)
    installed = Path(download.system_folder or cache)
    folder = installed if len(find_idx(installed)) == len(_FILES) else cache
    present = find_idx(folder)
    mirror = os.environ.get("QCNN_PL_MIRROR")
    base = f"{mirror.rstrip('/')}/{name}" if mirror else download.url
    for (role, file_name), checksum in zip(_FILES.items(), download.checksums, strict=True):
        if role not in present:
            _download(f"{base}/{file_name}", folder / file_name, checksum)
        elif _checksum(present[role]) != checksum:
            raise InputError(
                f"{present[role]} is damaged: its checksum is wrong. Delete it to fetch it again."
            )
    return folder


def _download(url: str, path: Path, checksum: str) -> None:
    advice = (
        f"Put {', '.join(_FILES.values())} in {path.parent}, or give a folder that holds them "
        "as --data."
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=path.parent) as scratch:
            partial = Path(scratch, path.name)
            with urllib.request.urlopen(url, timeout=30) as response:
                partial.write_bytes(response.read(_MAX_FILE_BYTES))
            if _checksum(partial) != checksum:
                raise InputError(f"{url} gave a file with the wrong checksum. {advice}")
            partial.replace(path)
    except InputError:
        raise
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(f"Cannot download {url} ({error}). {advice}") from error


def _checksum(path: Path) -> str | None:
    try:
        with open_idx(path) as file:
            return hashlib.sha256(file.read(_MAX_FILE_BYTES)).hexdigest()
    except (OSError, EOFError, zlib.error):
        return None
