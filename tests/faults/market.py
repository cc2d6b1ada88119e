"""A seeded, untidy feed that runs beside the faults, and what a replay makes of it."""

import json
import math
import random
import threading
from collections import Counter

import msgspec
import polars as pl

import tailgauge
from tests.support.books import at_closes
from tests.support.processes import select

SYMBOLS = ("AAA", "BBB", "CCC", "DDD", "EEE", "FFF", "WRONG")
BOOK = (
    "book,symbol,weight\nBOOK,AAA,0.5\nBOOK,DDD,0.7\nBOOK,FFF,-0.2\nHOLDER,BBB,1\nHOLDER,WRONG,1\n"
)
CORRECTED = ("WRONG", "HOLDER")
"""Every fifth close of the first is wrong, and is corrected two days later."""
SETTINGS = {
    "models": ["auto:window=40,warmup=20", "gas:window=40,warmup=20,refit=7"],
    "levels": [0.9],
    "bar": "1d",
    "test_window": 20,
    "portfolio_window": 20,
}
FIRST_DAY, DAY = 315_532_800, 86_400
FEWEST_DAYS = 60
ROUNDS_A_SECOND = 6


def write_settings(folder, **more):
    """The feed's days pass in moments, so no silence may count as the market's."""
    (folder / "BOOK.csv").write_text(BOOK)
    live = {"positions": [str(folder / "BOOK.csv")], "idle": "1h", "stale_after": "0"}
    live["history_bars"] = 1_000_000
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in (SETTINGS | live | more).items())
    (folder / "settings.toml").write_text("".join(lines))
    return folder / "settings.toml"


class Market:
    """`send` takes a body for each symbol, and returns once they are acknowledged."""

    def __init__(self, seed, send):
        self._random, self._send, self._ended = random.Random(seed), send, threading.Event()
        self._prices, self._time = dict.fromkeys(SYMBOLS, 100.0), FIRST_DAY
        self._wrong, self.corrections = None, 0
        self.ticks, self.bodies, self.error = [], [], None
        self.turn = threading.Lock()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def finish(self):
        self._ended.set()
        self._thread.join(150)
        assert not self._thread.is_alive(), "the feed is stuck"
        assert self.error is None, self.error

    def _run(self):
        try:
            last = FIRST_DAY + FEWEST_DAYS * DAY
            while not self._ended.is_set() or self._time < last or self._wrong:
                self._time += DAY // 2
                self._deliver({symbol: self._lines(symbol) for symbol in SYMBOLS})
                self._ended.wait(1 / ROUNDS_A_SECOND)
            self._deliver({s: [{"symbol": s, "close_through": self._time}] for s in SYMBOLS})
        except Exception as error:
            self.error = error

    def _deliver(self, lines):
        bodies = {
            symbol: "\n".join(map(json.dumps, sent)).encode() for symbol, sent in lines.items()
        }
        with self.turn:
            self._send(bodies)
        self.bodies += bodies.values()

    def _lines(self, symbol):
        chance, lines = self._random.random, []
        for hour in (1, 5, 9):
            self._prices[symbol] *= 1 + self._random.gauss(0, 0.03 if chance() < 0.05 else 0.005)
            lines.append(
                {"symbol": symbol, "ts": self._time + 3600 * hour, "price": self._prices[symbol]}
            )
        self.ticks += lines
        if symbol == "WRONG":
            return self._with_errors(lines)
        stray = [
            lines[-1],
            {**lines[0], "ts": self._time - 3 * DAY, "price": 1},
            f"junk {self._time}",
        ]
        return lines + [line for line in stray if chance() < 0.1]

    def _with_errors(self, lines):
        if self._time % (5 * DAY) == DAY // 2:
            self._wrong = lines[-1]
            return [*lines[:-1], lines[-1] | {"price": 1.0}]
        if not self._wrong or self._time < self._wrong["ts"] + 2 * DAY:
            return lines
        change, self._wrong = {"ts": self._wrong["ts"], "price": self._wrong["price"]}, None
        self.corrections += 1
        correction = {"id": str(self._time), "reason": "A test", "changes": [change]}
        return [*lines, {"symbol": "WRONG", "correction": correction}]


def expected_counts(bodies):
    """Of the messages as the log holds them, which a producer's retries may have repeated."""
    counts, today = Counter(), {}
    for line in (json.loads(line) for body in bodies for line in body.splitlines()):
        if isinstance(line, str):
            counts["malformed"] += 1
        elif "price" in line:
            day = today[line["symbol"]] = max(today.get(line["symbol"], 0), line["ts"] // DAY)
            counts["late" if line["ts"] // DAY < day else "used"] += 1
    return counts


def by_id(outputs):
    unique = {}
    for output in outputs:
        assert unique.setdefault(output["id"], output) == output, "a repeat differs"
    return unique


def uncorrected(alerts):
    return by_id(alert for alert in at_closes(alerts) if alert["symbol"] not in CORRECTED)


def assert_equals_replay(folder, market, counts, risk, alerts, firing, samples, history):
    """Give what was compared, in words."""
    counted = {
        r: sum(select(samples, "ticks_rejected_total", reason=r)) for r in ("malformed", "late")
    }
    counted["used"] = sum(select(samples, "ticks_total"))
    assert counts is None or Counter(counted) == counts, "the counts differ"
    assert sum(select(samples, "ticks_rejected_total")) == counted["malformed"] + counted["late"]

    result = tailgauge.replay(pl.DataFrame(market.ticks), positions=folder / "BOOK.csv", **SETTINGS)
    columns = ("model", "level", "var", "es", "breach")
    live = [
        (bar["symbol"], bar["time"][:10], bar["return"], *(row[name] for name in columns))
        for bar in by_id(risk).values()
        for row in bar["scored"]
    ]
    expected = result.forecasts.select("symbol", pl.col("time").cast(str), "return", *columns)
    assert set(expected["symbol"]) == {*SYMBOLS, "BOOK", "HOLDER"}
    ours, theirs = (
        sorted(x for x in rows if x[0] not in CORRECTED) for rows in (live, expected.rows())
    )
    odd = sorted(set(ours) ^ set(theirs))
    assert ours == theirs, f"{len(odd)} forecasts differ: {odd[:4]}"

    kept = [(x["symbol"], x["time"][:10], x["return"], *map(x.get, columns)) for x in history]
    assert sorted(kept) == sorted(expected.rows()), "the history differs"

    told = msgspec.to_builtins(result.alerts)
    assert uncorrected(alerts) == uncorrected(told), "the alerts differ"
    assert sum(x["kind"] == "correction" for x in by_id(alerts).values()) == market.corrections > 0
    latest = [x for x in {x["alarm_id"]: x for x in told}.values() if x["status"] == "firing"]
    assert uncorrected(firing) == uncorrected(latest)
    assert {x["alarm_id"] for x in firing} == {x["alarm_id"] for x in latest}

    for row in result.summary.iter_rows(named=True):
        labels = {"symbol": row["symbol"], "model": row["model"]}
        has_forecast = row["next_var"] is not None and not math.isnan(row["next_var"])
        assert select(samples, "observations_total", **labels) == [row["observations"]]
        assert select(samples, "breaches_total", **labels) == [row["breaches"]]
        assert select(samples, "var_ratio", **labels) == [row["next_var"]] * has_forecast
    repeats = len(risk) + len(alerts) - len(by_id(risk)) - len(by_id(alerts))
    return (
        f"{sum(counted.values()):,.0f} lines, {len(live):,} forecasts, {len(told):,} alerts, "
        f"{market.corrections:,} corrections; "
        f"{repeats:,} outputs came again"
    )
