"""Turn a table from a user's file into a validated object, or one error naming every problem."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from qcnn_pl.errors import InputError, suggest

T = TypeVar("T", bound="Table")


class Table(BaseModel):
    """A frozen TOML table that takes no unknown key and converts no type silently."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and (unknown := table.keys() - cls.model_fields.keys()):
            raise ValueError(
                " ".join(
                    f"unknown key {key!r}. {suggest(key, cls.model_fields)}"
                    for key in sorted(unknown)
                )
            )
        return table

    @classmethod
    def from_table(cls: type[T], table: Mapping[str, Any], source: object) -> T:
        """Validate a table; ``source`` names its file in errors."""
        try:
            return cls.model_validate(dict(table))
        except ValidationError as error:
            raise InputError(f"{source}: " + "\n".join(map(_describe, error.errors()))) from None


def whole_number(value: object) -> object:
    """TOML reads 1e9 as a float, though its author means a count."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _describe(problem: Any) -> str:
    # Count array entries from 1, as the file's author does.
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] == "union_tag_not_found":
        message = f"the key {problem['ctx']['discriminator']} is required."
    elif problem["type"] == "missing":
        message = "this key is required."
    elif problem["type"] in ("literal_error", "union_tag_invalid"):
        context = problem["ctx"]
        given = context.get("tag", problem["input"])
        listed = context.get("expected") or context["expected_tags"]
        choices = [choice.strip("'") for choice in listed.replace(" or ", ", ").split(", ")]
        message = f"cannot be {given!r}. {suggest(given, choices)}"
    else:
        message = f"{problem['msg']}; got {str(problem['input'])[:80]!r}."
    return f"{place}: {message}" if place else message
