"""Filter the alerts for a subscription. Streams, `watch` and subscribers all use this."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, get_args

from forecasters.portfolio import LABELS
from forecasters.registry import suggest
from streams.core.config import Config
from streams.core.levels import parse_levels
from streams.core.messages import RANKS, Alert, AlertKind
from streams.core.patterns import matches
from streams.errors import TailgaugeError

FILTERS = ("symbol", "model", "level", "kind", "severity", "actionable", "silenced")
KINDS: tuple[str, ...] = get_args(AlertKind)
_CRITICAL = ("drift", "limit", "suspect_price", "symbol_halted")
_CHOICES = {"true": True, "false": False, "any": None}


class Selection(NamedTuple):
    """Holds a subscription's filters. An empty filter passes everything."""

    symbols: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    levels: tuple[float, ...] = ()
    kinds: tuple[str, ...] = ()
    least_rank: int = 0
    actionable: bool | None = None
    silenced: bool | None = None

    def wants(self, alert: Alert) -> bool:
        """Apply the filters. An alert with no model or level, such as a stale feed, matches any."""
        return alert.kind == "test" or (
            RANKS[alert.severity] >= self.least_rank
            # On its topic, an alert of the first release has no mark. It is shown, to be safe.
            and (self.actionable is None or alert.actionable in (None, self.actionable))
            and (self.silenced is None or self.silenced == bool(alert.silenced_by))
            and (not self.kinds or alert.kind in self.kinds)
            and (not self.levels or alert.level is None or alert.level in self.levels)
            and matches(self.symbols, alert.symbol)
            and (alert.model is None or matches(self.models, alert.model))
        )

    def idle_part(self, config: Config) -> str | None:
        """Describe a filter that no alert of this monitor could pass, which is likely a mistake."""
        labels = [*(model.label for model in config.models), *LABELS]
        for pattern in self.models:
            if not any(matches((pattern,), label) for label in labels):
                return f"No model matches {pattern!r}. The models are {'; '.join(labels)}."
        for level in self.levels:
            if level not in config.levels:
                return f"{level} is not among the levels, {', '.join(map(str, config.levels))}."
        for pattern in self.symbols:
            if "," in pattern:
                return f"{pattern!r} is one pattern. List several apart, or write ? for a comma."
        only_warn = self.kinds and not {*_CRITICAL, "test"} & set(self.kinds)
        if only_warn and self.least_rank == RANKS["critical"]:
            return f"Only {', '.join(_CRITICAL)} can be critical. Add one, or lower the severity."
        return None


def parse_selection(given: Mapping[str, Sequence[str]]) -> Selection:
    """Parse the filters. Each of FILTERS may have several values, and severity is a minimum."""
    symbols, models, levels, kinds, severities, *marks = (given.get(key, ()) for key in FILTERS)
    if "" in (*symbols, *models):
        raise TailgaugeError("A symbol or model pattern is empty. Write * for all.")
    ranks = {str(name): rank for name, rank in RANKS.items()}
    return Selection(
        tuple(symbols),
        tuple(models),
        parse_levels(_split(levels)),
        _among(kinds, KINDS, "kind of alert"),
        min((ranks[name] for name in _among(severities, list(ranks), "severity")), default=0),
        *map(_choice, marks, FILTERS[-2:]),
    )


def for_people(given: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    """Add what a person gets by default: nothing silenced, and only what is actionable.

    One who names a model, a level or a kind has asked for more than that.
    """
    is_narrowed = any(given.get(key) for key in ("model", "level", "kind"))
    usual = {"silenced": ["false"]} | ({} if is_narrowed else {"actionable": ["true"]})
    return {**usual, **{key: values for key, values in given.items() if values}}


def _choice(values: Iterable[str], name: str) -> bool | None:
    words = _among(map(str.lower, values), list(_CHOICES), f"value of {name}")
    chosen = {_CHOICES[word] for word in words}
    return chosen.pop() if len(chosen) == 1 else None


def _split(values: Iterable[str]) -> list[str]:
    """Split values at commas. Symbols and models are not split, since they may contain commas."""
    return [part.strip() for value in values for part in value.split(",")]


def _among(values: Iterable[str], known: Sequence[str], what: str) -> tuple[str, ...]:
    names = _split(values)
    for name in names:
        if name not in known:
            raise TailgaugeError(f"{name[:40]!r} is not a {what}. {suggest(name, known)}")
    return tuple(names)
