"""A user's Python objects in an experiment, and the notes that a file keeps of them.

A run folder holds no pickle, so it cannot hold these objects. It holds a note such as
``"<Python object: MyEstimator()>"``, and whoever opens the run passes the object again.
"""

import hashlib
import re
from collections.abc import Callable, Iterable
from functools import partial
from types import FunctionType
from typing import Any

from torch import Tensor, nn

from qcnn_pl.backends.registry import load_backend
from qcnn_pl.compat.runs import noted_text
from qcnn_pl.core.errors import InputError

#: A user's ``loss(outputs, targets)``.
Loss = Callable[[Tensor, Tensor], Tensor]
_NOTE = "<Python object: {}>"
_HOW_TO_PASS = {
    "model": "model=...",
    "source": "data=...",
    "loss": "loss=...",
    "backend": 'overrides={"backend": ...}',
    "estimator": 'overrides={"quantum.estimator": ...}',
    "readout": 'overrides={"quantum.readout": ...}',
    "activation": "model=...",
}


class MissingObjectError(InputError):
    """A run was made with a Python object that has not been passed again."""


def is_note(value: object) -> bool:
    return isinstance(value, str) and value.startswith(_NOTE.partition("{")[0])


def with_notes(value: object, key: str = "") -> Any:
    """A copy of nested tables in which a note stands for each object."""
    if isinstance(value, dict):
        return {name: with_notes(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [with_notes(entry) for entry in value]
    if key in _HOW_TO_PASS and not isinstance(value, str | None):
        return note(key, value)
    return value


def require(name: str, value: object) -> None:
    """Refuse a note where the object itself is needed."""
    if name in _HOW_TO_PASS and is_note(value):
        raise MissingObjectError(
            f"The {name} of this run is {value}, which a run folder cannot hold. From Python, "
            f"pass it again as {_HOW_TO_PASS[name]}."
        )


def note(key: str, value: object) -> str:
    # An address in memory differs from one process to the next.
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", (noted_text if key == "model" else repr)(value))
    if key == "backend":
        text = load_backend(value).name
    elif key == "loss":  # Two of one name must not pass for each other when a run is resumed.
        text = f"{getattr(value, '__name__', type(value).__name__)} {_hash(_content(value))}"
    elif isinstance(value, nn.Module):
        text = f"{type(value).__name__} {_hash(text)}"
    return _NOTE.format(text)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _content(value: object, depth: int = 5) -> str:
    """What decides a function's results: its code, and the numbers that it holds."""
    if isinstance(value, nn.Parameter) and value.requires_grad:
        return repr(value.shape)  # Training changes its numbers.
    if isinstance(value, Tensor):
        return repr(value.flatten()[:1000].tolist())
    if isinstance(value, str | bytes | int | float):
        return repr(value)
    parts: Iterable[object] = getattr(value, "__dict__", {}).values()
    if isinstance(value, FunctionType):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [code.co_code, *code.co_consts, *code.co_names, value.__defaults__, *cells]
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, dict | tuple):
        parts = value.values() if isinstance(value, dict) else value
    return type(value).__name__ + "".join(_content(part, depth - 1) for part in parts if depth)
