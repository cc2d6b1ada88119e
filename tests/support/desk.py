"""A made-up market with three currencies, and a monitor on it that can be stopped and started."""

import json
from collections import deque
from datetime import date, timedelta

import numpy as np
import polars as pl

from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.core.times import parse_time
from streams.core.valuation.summary import summary
from streams.hosts.book_watch import BookWatch
from tests.support.books import positions_file
from tests.support.driven import stored
from tests.support.ticks import make_config

STARTS = {"AAA": 170, "BBB": 40, "SAP": 130, "OIL.L": 2500, "FDAX": 16000, "CL": 24}
RATES = {"EURUSD": 1.1, "GBPUSD": 1.3, "USDJPY": 140}
BARS = 320
DAYS = [date(2023, 1, 1) + timedelta(i) for i in range(BARS + 10)]
SETTINGS = {"models": ["ewma:warmup=20"], "levels": [0.99], "bar": "1d"}
FUND = """portfolio,parent,symbol,quantity,currency,multiplier
us,stocks,AAA,3000,USD,
us,stocks,BBB,-5000,USD,
europe,stocks,SAP,2000,EUR,
europe,stocks,OIL.L,4000,GBp,
europe,stocks,CASH,-90000,EUR,
stocks,fund,,,,
macro,fund,FDAX,-1,EUR,25
macro,fund,AAA,500,USD,
macro,fund,CASH,250000,USD,
"""


def market(bars=BARS):
    dice, starts = np.random.default_rng(7), STARTS | RATES
    sizes = np.array([0.015] * len(STARTS) + [0.006] * len(RATES))
    moves = (dice.standard_t(6, (bars, len(starts))) + dice.normal(0, 0.7, (bars, 1))) * sizes * 0.7
    prices = np.array(list(starts.values())) * np.exp(moves.cumsum(axis=0))
    days = pl.date_range(DAYS[0], DAYS[0] + timedelta(bars - 1), eager=True)
    return pl.DataFrame(prices.round(4), list(starts)).insert_column(0, days.alias("time"))


def revalued(then, now):
    """The gain in dollars of each position of FUND, from one row of prices to another."""

    def gain(symbol, rate):
        return now[symbol] * now[rate] - then[symbol] * then[rate]

    return {
        "AAA": 3500 * (now["AAA"] - then["AAA"]),
        "BBB": -5000 * (now["BBB"] - then["BBB"]),
        "FDAX": -25 * (now["FDAX"] - then["FDAX"]) * now["EURUSD"],
        "OIL.L": 4000 * gain("OIL.L", "GBPUSD") / 100,
        "SAP": 2000 * gain("SAP", "EURUSD"),
        "cash:EUR": -90000 * (now["EURUSD"] - then["EURUSD"]),
        "cash:USD": 0.0,
    }


def scenarios(tape, window=250):
    """The last row of prices, and for each symbol what each past bar would make of it."""
    prices = {name: tape[name].to_numpy() for name in tape.columns[1:]}
    moved = {name: (x[-1] * x[1:] / x[:-1])[-window:] for name, x in prices.items()}
    return tape.row(-1, named=True), moved


def var_and_es(gains, tail=0.01):
    quantile = np.quantile(gains, tail)
    return -quantile, -gains[gains <= quantile].mean()


class Desk:
    def __init__(self, folder, positions, **settings):
        files = [str(positions_file(folder, positions))] if positions else []
        self.settings = SETTINGS | {"positions": files, "rates": list(RATES)} | settings
        self.records, self.alerts, self.rejections, self.risk = {}, [], [], []
        self.now, self.watch = parse_time("2025-01-01"), BookWatch()
        self.start()

    def start(self, **changes):
        self.settings |= changes
        self.partition = Partition(make_config(**self.settings), self.records)
        self.alerts += (opening := self.partition.take_opening()).alerts
        self.write(line for _, line in opening.forwarded)

    def restart(self, *, is_final=False, **changes):
        stored(self.partition, self.records, is_final=is_final)
        self.start(**changes)

    def send(self, *records):
        """Give the alerts that these lead to."""
        before = len(self.alerts)
        self.write([b"\n".join(json.dumps(x, default=str).encode() for x in records)])
        self.write(line for _, line in self.watch.due([self.partition], self.now))
        return self.alerts[before:]

    def write(self, bodies):
        waiting = deque(bodies)
        while waiting:
            self.now += 1
            message = Message(self.partition.offset + 1, self.now, waiting.popleft())
            outputs = self.partition.apply([message])
            self.alerts += outputs.alerts
            self.risk += outputs.risk
            self.rejections += outputs.rejections
            waiting += (line for _, line in outputs.forwarded)

    def publish(self, tape):
        rows = tape.unpivot(index="time").drop_nulls().rows()
        ticks = [{"symbol": symbol, "ts": day, "price": price} for day, symbol, price in rows]
        ends = [{"symbol": x, "close_through": tape["time"][-1]} for x in tape.columns[1:]]
        return self.send(*ticks, *ends)

    def tick(self, day, hour=12, **prices):
        at = f"{DAYS[day]}T{hour:02}:00:00Z"
        return self.send(*({"symbol": s, "ts": at, "price": x} for s, x in prices.items()))

    def shown(self, name="BOOK"):
        self.watch.refresh([self.partition])
        return summary(self.partition.view(name))

    def row(self, name="BOOK", model="portfolio"):
        return next(row for row in self.shown(name)["next"] if row.model == model)

    def position(self, symbol, name="BOOK"):
        return next(x for x in self.shown(name)["positions"] if x["symbol"] == symbol)
