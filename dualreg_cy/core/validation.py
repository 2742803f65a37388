"""Checks what a user gives, and turns pydantic's findings into one InputError."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, fields, is_dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import TypeAdapter, ValidationError

from .errors import InputError
from .options import Groups, Kind, Names, Pairs

Model = TypeVar("Model")
PATH_VALUES = ("FILE", "DIR", "SCAN")
# One slash is enough, since pathlib makes one of two. A drive has a single letter.
_URL = re.compile(r"[A-Za-z][\w+.:-]+:[/\\]")


def local_path(given: Any) -> Path:
    """Returns a path, and refuses a URL, which would otherwise become a folder named after its scheme."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected a file's path, got {type(given).__name__}")
    if _URL.match(str(given)):
        raise InputError(f"{given}: it is a URL, and only local files and folders can be used; copy or mount it")
    return Path(given)


@cache
def _adapter(model: Any) -> TypeAdapter[Any]:
    return TypeAdapter(model)


def checked(model: type[Model], values: Any, source: str = "") -> Model:
    """Builds a pydantic model or a data class. `source` names the file that the values come from."""
    kind: Any = model
    try:
        return _adapter(kind).validate_python(values)
    except ValidationError as error:
        findings = dict.fromkeys(_describe(model, finding) for finding in error.errors())
        raise InputError((f"{source}: " if source else "") + "; ".join(findings)) from None


def checked_options(kind: type[Kind], given: Mapping[str, Any], source: str = "") -> Kind:
    """Builds options from values as people write them. A value of None leaves an option at its default."""
    declared, values = {one.name: one for one in fields(kind)}, dict(given)
    for name in given.keys() & declared.keys():
        try:
            if values.pop(name) is not None:
                values[name] = _normalised(declared[name], given[name])
        except InputError as error:
            raise InputError(": ".join(filter(None, [source, name, str(error).removeprefix(f"{name}: ")]))) from None
    return checked(kind, values, source)


def with_each_text(value: Any, change: Callable[[str], Any]) -> Any:
    """Changes a text or a path, or each of those in a collection of any depth."""
    if isinstance(value, str | os.PathLike):
        return change(str(value))
    is_collection = isinstance(value, Iterable) and not isinstance(value, Mapping | bytes)
    return [with_each_text(item, change) for item in value] if is_collection else value


def _normalised(option: Field[Any], value: Any) -> Any:
    value = with_each_text(value, _checked_path if option.metadata.get("value") in PATH_VALUES else _checked_text)
    if convert := option.metadata.get("convert"):
        value = convert(value)
    if option.type == Names:  # one name needs no list, and points are often numbered
        return [str(name) if type(name) is int else name for name in (value if isinstance(value, list) else [value])]
    if option.type == Groups and isinstance(value, str):
        return [[value]]
    is_flat = isinstance(value, list) and value and all(isinstance(item, str) for item in value)
    return [value] if is_flat and option.type in (Pairs, Groups) else value


def _checked_text(text: str) -> str:
    if not text or "\0" in text:
        raise InputError(f"expected some text, got {text!r}")
    return text


def _checked_path(text: str) -> str:
    try:
        os.fsencode(local_path(_checked_text(text)))
    except UnicodeError:
        raise InputError("this locale cannot spell the path; set LC_ALL=C.UTF-8") from None
    return text


def _describe(model: Any, finding: Any) -> str:
    key = ".".join(str(part) for part in finding["loc"])
    if finding["type"] in ("unexpected_keyword_argument", "extra_forbidden"):
        nearest = get_close_matches(str(finding["loc"][-1]).lower(), _keys_beside(model, finding["loc"]), 1, 0)
        return f"unknown key {key!r}" + (f" (did you mean {nearest[0]!r}?)" if nearest else "")
    if finding["type"] == "missing":
        return f"{key} is missing"
    message = finding["msg"].removeprefix("Value error, ")
    got = "" if isinstance(finding["input"], dict | list) else f", got {finding['input']!r:.80}"
    return f"{key}: {message}{got}" if key else f"{message}{got}"


def _keys_beside(kind: Any, location: tuple[str | int, ...]) -> list[str]:
    """Returns the keys of the data class or model that holds the last part of `location`."""
    types = {one.name: one.type for one in fields(kind)} if is_dataclass(kind) else getattr(kind, "model_fields", {})
    if len(location) == 1:
        return list(types)
    return [key for inner in get_args(types.get(str(location[0]))) for key in _keys_beside(inner, location[1:])]
