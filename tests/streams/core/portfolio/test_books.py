"""A portfolio and its symbols on partitions of their own, with the test as the broker and clock."""

import json
import random
from datetime import date

import numpy as np
import polars as pl
import pytest

import tailgauge
from streams.core.ingest.lines import Message
from streams.core.ingest.ticks import Ticks
from streams.core.ingest.validator import Share
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.times import DAY, HOUR, SECOND, parse_time
from streams.hosts.book_clock import BookClock
from streams.hosts.cautions import portfolio_cautions
from tailgauge.alerting import LimitTable
from tests.support.books import direct, positions_file, ticks_of, wide
from tests.support.driven import stored
from tests.support.prices import daily_tape
from tests.support.ticks import make_config

HOMES = {"BOOK": 0, "SP500": 1, "NASDAQ": 2, "WTI": 3}
SETTINGS = {"models": ["ewma:warmup=20"], "levels": [0.95], "bar": "1d", "portfolio_window": 40}
TAPE = daily_tape(first="2008-06-01", last="2008-12-31")
HELD = "symbol,quantity\nSP500,100\nWTI,-400\n"
CLOSE = {"of": "WTI", "after": 0, "through": 0, "history_until": None, "price": [1], "worth": [1]}


class Cluster:
    def __init__(self, **settings):
        self.config = make_config(**SETTINGS | settings)
        self.logs, self.stored = [[] for _ in range(4)], [{} for _ in range(4)]
        self.partitions = [self.recover(index) for index in range(4)]
        self.clock, self.outputs = BookClock(self.config, 5 * SECOND, HOUR), {}
        self.rejections, self.now = [], parse_time("2025-01-01")

    def recover(self, index):
        return Partition(self.config, self.stored[index], Share(index, 4, HOMES.get))

    def send(self, *records):
        self.write((record["symbol"], json.dumps(record).encode()) for record in records)

    def write(self, records):
        for symbol, line in records:
            log = self.logs[HOMES[symbol]]
            log.append(Message(len(log), self.now, line))

    def behind(self):
        return [i for i, p in enumerate(self.partitions) if p.offset + 1 < len(self.logs[i])]

    def step(self, index, most=10**6):
        start = self.partitions[index].offset + 1
        outputs = self.partitions[index].apply(self.logs[index][start : start + most])
        self.write(outputs.forwarded)
        self.rejections += outputs.rejections
        for output in (*outputs.risk, *outputs.alerts):
            if output.symbol == "BOOK":
                assert self.outputs.setdefault(output.id, output) == output

    def settle(self):
        while behind := self.behind():
            self.step(behind[0])

    def publish(self, tape):
        self.send(*ticks_of(tape))
        ends = tape.group_by("symbol", maintain_order=True).agg(pl.last("time").cast(str))
        self.send(*({"symbol": symbol, "close_through": day} for symbol, day in ends.rows()))

    def wait(self, *moments):
        for moment in moments:
            self.write(self.clock.due(self.partitions[0].portfolios(), moment))
            self.settle()

    def checkpoint(self, index):
        stored(self.partitions[index], self.stored[index])

    @property
    def risk(self):
        return [output for output in self.outputs.values() if hasattr(output, "scored")]

    def assert_equals_replay(self, file, tape=TAPE):
        result = tailgauge.replay(tape, positions=file, **SETTINGS)
        expected = result.forecasts.filter(symbol="BOOK").sort("time", "model")
        live = [
            (risk.time[:10], row.model, row.var, row.es, risk.bar_return)
            for risk in self.risk
            for row in risk.scored
        ]
        assert len(live) > 100
        assert (
            live == expected.select(pl.col("time").cast(str), "model", "var", "es", "return").rows()
        )
        alerts = {key: item for key, item in self.outputs.items() if not hasattr(item, "scored")}
        assert alerts == {alert.id: alert for alert in result.alerts if alert.symbol == "BOOK"}
        assert not self.rejections


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_work_and_any_crashes_give_the_replay(tmp_path, seed):
    rows = "2008-06-02,SP500,9\n2008-06-02,WTI,-40\n2008-10-04,NASDAQ,5\n2008-11-03,WTI,7\n"
    file = positions_file(tmp_path, f"date,symbol,quantity\n{rows}")
    cluster, dice = Cluster(positions=[str(file)]), random.Random(seed)
    cluster.publish(TAPE)
    while behind := cluster.behind():
        cluster.step(index := dice.choice(behind), dice.choice([1, 3, 40]))
        if dice.random() < 0.3:
            cluster.checkpoint(index)
        elif dice.random() < 0.3:
            cluster.partitions[index] = cluster.recover(index)
    cluster.assert_equals_replay(file)


