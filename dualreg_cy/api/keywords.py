"""Gives a function a keyword for each option of a class, so that no option is declared a second time."""

import functools
from collections.abc import Callable
from dataclasses import MISSING, Field, fields
from inspect import Parameter, Signature, getdoc, signature
from typing import Any, TypeVar

from dualreg_cy.core.options import BaseOptions, Groups, Names, Pairs
from dualreg_cy.core.validation import checked_options

Result = TypeVar("Result")
# As a flow's parameters, which must read back from JSON.
_JSON_TYPES: dict[object, object] = {
    Names: list[str] | str | None,
    Pairs: list[tuple[str, str]] | None,
    Groups: list[list[str]] | None,
}


def taking(
    kind: type[BaseOptions], positional: str, is_flow: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Replaces a function's parameter `options` with the options of `kind`, in its signature and in its docstring.

    Args:
        kind: The function gets its `options` as a checked value of this class.
        positional: The parameters that may also be given by position, in their order. Any other is only a keyword, so
            a new option is not added here.
        is_flow: Lists then have None as their default, and the types of JSON.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        own, declared = signature(function), {one.name: one for one in fields(kind)}
        found = {name: one for name, one in own.parameters.items() if name != "options"}
        found |= {name: _parameter(one, is_flow) for name, one in declared.items()}
        parameters = [found.pop(name).replace(kind=Parameter.POSITIONAL_OR_KEYWORD) for name in positional.split()]
        parameters += [one.replace(kind=Parameter.KEYWORD_ONLY) for one in found.values()]
        whole = Signature(parameters, return_annotation=own.return_annotation)

        @functools.wraps(function)
        def call(*positions: Any, **keywords: Any) -> Result:
            given = whole.bind(*positions, **keywords).arguments
            options = checked_options(kind, {name: given.pop(name) for name in declared.keys() & given.keys()})
            return function(**given, options=options)

        del call.__wrapped__  # or tools would look through it, at the signature without the options
        call.__signature__ = whole  # type: ignore[attr-defined]
        call.__annotations__ = {one.name: one.annotation for one in parameters} | {"return": own.return_annotation}
        lines = "".join(f"    {name}: {one.metadata['description']}\n" for name, one in declared.items())
        call.__doc__ = (getdoc(function) or "").replace("\nReturns:", f"{lines}\nReturns:")
        return call

    return decorate


def _parameter(option: Field[Any], is_flow: bool) -> Parameter:
    default, annotation = Parameter.empty if option.default is MISSING else option.default, option.type
    if is_flow and option.type in _JSON_TYPES:
        default, annotation = default or None, _JSON_TYPES[option.type]
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
