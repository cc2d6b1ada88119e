"""Edits the signature that typer, `help` and `inspect` see, to add flags or keywords to it."""

import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any


def optional_keyword(name: str, annotation: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def merge_parameters(
    function: Callable[..., Any], names: str, annotation_of: Callable[[str], Any]
) -> list[Parameter]:
    """Return the function's parameters, with `names` in place of its `**` parameter.

    A name that the function already has keeps its annotation and default, and takes its place in
    the order of `names`. The parameters that are not named stay in front.
    """
    parameters = inspect.signature(function).parameters
    declared = {name: each for name, each in parameters.items() if each.kind != each.VAR_KEYWORD}
    named = [
        declared.pop(name).replace(kind=Parameter.KEYWORD_ONLY)
        if name in declared
        else optional_keyword(name, annotation_of(name))
        for name in names.split()
    ]
    return [*declared.values(), *named]


def set_parameters(function: Any, parameters: Sequence[Parameter]) -> None:
    signature = inspect.signature(function).replace(parameters=parameters)
    annotations = {p.name: p.annotation for p in parameters if p.annotation is not p.empty}
    function.__signature__ = signature
    function.__annotations__ = annotations | {"return": signature.return_annotation}