def test_a_symbol_whose_worker_is_down_is_waited_for_however_long(tmp_path):
    file = positions_file(tmp_path, HELD)
    cluster = Cluster(positions=[str(file)])
    cluster.publish(TAPE[:30])
    cluster.settle()
    cluster.publish(TAPE[30:])
    for moment in (0, 0, HOUR, DAY):
        cluster.step(HOMES["SP500"])
        cluster.step(0)
        cluster.write(cluster.clock.due(cluster.partitions[0].portfolios(), moment))
    assert b'"call"' in cluster.logs[HOMES["WTI"]][-1].body
    assert len(cluster.risk) == 9
    cluster.settle()
    cluster.assert_equals_replay(file)


def test_a_symbol_that_stops_with_a_bar_open_does_not_stop_the_book(tmp_path):
    file = positions_file(tmp_path, HELD)
    tape = TAPE.filter((pl.col("symbol") != "WTI") | (pl.col("time") < pl.date(2008, 11, 1)))
    cluster = Cluster(positions=[str(file)])
    cluster.publish(tape.filter(symbol="SP500"))
    cluster.send(*ticks_of(tape.filter(symbol="WTI")))
    cluster.settle()
    cluster.wait(0, 4 * SECOND)
    assert cluster.risk[-1].time < "2008-11"
    cluster.wait(5 * SECOND, 6 * SECOND)
    cluster.assert_equals_replay(file, tape)
    assert [position.stale for position in cluster.risk[-1].portfolio.positions] == [False, True]
    assert "stale_position" in {alert.kind for alert in cluster.partitions[0].view("BOOK").firing}
    assert cluster.partitions[3].clocks()[0].closes_at < cluster.now


def test_a_close_is_awaited_an_hour_and_one_that_comes_later_moves_the_next_bar(tmp_path):
    cluster = Cluster(positions=[str(positions_file(tmp_path, "symbol,weight\nSP500,0\nWTI,1\n"))])

    def close(symbol, day, price):
        cluster.publish(
            pl.DataFrame({"time": [f"2024-06-{day}"], "symbol": symbol, "price": price})
        )
        cluster.settle()

    close("WTI", 10, 100)
    close("SP500", 10, 1)
    close("SP500", 11, 1)
    cluster.wait(0, HOUR - 1)
    assert not cluster.risk
    cluster.wait(HOUR)
    close("WTI", 11, 110)
    close("WTI", 12, 120)
    close("SP500", 12, 1)
    assert [risk.bar_return for risk in cluster.risk] == pytest.approx([0, 0.2])


def test_a_market_that_closes_later_in_the_day_is_waited_for(tmp_path):
    file = positions_file(tmp_path, HELD)
    cluster = Cluster(positions=[str(file)], calendars=["SP500=XNYS", "WTI=XTKS"])
    days = {"time": ["2024-06-10", "2024-06-11"], "symbol": "WTI", "price": 1.0}
    cluster.publish(pl.DataFrame(days))
    cluster.publish(pl.DataFrame(days | {"symbol": "SP500"})[:1])
    cluster.settle()
    cluster.wait(0, 15 * HOUR - SECOND)  # Tokyo shuts 14 hours before New York.
    assert not cluster.risk
    cluster.wait(15 * HOUR + SECOND)
    assert len(cluster.risk) == 1


def test_new_positions_are_forecast_at_once_and_scored_from_the_next_close(tmp_path):
    limits = [LimitTable(level=0.95, var="9%", models="portfolio")]
    file = positions_file(tmp_path, "date,symbol,weight\n2008-06-02,SP500,1\n")
    cluster = Cluster(positions=[str(file)], limits=limits)
    before = pl.col("time") <= pl.date(2008, 10, 31)
    cluster.publish(TAPE.filter(before))
    cluster.settle()
    for weight in (3, 1, 3):
        cluster.send({"symbol": "BOOK", "weights": {"NASDAQ": weight}, "capital": 1000})
        cluster.settle()
    var, es, _ = direct(wide(last="2008-10-31")[["NASDAQ"]].to_numpy(), 3, 0.05, 40)
    told = cluster.risk[-1]
    assert told.follow_up
    assert (told.next[0].var, told.next[0].es_money) == pytest.approx((var, 1000 * es))
    passed = [x.status for x in cluster.outputs.values() if getattr(x, "kind", "") == "limit"]
    assert passed == ["firing", "resolved", "firing"]

    cluster.checkpoint(0)
    cluster.partitions[0] = cluster.recover(0)
    assert cluster.partitions[0].view("BOOK").models[0].var == [told.next[0].var]
    cluster.publish(TAPE.filter(~before))
    cluster.settle()
    file.write_text(file.read_text() + "2008-11-03,NASDAQ,3\n")
    expected = tailgauge.replay(TAPE, positions=file, **SETTINGS).forecasts
    expected = expected.filter(model="portfolio")["var"].to_list()
    assert [risk.scored[0].var for risk in cluster.risk if risk.scored] == expected


