"""The models by name, and the `name:key=value,key=value` text that asks for one."""

import difflib
import inspect
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

import msgspec

from forecasters.auto.forecaster import Auto
from forecasters.batched import Ask, BatchedForecaster
from forecasters.ewma import Ewma
from forecasters.ewma_dcs import EwmaDcs
from forecasters.garch.forecaster import Egarch, Garch, GarchDcs
from forecasters.gas.forecaster import Gas
from forecasters.historical import Historical
from forecasters.llm.forecaster import Llm
from forecasters.lpa.forecaster import GarchLpa
from forecasters.normal import Normal
from forecasters.protocol import Forecaster, Options, Series
from forecasters.timesfm.forecaster import TimesFm

FORECASTERS: dict[str, type[Forecaster[Any]]] = {
    "auto": Auto,
    "historical": Historical,
    "normal": Normal,
    "ewma": Ewma,
    "ewma-dcs": EwmaDcs,
    "garch": Garch,
    "egarch": Egarch,
    "garch-dcs": GarchDcs,
    "garch-lpa": GarchLpa,
    "gas": Gas,
    "timesfm": TimesFm,
    "llm": Llm,
}
BUILT_IN = dict(FORECASTERS)
REPLACEABLE = ("egarch",)
"""A user's model may have had one of these names before we did, and it keeps the name."""


class ModelError(ValueError):
    """A model's text names no model, or gives it an option that it cannot take."""


class OptionHelp(NamedTuple):
    key: str
    default: object
    allowed: str
    meaning: str
    choices: tuple[str, ...]
    """Every value that it can take, unless it can be a number."""


@dataclass(frozen=True)
class Model:
    """A checked request for a forecaster."""

    label: str
    family: str
    options: Options
    reach: tuple[float, ...] | None = None
    """The only levels that it can forecast, if not all."""
    ask: Ask | None = field(default=None, compare=False)
    """What answers a batched model on the spot. Live there is none."""
    unlisted: type[Forecaster[Any]] | None = None
    """Its class, if no text can ask for it."""

    @property
    def kind(self) -> type[Forecaster[Any]]:
        return self.unlisted or FORECASTERS[self.family]

    def build(self, levels: Sequence[float], series: Series | None = None) -> Forecaster[Any]:
        forecaster = self.kind(self.options, levels, series)
        if isinstance(forecaster, BatchedForecaster):
            forecaster.ask = self.ask
        return forecaster

    @property
    def is_batched(self) -> bool:
        return issubclass(self.kind, BatchedForecaster)

    @property
    def is_custom(self) -> bool:
        return self.kind is not BUILT_IN.get(self.family) and not self.unlisted

    @property
    def gives_distribution(self) -> bool:
        return self.kind.gives_distribution

    @property
    def definition(self) -> str:
        """The text with every option that has an effect: equal ones give equal forecasts."""
        return f"{self.family}:" + ",".join(
            f"{key}={str(value).lower() if isinstance(value, bool) else value}"
            for key, value in sorted(msgspec.structs.asdict(self.options).items())
            if not self.options.problem([key])
        )

    def caution(self, level: float) -> str | None:
        """Why its figures at `level` will be off: a known bias, or a window that is too short."""
        if self.options.bias:
            return f"{self.label} {self.options.bias}"
        needed = math.ceil(round(1.0 / (1.0 - level), 6))
        if not self.options.empirical or min(self.options.window, self.options.warmup) >= needed:
            return None
        return (
            f"{self.label} reads its tail from past returns, and level {level} takes at least "
            f"{needed:,} of them. With fewer it understates the risk: raise window and warmup."
        )


