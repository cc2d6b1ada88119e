"""Gives a command its flags: those of the settings, and those that say how to read a file."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from tailgauge.cli.reading import READING_FLAGS
from tailgauge.settings_schema import FLAGS, SEPARATORS, TYPES, help_with_default
from tailgauge.signatures import merge_parameters, optional_keyword, set_parameters

Command = Callable[..., None]

# Parameters that several commands have, and that are not settings.
Tapes = Annotated[
    list[Path],
    Argument(metavar="TAPE...", help="Files or folders of prices, or - for standard input."),
]
ConfigFile = Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the report and its tables here.")]
Url = Annotated[str | None, Option("--url", metavar="URL", help="A running monitor's address.")]


def with_flags(names: str) -> Callable[[Command], Command]:
    """Give a command a flag for each setting in `names`. It receives them as `**flags`.

    `--help` follows the order of `names`, so they may include the command's other parameters.
    A parameter `hints` is replaced by a flag for each field of its class, and these come last.
    """

    def decorate(command: Command) -> Command:
        parameters = [p for p in merge_parameters(command, names, _option) if p.name != "hints"]
        kind = command.__annotations__.get("hints")
        hints = (
            sorted((f.name for f in fields(kind)), key=list(READING_FLAGS).index) if kind else []
        )
        parameters += [optional_keyword(name, READING_FLAGS[name]) for name in hints]

        @wraps(command)
        def run(**given: Any) -> None:
            if kind:
                given["hints"] = kind(**{name: given.pop(name) for name in hints})
            command(**given)

        set_parameters(run, parameters)
        return run

    return decorate


def _option(key: str) -> Any:
    """Typer parses lists, switches and numbers. `load_settings` validates every value."""
    flag = FLAGS[key]
    scalar = next((kind for kind in (bool, int, float) if TYPES[key] in (kind, kind | None)), str)
    parsed = list[str] if key in SEPARATORS else scalar
    option = Option(flag.name, metavar=flag.metavar, help=help_with_default(key, flag.help))
    return Annotated[parsed | None, option]
