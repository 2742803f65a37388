"""Turns pydantic's findings into one InputError."""

from collections.abc import Iterable
from difflib import get_close_matches
from os import PathLike
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from .errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def checked(model: type[Model], values: Any, source: str = "") -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        findings = dict.fromkeys(_describe(model, finding) for finding in error.errors())
        raise InputError((f"{source}: " if source else "") + "; ".join(findings)) from None


def as_text(value: Any) -> Any:
    """Paths as text, at any depth."""
    if isinstance(value, str | PathLike):
        return str(value)
    return [as_text(item) for item in value] if isinstance(value, Iterable) and not isinstance(value, dict) else value


def _describe(model: type[BaseModel], finding: Any) -> str:
    key = ".".join(str(part) for part in finding["loc"])
    if finding["type"] == "extra_forbidden":
        nearest = get_close_matches(str(finding["loc"][-1]).lower(), _keys_beside(model, finding["loc"]), 1, 0)
        return f"unknown key {key!r}" + (f" (did you mean {nearest[0]!r}?)" if nearest else "")
    if finding["type"] == "missing":
        return f"{key} is missing"
    message = finding["msg"].removeprefix("Value error, ")
    got = "" if isinstance(finding["input"], dict | list) else f", got {finding['input']!r:.80}"
    return f"{key}: {message}{got}" if key else f"{message}{got}"


def _keys_beside(model: type[BaseModel], location: tuple[str | int, ...]) -> list[str]:
    for part in location[:-1]:
        if field := model.model_fields.get(str(part)):
            kinds = (field.annotation, *get_args(field.annotation))
            model = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), model)
    return list(model.model_fields)
