"""What the readers of files share: listing them, unpacking them, and a limit on their size."""

import gzip
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tarfile import TarError
from typing import IO, cast

from qcnn_pl.core.errors import InputError

#: The most values in one part of a data set: 2 GiB as float32.
MAX_VALUES = 2**29
OR_ARRAYS = "You can also load the data yourself, and call train(..., data=(X, y))."
_DAMAGE = OSError, EOFError, ValueError, struct.error, zlib.error, zipfile.BadZipFile, TarError


def check_size(shape: Sequence[int], source: object, advice: str = "Use fewer samples.") -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{source} is over the limit of {MAX_VALUES:,} values. {advice}")


@contextmanager
def unpacked(path: Path | zipfile.Path) -> Iterator[IO[bytes]]:
    """A file's content, less any gzip. Whatever fails to parse in the block is called damaged."""
    try:
        with path.open("rb") as file:
            # Browsers unpack downloads without renaming them, so the name cannot decide.
            is_gzip = file.peek(2).startswith(b"\x1f\x8b")  # type: ignore[attr-defined]
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzip else file
    except (InputError, PermissionError):
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Get it again.") from error


def visible_entries(folder: Path) -> list[Path]:
    """What a folder holds, less what a file manager, an editor or an archiver left there."""
    return sorted(
        path
        for path in folder.iterdir()
        if not path.name.startswith((".", "~$", "__MACOSX"))
        and path.name.lower() not in ("thumbs.db", "desktop.ini")
    )
