"""Offers settings as keywords of the Python API."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any, TypeVar

from tailgauge.settings import Settings, make_settings
from tailgauge.settings_schema import FLAGS, KEYWORDS, TYPES, Keyword, help_with_default
from tailgauge.signatures import merge_parameters, set_parameters

Function = TypeVar("Function", bound=Callable[..., Any])


def with_keywords(names: str, rest: str | None = None) -> Callable[[Function], Function]:
    """List the settings in `names` in a function's signature and docstring.

    The function receives them in its `**` parameter, and passes that to `pop_settings`. If it takes
    other keywords there too, the signature shows those as `**rest`.
    """

    def decorate(function: Function) -> Function:
        parameters = merge_parameters(function, names, _annotation)
        if rest:
            parameters.append(Parameter(rest, Parameter.VAR_KEYWORD, annotation=Any))
        set_parameters(function, parameters)
        lines = [f"{key}: {help_with_default(key, _keyword(key).help)}" for key in _keys(names)]
        section = "\n    ".join(["Settings (None means the default):", *lines])
        function.__doc__ = f"{inspect.getdoc(function) or ''}\n\n{section}"
        return function

    return decorate


def pop_settings(names: str, keywords: dict[str, Any]) -> Settings:
    """Remove the settings in `names` from `keywords`, and validate them."""
    return make_settings(**{key: keywords.pop(key, None) for key in _keys(names)})


def _keys(names: str) -> list[str]:
    return [name for name in names.split() if name in TYPES]


def _keyword(key: str) -> Keyword:
    return KEYWORDS.get(key) or Keyword(FLAGS[key].help)


def _annotation(key: str) -> Any:
    return (_keyword(key).annotation or TYPES[key]) | None
