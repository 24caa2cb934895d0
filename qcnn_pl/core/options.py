"""Turn the declaration of an option into its check, its place in a signature, and its help."""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, fields
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast, get_args

import numpy as np

from qcnn_pl.core.errors import InputError, suggest

Documented = TypeVar("Documented", bound=Callable[..., object])
#: One entry of a ``ValidationError`` of pydantic.
Problem = Mapping[str, Any]
#: The key that says which kind of table one is, where several kinds may stand.
_TAG = "type"
#: The default of an option whose value is chosen for each layer.
AUTO = "auto"


class Option(NamedTuple):
    default: object
    help: str
    group: str = ""


def option(default: object, group: str, help: str) -> Any:
    """Declare a field of a dataclass as an option."""
    return field(default=default, metadata={"option": Option(default, help, group)})


def declared(kind: type) -> dict[str, Option]:
    return {each.name: each.metadata["option"] for each in fields(kind) if each.metadata}


def checked_values(kind: type, values: Mapping[str, object]) -> dict[str, Any]:
    """Values for fields of a dataclass, as plain Python, or one error that names every bad one."""
    from pydantic import ValidationError

    checked, problems = {}, []
    for each in (each for each in fields(kind) if each.name in values):
        value, annotation = _plain(values[each.name]), cast(type, each.type)
        if isinstance(each.default, bool) and value in (0, 1):
            value = bool(value)
        try:
            checked[each.name] = _validator(annotation)(value)
        except ValidationError as error:
            problems.append(f"{each.name} {complaint(error.errors(), annotation)}")
    if problems:
        raise InputError(" ".join(sorted(problems)))
    return checked


def _plain(value: object) -> object:
    """Python's numbers in place of NumPy's, 1000 in place of 1e3, and a tuple for a list."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(cast(float, value)) if is_whole else value


def complaint(problems: Sequence[Problem], annotation: object = None) -> str:
    """What is wrong with one value, of a keyword or in a file, in words that follow its name."""
    problem, given = problems[0], problems[0]["input"]
    match problem["type"]:
        case "value_error":
            return str(problem["ctx"]["error"])
        case "missing":
            return "this key is required."
        case "union_tag_not_found":
            return f"the key {_TAG!r} is required."
        case "union_tag_invalid":
            tag, choices = problem["ctx"]["tag"], _listed(problem["ctx"]["expected_tags"])
            return f"{_TAG} cannot be {tag!r}. {suggest(tag, choices)}"
        case "literal_error":
            choices = _listed(problem["ctx"]["expected"])
            return f"cannot be {given!r}. {suggest(given, choices)}"
    wanted = " or ".join(each["msg"].partition(" should ")[2] or each["msg"] for each in problems)
    if (parts := get_args(annotation)) and isinstance(parts[-1], str):
        off = ", or None to turn it off" if type(None) in get_args(parts[0]) else ""
        wanted = f"be {parts[-1]}{off}"
    return f"must {wanted}; got {repr(given)[:80]}."


def _listed(choices: str) -> list[object]:
    """The values in pydantic's text, such as ``'max', 'avg' or None``."""
    return [ast.literal_eval(choice) for choice in re.findall("'.*?'|None", choices)]


def takes_options(options: Mapping[str, Option]) -> Callable[[Documented], Documented]:
    """Show options in place of ``**options`` in a signature, and of ``{options}`` in its help."""

    def decorate(target: Documented) -> Documented:
        function: Any = target.__init__ if inspect.isclass(target) else target
        signature = inspect.signature(function)
        own = [
            parameter
            for parameter in signature.parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD and parameter.name not in options
        ]
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=each.default)
            for name, each in options.items()
        ]
        function.__signature__ = signature.replace(parameters=own + keywords)
        entries = "\n    ".join(
            textwrap.fill(f"{name}: {each.help}", 92, subsequent_indent=" " * 8)
            for name, each in options.items()
        )
        target.__doc__ = inspect.cleandoc(target.__doc__ or "").replace("{options}", entries)
        return target

    return decorate


@cache
def _validator(annotation: type) -> Callable[[object], object]:
    from pydantic import ConfigDict, TypeAdapter

    rules = ConfigDict(strict=True, arbitrary_types_allowed=True)
    return TypeAdapter(annotation, config=rules).validate_python
