"""Data sets known by name."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from urllib.request import urlretrieve

import numpy as np
import platformdirs

from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data import arrays
from qcnn_pl.experiments.data.files import check_size, unpacked
from qcnn_pl.experiments.data.parts import Part, Role, role_of


class Download(NamedTuple):
    url: str
    #: Each file's checksum. That of an IDX file is taken once it is unpacked, since mirrors
    #: compress them differently.
    checksums: dict[str, str]
    credit: str


def _idx_files(*sha256: str) -> dict[str, str]:
    kinds = ("images-idx3", "labels-idx1")
    names = [f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k") for kind in kinds]
    return {name: f"sha256:{checksum}" for name, checksum in zip(names, sha256, strict=True)}


#: The MD5 sums that MedMNIST publishes. ChestMNIST is left out, because it is multi-label.
_MEDMNIST = {
    "adrenalmnist3d": "bbd3c5a5576322bc4cdfea780653b1ce",
    "bloodmnist": "7053d0359d879ad8a5505303e11de1dc",
    "breastmnist": "750601b1f35ba3300ea97c75c52ff8f6",
    "dermamnist": "0744692d530f8e62ec473284d019b0c7",
    "fracturemnist3d": "6aa7b0143a6b42da40027a9dda61302f",
    "nodulemnist3d": "8755a7e9e05a4d9ce80a24c3e7a256f3",
    "octmnist": "c68d92d5b585d8d81f7112f81e2d0842",
    "organamnist": "68e3f8846a6bd62f0c9bf841c0d9eacc",
    "organcmnist": "b9ceb9546e10131b32923c5bbeaea2b1",
    "organmnist3d": "a0c5a1ff56af4f155c46d46fbb45a2fe",
    "organsmnist": "9ab87b696fb54e2a387ebe992d6ed5f1",
    "pathmnist": "a8b06965200029087d5bd730944a56c1",
    "pneumoniamnist": "28209eda62fecd6e6a2d98b1501bb15f",
    "retinamnist": "bd4c0672f1bba3e3a89f0e4e876791e4",
    "synapsemnist3d": "1235b78a3cd6280881dd7850a78eadb6",
    "tissuemnist": "ebe78ee8b05294063de985d821c1c34b",
    "vesselmnist3d": "b41fd4f7e7e2feedddb201585ecafa1b",
}

DOWNLOADS = {
    "mnist": Download(
        "https://ossci-datasets.s3.amazonaws.com/mnist",
        _idx_files(
            "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
            "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
            "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
            "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
        ),
        "MNIST is by LeCun, Cortes and Burges.",
    ),
    "fashion-mnist": Download(
        "https://github.com/zalandoresearch/fashion-mnist/raw/master/data/fashion",
        _idx_files(
            "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
            "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9",
            "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
            "0402a96d92fd2663957122ceb108a494c5af83dab82d92729df917d7dec38c34",
        ),
        "Fashion-MNIST is by Xiao, Rasul and Vollgraf, Zalando SE (MIT licence).",
    ),
    "cifar10": Download(
        "https://www.cs.toronto.edu/~kriz",
        {"cifar-10-binary.tar.gz": "md5:c32a1d4ab5d03f1284b67883e8d87530"},
        "CIFAR-10 is by Krizhevsky, Nair and Hinton.",
    ),
    **{
        name: Download(
            "https://zenodo.org/records/10519652/files",
            {f"{name}.npz": f"md5:{checksum}"},
            "MedMNIST v2 is by Yang et al. "
            f"({'CC BY-NC 4.0' if name == 'dermamnist' else 'CC BY 4.0'}).",
        )
        for name, checksum in _MEDMNIST.items()
    },
}
NAMES = ("digits", "bars-and-stripes", *DOWNLOADS)


def read_named(name: str, shape: Sequence[int] | None) -> list[Part]:
    if name == "bars-and-stripes":
        return _bars_and_stripes(*(shape[-2:] if shape else (8, 8)))
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        return [Part(digits.images[:, None] / 16, digits.target, name, kind="pictures")]
    path, *others = _fetch(name, DOWNLOADS[name])
    if others:
        parts = arrays.read_idx_folder(path.parent)
    else:
        parts = arrays.read_npz(path) if path.suffix == ".npz" else arrays.read_cifar_archive(path)
    parts[0].notes.append(DOWNLOADS[name].credit)
    return parts


def _bars_and_stripes(height: int, width: int) -> list[Part]:
    """Images whose columns (bars) or rows (stripes) are each −1 or 1, under Gaussian noise.

    The seed and the order of the draws give the very images of arXiv:2403.07059. NumPy never
    changes the stream of ``RandomState``, so a stored run finds them again.
    """
    check_size((1000, height, width), "bars-and-stripes", "Choose a smaller data.shape.")
    random = np.random.RandomState(42)

    def drawn(role: Role, count: int) -> Part:
        images, labels = np.empty((count, 1, height, width)), []
        for image in images:
            is_striped = random.rand() > 0.5
            lines = random.rand(height, 1) if is_striped else random.rand(1, width)
            image[:] = np.where(lines > 0.5, 1, -1) + random.normal(0, 0.5, image.shape)
            labels.append("stripes" if is_striped else "bars")
        return Part(images, np.array(labels), "bars-and-stripes", role, kind="pictures")

    return [drawn("train", 1000), drawn("test", 200)]


def _fetch(name: str, download: Download) -> list[Path]:
    """The set's files, each checked against its checksum, and downloaded if it is missing."""
    root = Path(os.environ.get("QCNN_PL_DATA") or platformdirs.user_cache_dir("qcnn_pl"))
    # Debian's packages have a folder of their own, and MedMNIST's sets may share one.
    for folder in (Path("/usr/share/datasets", name), root / "medmnist", root / name):
        if all(paths := [_present(folder, file_name) for file_name in download.checksums]):
            break
    mirror = os.environ.get("QCNN_PL_MIRROR")
    base = f"{mirror.rstrip('/')}/{name}" if mirror else download.url
    found = []
    for path, (file_name, checksum) in zip(paths, download.checksums.items(), strict=True):
        if path and not _has_checksum(path, checksum):
            raise InputError(f"{path} is damaged: its checksum is wrong. Delete it, and try again.")
        try:
            found.append(path or _download(f"{base}/{file_name}", folder / file_name, checksum))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot download {base}/{file_name} ({error}). Put "
                f"{', '.join(download.checksums)} in {folder}, or give your copy as --data."
            ) from error
    return found


def _present(folder: Path, file_name: str) -> Path | None:
    """The file if it is there. An IDX file may go by any of its usual names."""
    if match := arrays.IDX_NAME.search(file_name):
        return arrays.find_idx(folder).get((role_of(match[1]), match[2]))
    return folder / file_name if (folder / file_name).is_file() else None


def _has_checksum(path: Path, checksum: str) -> bool:
    algorithm, expected = checksum.split(":")
    with unpacked(path) if arrays.IDX_NAME.search(path.name) else path.open("rb") as file:
        return hashlib.file_digest(file, algorithm).hexdigest() == expected  # type: ignore[call-overload]


def _download(url: str, path: Path, checksum: str) -> Path:
    from pooch import HTTPDownloader

    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        partial = Path(folder, path.name)
        if url.startswith("file:"):
            urlretrieve(url, partial)
        else:
            HTTPDownloader(timeout=30, chunk_size=2**16)(url, partial, None)
        if not _has_checksum(partial, checksum):
            raise ValueError("the file has the wrong checksum")
        return partial.replace(path)
