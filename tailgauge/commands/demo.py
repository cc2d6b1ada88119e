"""`tailgauge demo`: streams real daily prices through the embedded monitor, and shows them."""

import asyncio
import math
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from rich import box
from rich.console import Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from forecasters.portfolio import AUTO
from streams.core.alarms.present import present_alarms
from streams.core.positions.currencies import show_money
from streams.core.times import SECOND, show_time
from streams.core.views import ModelView, SymbolView
from streams.errors import TailgaugeError
from streams.files.series import Prices, PriceSeries
from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.host import Plan, views_of
from streams.hosts.publish import batches
from streams.web.server.guard import Access
from streams.web.service import listen, serve, url_of
from tailgauge.commands.terminal import out, say
from tailgauge.settings import Settings

FIRST_DAY, LAST_DAY = "1999-01-04", "2018-12-28"
"""The first and the last on which all three markets have a close."""
LIGHTS = {"green": "green", "amber": "yellow", "red": "bold red"}
PLAIN_REFRESH_SECONDS = 5.0
FUND = {
    "portfolio": "FUND",
    "symbol": ["SP500", "NASDAQ", "WTI"],
    "weight": [0.8, -0.3, 0.2],
    "capital": 10_000_000,
    "currency": "USD",
}


def run(port: int, seconds: float, *, stay: bool) -> None:
    with listen("127.0.0.1", port) as listener, tempfile.TemporaryDirectory() as folder:
        say(
            [f"Open {url_of(listener)} for the live page. Metrics: {url_of(listener)}/metrics"],
            "bold",
        )
        say(["Starting. The first run compiles the models, which takes up to a minute."], "dim")
        asyncio.run(_demo(listener, Path(folder), seconds, stay))


def load_prices(last_day: str | None = None) -> dict[str, PriceSeries]:
    """Load the data that arch ships: the indices from Yahoo Finance, and WTI from FRED."""
    from arch.data import nasdaq, sp500, wti

    columns = {
        "SP500": sp500.load()["Adj Close"],
        "NASDAQ": nasdaq.load()["Adj Close"],
        "WTI": wti.load()["DCOILWTICO"],
    }
    series = {}
    for symbol, column in columns.items():
        present = column.dropna()[FIRST_DAY:last_day]
        times = present.index.to_numpy("datetime64[us]").astype(np.int64)
        series[symbol] = PriceSeries.of(Prices(times, present.to_numpy(np.float64)))
    return series


def save_prices(file: Path) -> None:
    rows = pl.concat(
        pl.DataFrame({"date": block.time, "symbol": symbol, "price": block.price})
        for symbol, series in load_prices(LAST_DAY).items()
        for block in series.blocks()
    ).with_columns(pl.col("date").cast(pl.Datetime("us")).dt.date())
    try:
        with file.open("xb") as output:
            rows.sort("date", "symbol").write_csv(output)
    except OSError as error:
        raise TailgaugeError(
            f"Cannot write {file}: {error.strerror}. Choose another name."
        ) from None
    say([f"Wrote {len(rows):,} daily closes to {file}."])


async def _demo(listener: socket.socket, folder: Path, seconds: float, stay: bool) -> None:
    series = load_prices(LAST_DAY)
    span = max(prices.last - prices.first for prices in series.values())
    speed = span / SECOND / seconds if seconds > 0 else None
    host = EmbeddedHost(
        Plan(Settings(bar="1d", grace="0s", given_positions=(pl.DataFrame(FUND),)).config()), folder
    )

    async def stream(stop: asyncio.Event) -> None:
        started = shown = time.monotonic()
        with Live(console=out, auto_refresh=False) as live:
            for batch in batches(series, speed, close=True):
                await asyncio.sleep(started + batch.due - time.monotonic())
                await host.submit(b"\n".join(batch.bodies.values()))
                live.update(_screen(host), refresh=True)
                if not out.is_terminal and time.monotonic() - shown > PLAIN_REFRESH_SECONDS:
                    shown = time.monotonic()
                    out.print(_screen(host), "")
        if stay:
            say([f"\nThe history has ended. {url_of(listener)} stays up until Ctrl-C."])
        else:
            stop.set()

    await serve(host, listener, Access(), stream)


def _screen(host: EmbeddedHost) -> Group:
    figures = ("VaR", "ES", "breaches", "A/E", "Kup p", "Chr p")
    table = Table(
        "symbol",
        "model",
        *(Column(name, justify="right") for name in figures),
        "light",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    views = views_of(host.partitions)
    for view in views:
        for i, model in enumerate(view.models):
            table.add_row(view.symbol if i == 0 else "", model.label, *_figures(model))
    config = host.plan.config
    title = (
        f"{_latest_day(views)}  Next day's {config.levels[0]:.0%} VaR and ES, as "
        f"{config.returns} returns; backtests over the last {config.test_window} days"
    )
    standing = [alarm.alert for view in views for alarm in present_alarms(view)]
    alarms = f"Alarms that need a person: {len(standing) or 'none'}."
    if latest := max(standing, key=lambda alert: alert.time, default=None):
        alarms += f" From {latest.time[:10]}: {latest.message}"
    return Group(Text(title, "bold"), table, *_in_money(views), Text(alarms, "dim"))


def _in_money(views: list[SymbolView]) -> Iterator[Text]:
    for view in views:
        if view.book and not math.isnan(var := view.model(AUTO).var[0] * view.book.figures.value):
            worth, risk = (show_money(x, "USD") for x in (view.book.figures.value, var))
            yield Text(f"{view.symbol} is a portfolio of the three, of {worth}. Its VaR is {risk}.")


def _latest_day(views: list[SymbolView]) -> str:
    days = [view.last_bar.time for view in views if view.last_bar]
    return show_time(max(days)) if days else FIRST_DAY


def _figures(model: ModelView) -> list[str | Text]:
    if math.isnan(model.var[0]):
        return ["-", "-", Text(f"in {model.warmup_left}d", "dim")]
    tests = model.coverage(0, "rolling")
    return [
        f"{model.var[0]:.2%}",
        f"{model.es[0]:.2%}",
        f"{tests.breaches}/{tests.observations}",
        "-" if tests.ae is None else f"{tests.ae:.2f}",
        *("-" if p is None else f"{p:.3f}" for p in (tests.kupiec_p, tests.christoffersen_p)),
        Text(tests.traffic_light, LIGHTS[tests.traffic_light]) if tests.traffic_light else "-",
    ]
