"""The page's overview, as plain data: a row for each portfolio and symbol. NaN becomes null."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from streams.core.alarms.prices import frozen
from streams.core.config import Config
from streams.core.messages import Alert
from streams.core.scoring.forecast_history import BREACH
from streams.core.times import format_duration, format_time
from streams.core.views import SymbolView
from streams.files.reading import name_some
from streams.hosts.cautions import symbol_cautions
from streams.hosts.host import Host, frozen_positions
from streams.web.pacing import paced
from streams.web.page import attention, portfolio
from streams.web.page.choice import Choice, options
from streams.web.page.detail import forecast_and_backtest

Shown = dict[str, Any]
_PRICE_FAULTS = ("suspect_price", "stale_feed", "frozen_price", "symbol_halted")


def share(host: Host, views: list[SymbolView], choice: Choice) -> Shown:
    """One worker's part."""
    made: Shown = {"portfolios": [], "symbols": [], "alarms": []}
    firing = host.firing() if any(view.book for view in views) else []
    faults = {kind: {x.symbol for x in firing if x.kind == kind} for kind in _PRICE_FAULTS}
    for view in paced(views):
        alarms = attention.by_urgency(attention.for_attention(view))
        tags = ((x.alert.kind, x.alert.severity, x.state) for x in alarms if x.alert.actionable)
        row = _row(view, choice) | {"alarms": list(dict.fromkeys(tags))}
        if view.book:
            held = view.book.figures.positions.exposed
            row["faults"] = {
                kind: name_some(sorted(held & symbols))
                for kind, symbols in faults.items()
                if held & symbols
            }
        made["portfolios" if view.book else "symbols"].append(row)
        made["alarms"] += alarms
    return made | {"notices": list(_notices(host, views))}


def board(config: Config, shares: Sequence[Shown], choice: Choice, firing: list[Alert]) -> Shown:
    """`firing` tells of the names that no share has, as their worker did not answer."""
    every = {
        key: [x for each in shares for x in each[key]]
        for key in ("portfolios", "symbols", "alarms", "notices")
    }
    alarms = msgspec.convert(every.pop("alarms"), list[attention.Standing])
    names = {row["symbol"] for row in (*every["portfolios"], *every["symbols"])}
    alarms += (attention.Standing(x) for x in firing if x.actionable and x.symbol not in names)
    return {
        "options": options(config),
        "chosen": choice.given(config),
        "primary": {
            "model": config.columns.labels[config.primary],
            "book_model": config.portfolios.primary,
            "level": str(config.alert_level),
        },
        "bar": format_duration(config.bar),
        "returns": config.returns,
        "attention": attention.items(alarms),
        **every,
    }


def _row(view: SymbolView, choice: Choice) -> Shown:
    model, last, j = choice.model_of(view), view.last_bar, choice.level
    row = {"symbol": view.symbol, **forecast_and_backtest(view, model, j)}
    if view.book:
        return row | portfolio.overview(view, model.label, j)
    latest = view.latest
    is_open = latest is not None and (last is None or latest.time > last.time)
    change = shown.bar_return if (shown := latest if is_open else last) else None
    has_breached = change is not None and change < -model.var[j]
    return row | {
        "price": latest.price if latest else None,
        "time": format_time(latest.time) if latest else None,
        "change": change,
        "isOpen": is_open,
        "breached": has_breached if is_open else model.outcomes[j] == BREACH,
    }


def _notices(host: Host, views: list[SymbolView]) -> Iterator[str]:
    """What only this worker knows."""
    yield from host.watchdog.hangs.values()
    yield from host.retired_cautions()
    yield from filter(None, (reader.caution for reader in host.sources.values()))
    yield from symbol_cautions(views)
    yield from filter(None, [host.book_watch.trouble])
    for book, symbols in frozen_positions(host, views).items():
        yield f"The portfolio {book} holds a frozen price. {frozen(name_some(symbols))}"
    for worker in host.delivery_workers:
        if worker.error:
            yield f"Subscriber {worker.subscriber.name} is not getting alerts: {worker.error}."