def test_a_book_made_while_running_has_a_forecast_at_once_and_no_old_alerts():
    cluster = Cluster()
    cluster.publish(TAPE)
    cluster.settle()
    cluster.send({"symbol": "BOOK", "weights": {"SP500": 0.5, "WTI": 0.5}})
    cluster.settle()
    (told,) = cluster.outputs.values()
    prices = wide(last="2008-12-31")["SP500", "WTI"].to_numpy()
    assert told.next[1].var == pytest.approx(direct(prices, 0.5, 0.05, 40, 0.94)[0])
    assert not told.scored

    cluster.send({"symbol": "BOOK", "retire": True})
    sent = len(cluster.logs[0])
    for day in ("02", "05"):
        cluster.publish(pl.DataFrame({"time": [f"2009-01-{day}"], "symbol": "WTI", "price": 9.0}))
        cluster.settle()
    assert (len(cluster.logs[0]), cluster.partitions[0].names()) == (sent + 1, [])


def test_a_warm_up_fills_the_window_and_a_changed_file_is_taken_up_at_a_restart(tmp_path):
    file = positions_file(tmp_path, "symbol,weight\nSP500,1\n")
    cluster, prices = Cluster(positions=[str(file)]), wide(last="2008-12-31")
    time = prices["time"].cast(pl.Datetime("us")).cast(pl.Int64).to_numpy()
    for symbol in ("SP500", "WTI"):
        ticks, outputs = (
            Ticks.of_prices(time, prices[symbol].to_numpy(), close=True),
            Outputs(),
        )
        cluster.partitions[HOMES[symbol]].warm_up(symbol, [ticks], outputs)
        cluster.write(outputs.forwarded)
    cluster.settle()
    assert [len(risk.scored) for risk in cluster.outputs.values()] == [0]

    cluster.checkpoint(0)
    file.write_text("symbol,weight\nWTI,-1\n")
    cluster.config = make_config(**SETTINGS, positions=[str(file)])
    cluster.partitions[0] = cluster.recover(0)
    cluster.wait(0)
    expected = [
        direct(prices[[s]].to_numpy(), w, 0.05, 40)[0] for s, w in (("SP500", 1), ("WTI", -1))
    ]
    assert [risk.next[0].var for risk in cluster.risk] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("record", "told"),
    [
        ({"symbol": "BOOK", "ts": "2009-01-02", "price": 1}, "BOOK is a portfolio"),
        ({"symbol": "WTI", "weights": {"SP500": 1}}, "WTI is a symbol with prices"),
        ({"symbol": "BOOK", "weights": {}}, "1 to 2,000 positions"),
        ({"symbol": "BOOK", "weights": {"WTI": "1"}}, "Expected `float`"),
        ({"symbol": "BOOK", "weights": {"WTI": 1}, "captial": 5}, "unknown field `captial`"),
        ({"symbol": "BOOK", "weights": {"WTI": 1}, "quantities": {"WTI": 1}}, "either weights or"),
        ({"symbol": "BOOK", "quantities": {"BOOK": 1}}, "rename the portfolio"),
        ({"symbol": "BOOK", "closes": {"of": "WTI"}}, "cannot be used"),
        ({"symbol": "BOOK", "closes": CLOSE | {"time": [9 * 10**17]}}, "in the future"),
        ({"symbol": "BOOK", "closes": CLOSE | {"time": [-9 * 10**17]}}, "before 1600"),
        ({"symbol": "WTI", "call": {"by": "BOOK", "through": 4 * 10**15}}, "in the future"),
    ],
)
def test_a_record_that_cannot_be_used_is_rejected_and_changes_nothing(tmp_path, record, told):
    cluster = Cluster(positions=[str(positions_file(tmp_path, HELD))])
    cluster.publish(TAPE[:150])
    cluster.settle()
    before = dict(cluster.outputs)
    cluster.send(record)
    cluster.settle()
    (rejection,) = cluster.rejections
    assert told in rejection.message
    assert cluster.outputs == before


def test_the_python_monitor_gives_the_replay_tick_by_tick_on_intraday_bars(tmp_path):
    minutes = np.arange(len(wide())) // 30 * DAY + np.arange(len(wide())) % 30 * 600 * SECOND
    tape = wide().with_columns(time=pl.from_epoch(pl.Series(minutes + 19_000 * DAY), "us"))
    tape = tape[:240].unpivot(index="time", variable_name="symbol", value_name="price").sort("time")
    tape = tape.filter((pl.col("symbol") != "WTI") | (pl.int_range(pl.len()) % 7 > 0))
    settings = SETTINGS | {"bar": "10m", "positions": positions_file(tmp_path, HELD)}
    monitor = tailgauge.Monitor(**settings)
    risk = [risk for tick in ticks_of(tape) for risk in monitor.feed(tick).risk]
    live = [row.var for item in risk for row in item.scored if row.model == "portfolio-filtered"]
    expected = tailgauge.replay(tape, **settings).forecasts.filter(model="portfolio-filtered")
    assert len(live) > 190
    assert live == expected["var"].to_list()[: len(live)]


