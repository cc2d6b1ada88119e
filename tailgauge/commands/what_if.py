"""`tailgauge what-if`: asks a running monitor what some trades would do to a portfolio."""

import http.client
from collections.abc import Callable, Iterator
from typing import TypeVar
from urllib.parse import quote

import msgspec

from backtest.verdicts import percent
from streams.core.valuation.what_if import TriedLimit, WhatIf
from streams.errors import TailgaugeError
from tailgauge.commands.terminal import say
from tailgauge.connections import address_of
from tailgauge.settings import Settings

HTTP_TIMEOUT_SECONDS = 60
OVER_LIMIT = 3
"""The exit status when a limit would not hold."""

Value = TypeVar("Value")


def run(
    name: str,
    trades: list[str],
    currencies: list[str],
    settings: Settings,
    url: str | None,
    *,
    as_json: bool,
) -> int:
    sizes: dict[str, float] = {}
    for symbol, size in _pairs(trades, float, "NVDA=30000"):
        sizes[symbol] = sizes.get(symbol, 0.0) + size
    sent = {"trades": sizes, "currencies": dict(_pairs(currencies, str, "SAP=EUR"))}
    address = address_of(settings, url or f"http://127.0.0.1:{settings.port}")
    route, headers = (
        f"/v1/portfolios/{quote(name, safe='')}/what-if",
        {"Content-Type": "application/json"},
    )
    with address.request(
        "POST", route, msgspec.json.encode(sent), headers, HTTP_TIMEOUT_SECONDS
    ) as reply:
        body = reply.read()
        if reply.status >= http.client.BAD_REQUEST:
            raise TailgaugeError(address.refusal(reply.status, body))
    tried = msgspec.json.decode(body, type=WhatIf)
    if as_json:
        print(body.decode(), end="")
    else:
        _show(tried)
    return 0 if tried.within_limits else OVER_LIMIT


def _pairs(
    texts: list[str], parse: Callable[[str], Value], example: str
) -> Iterator[tuple[str, Value]]:
    for text in texts:
        symbol, _, value = text.rpartition("=")
        try:
            if not symbol:
                raise ValueError
            yield symbol, parse(value)
        except ValueError:
            raise TailgaugeError(f"{text[:60]!r} cannot be read. Write it as {example}.") from None


def _show(tried: WhatIf) -> None:
    after = {(row.model, row.level): row for row in tried.after}
    for old in tried.before:
        if new := after.get((old.model, old.level)):
            var = _change(old.var, new.var, old.var_money, new.var_money)
            es = _change(old.es or 0.0, new.es or 0.0, old.es_money, new.es_money)
            say([f"{old.model:<18} {percent(old.level):>5}  VaR {var}  ES {es}"])
    say(_horizons(tried))
    say(_stress(tried))
    for limit in tried.limits:
        say([_limit(limit)], "red" if limit.within is False else "")
    say((f"Caution: {caution}" for caution in tried.cautions), "yellow")
    verdict = "stays within its limits" if tried.within_limits else "would be over a limit"
    say([f"{tried.symbol} {verdict if tried.limits else 'has no limits'}."], "bold")


def _horizons(tried: WhatIf) -> Iterator[str]:
    """Of the last model, which is the one to act on."""
    after = {(row.model, row.level, row.horizon): row for row in tried.horizons_after}
    for old in (row for row in tried.horizons_before if row.model == tried.before[-1].model):
        if new := after.get((old.model, old.level, old.horizon)):
            var = _change(old.var, new.var, old.var_money, new.var_money)
            span = f"over {old.horizon} bars ({old.rule})"
            yield f"{old.model:<18} {percent(old.level):>5}  VaR {var}  {span}"


def _stress(tried: WhatIf) -> Iterator[str]:
    after = {row.scenario: row for row in tried.stress_after}
    for old in tried.stress_before:
        if old.pnl is not None and (new := after.get(old.scenario)) and new.pnl is not None:
            pnl = _change(old.pnl, new.pnl, old.pnl_money, new.pnl_money)
            left_out = f"  {new.left_out:.1%} left out" * bool(new.lacking)
            yield f"{old.scenario:<25} P&L {pnl}{left_out}"


def _change(old: float, new: float, old_money: float | None, new_money: float | None) -> str:
    if old_money is None or new_money is None:
        return f"{old:.2%} -> {new:.2%}"
    return f"{_money(old_money):>10} -> {_money(new_money):>10}"


def _limit(limit: TriedLimit) -> str:
    show = _money if limit.measure.endswith("_money") else "{:.2%}".format
    of = f" at {percent(limit.level)}, {limit.model}" if limit.level else ""
    whose = f"{limit.portfolio}: {limit.measure}{of}" + f" in {limit.scenario}" * bool(
        limit.scenario
    )
    if limit.used is None or limit.headroom is None:
        return f"{whose}: there is no figure to hold to {show(limit.limit)}."
    room = f"{show(abs(limit.headroom))} {'left' if limit.within else 'over'}"
    return f"{whose}: {limit.used:.0%} of {show(limit.limit)}, {room}."


def _money(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 1000 else f"{amount:,.2f}"