def register(name: str, forecaster: type[Forecaster[Any]]) -> None:
    """Add a user's model. A name can be registered again, as a notebook cell is run again."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w.-]{0,49}", name):
        raise ModelError(f"{name!r} cannot name a model. Use a letter, then letters, digits or -_.")
    if name in BUILT_IN and name not in REPLACEABLE:
        raise ModelError(f"{name!r} is one of tailgauge's own models. Choose another name.")
    if inspect.isabstract(forecaster):
        raise ModelError(f"{forecaster.__name__} has no method forecast(history, fresh). Add it.")
    for option in msgspec.structs.fields(forecaster.options_type):
        if option.required or option.name == "name":
            raise ModelError(f"Model {name!r}: give each option a default, and call none `name`.")
    FORECASTERS[name] = forecaster


def parse_model(text: str) -> Model:
    """Read `name` or `name:key=value,...`. The text is the label, unless `name=` gives another.

    A `window` given alone is also the warm-up. A `warmup` given alone widens the window to hold it.
    """
    text = text.strip()
    family, _, listed = (part.strip() for part in text.partition(":"))
    if family not in FORECASTERS:
        hint = suggest(family, FORECASTERS)
        raise ModelError(f"There is no model {family!r}. {hint} One of your own needs --plugin.")
    given = _split_options(text, listed)
    label = given.pop("name", text)
    if not label or not label.isprintable() or len(label) > 200:
        raise ModelError(f"Model {text!r}: give it a name= of 1 to 200 printable characters.")

    known = {option.key: option for option in describe_options(family)}
    for key in given:
        if key not in known:
            hint = suggest(key, [*known, "name"])
            raise ModelError(f"Model {text!r}: {family} has no option {key!r}. {hint}")
    if "window" in given:
        given.setdefault("warmup", given["window"])
    options_type = FORECASTERS[family].options_type
    for key, value in given.items():
        try:
            msgspec.convert({key: value}, options_type, strict=False)
        except msgspec.ValidationError:
            allowed = known[key].allowed
            raise ModelError(f"Model {text!r}: {key} must be {allowed}, not {value!r}.") from None
    options = msgspec.convert(given, options_type, strict=False)
    if "warmup" in given and "window" not in given:
        options = msgspec.structs.replace(options, window=max(options.window, options.warmup))
    if problem := options.problem(given):
        raise ModelError(f"Model {text!r}: {problem}.")
    return Model(label, family, options)


def check_members(models: Sequence[Model]) -> None:
    """A member is another of these models, and has no members of its own."""
    plain = [model.label for model in models if not model.options.member_labels]
    for model in models:
        for label in model.options.member_labels:
            if label not in plain:
                raise ModelError(
                    f"Model {model.label!r}: its member {label!r} is not the label of another "
                    f"model with no members. Add --model {label}, or give that model name={label}."
                )


def describe_model(family: str) -> str:
    """One line on what the model is."""
    return (inspect.getdoc(FORECASTERS[family]) or "").partition("\n")[0]


def describe_options(family: str) -> list[OptionHelp]:
    """Each option with its default, its range and its meaning, read from its annotation."""
    options_type = FORECASTERS[family].options_type
    hints = get_type_hints(options_type, include_extras=True)
    described = []
    for option in msgspec.structs.fields(options_type):
        hint = hints[option.name]
        kind, metas = _unwrap(hint)
        meaning = "".join(meta.description or "" for meta in metas)
        described.append(
            OptionHelp(option.name, option.default, _allowed(hint), meaning, _choices(kind))
        )
    return described


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else all of them."""
    choices = {choice.lower(): choice for choice in known}
    if nearest := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean {choices[nearest[0]]!r}?"
    return f"Choose from {', '.join(choices.values())}."


def _split_options(text: str, listed: str) -> dict[str, str]:
    given: dict[str, str] = {}
    for item in listed.split(",") if listed else ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise ModelError(f"Model {text!r}: write each option as key=value, not {item!r}.")
        if key in given:
            raise ModelError(f"Model {text!r}: {key} is given twice. Keep one.")
        given[key] = value
    return given


def _unwrap(hint: Any) -> tuple[Any, list[msgspec.Meta]]:
    kind, *notes = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    return kind, [note for note in notes if isinstance(note, msgspec.Meta)]


def _choices(kind: Any) -> tuple[str, ...]:
    if kind is bool:
        return ("false", "true")
    return tuple(map(str, get_args(kind))) if get_origin(kind) is Literal else ()


def _allowed(hint: Any) -> str:
    kind, metas = _unwrap(hint)
    if choices := _choices(kind):
        return " or ".join(choices)
    if get_origin(kind) is Union:
        return ", or ".join(map(_allowed, get_args(kind)))
    words = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
    bounds = ((word, getattr(meta, key)) for meta in metas for key, word in words.items())
    limits = " and ".join(f"{word} {bound}" for word, bound in bounds if bound is not None)
    noun = {int: "a whole number", float: "a number", str: "text"}.get(kind, f"of type {kind}")
    return f"{noun}, {limits}" if limits else noun