def running(tmp_path, text="symbol,weight\nSP500,1\n", **settings):
    """Up to Thursday 30 October."""
    cluster = Cluster(positions=[str(positions_file(tmp_path, text))], **settings)
    cluster.publish(TAPE.filter(pl.col("time") <= pl.date(2008, 10, 30)))
    cluster.settle()
    return cluster


def weights_of(cluster):
    cluster.settle()
    return cluster.partitions[0].view("BOOK").book.figures.weights.tolist()


def test_positions_with_no_time_replace_those_that_were_dated_before_they_came(tmp_path):
    cluster = running(tmp_path)
    cluster.send({"symbol": "BOOK", "weights": {"SP500": 0.1}, "ts": "2008-10-31T10:00"})
    cluster.send({"symbol": "BOOK", "weights": {"SP500": 5}})
    cluster.publish(TAPE.filter(pl.col("time") > pl.date(2008, 10, 30)))
    assert weights_of(cluster) == [5]


def test_todays_positions_stand_while_yesterdays_bar_closes(tmp_path):
    cluster = running(tmp_path)
    cluster.now = parse_time("2008-11-03T10:00")
    cluster.send({"symbol": "BOOK", "weights": {"SP500": 5}, "ts": "2008-11-03T10:00"})
    cluster.publish(TAPE.filter(time=pl.date(2008, 10, 31)))
    assert weights_of(cluster) == [5]
    assert [risk.portfolio.positions[0].weight for risk in cluster.risk[-3:]] == [5, 1, 5]


def test_a_mistyped_symbol_is_flagged_at_once_and_gives_no_figure_of_zero(tmp_path, monkeypatch):
    monkeypatch.setitem(HOMES, "SP50", 1)
    cluster = running(tmp_path)
    cluster.send({"symbol": "BOOK", "weights": {"SP50": 1}})
    cluster.settle()
    *_, risk, alert = cluster.outputs.values()
    assert (risk.next, alert.kind, alert.status) == ([], "stale_position", "firing")


def test_a_new_book_says_whom_it_waits_for_and_then_whom_it_lacks(monkeypatch):
    monkeypatch.setitem(HOMES, "SP50", 1)
    cluster, told = Cluster(), []
    cluster.publish(TAPE)
    cluster.send({"symbol": "BOOK", "weights": {"SP50": 1, "WTI": 1}})
    cluster.settle()
    for _ in range(2):
        told += portfolio_cautions(list(cluster.partitions[0].views()))
        cluster.wait(0, HOUR)
    assert told == [
        "The portfolio BOOK is waiting for SP50.",
        "The portfolio BOOK has no prices of SP50 so far.",
    ]


def test_a_dead_symbols_alarm_outlasts_the_weekend_and_a_weekend_raises_none(tmp_path):
    file = positions_file(tmp_path, "symbol,weight\nSP500,1\nWTI,1\n")
    cluster = Cluster(positions=[str(file)], calendars=["SP500=XNYS"])
    days = pl.DataFrame({"time": pl.date_range(date(2024, 1, 2), date(2024, 4, 30), eager=True)})
    stock = days.filter(pl.col("time").dt.weekday() < 6, pl.col("time") <= date(2024, 3, 6))
    for symbol, item in (("SP500", stock), ("WTI", days)):
        cluster.publish(item.with_columns(symbol=pl.lit(symbol), price=pl.int_range(pl.len()) + 9))
    cluster.settle()
    cluster.wait(0, HOUR)
    told = [x for x in cluster.outputs.values() if getattr(x, "kind", "") == "stale_position"]
    assert [(alert.status, alert.time[:10]) for alert in told] == [("firing", "2024-03-13")]
    stale = [risk.time[:10] for risk in cluster.risk if risk.portfolio.positions[0].stale]
    assert (stale[0], len(stale)) == ("2024-03-07", 55)


def test_a_retired_symbol_that_comes_back_brings_its_move(tmp_path):
    cluster = running(tmp_path)
    last = TAPE.filter(symbol="SP500", time=pl.date(2008, 10, 30))
    cluster.send({"symbol": "SP500", "retire": True})
    cluster.publish(last.with_columns(time=pl.date(2008, 10, 31), price=pl.col("price") / 2))
    cluster.settle()
    assert cluster.risk[-1].bar_return == pytest.approx(-0.5)
