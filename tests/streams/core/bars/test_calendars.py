"""Bars and silence under an exchange's calendar. The hours are those that the exchanges publish."""

import json

import numpy as np
import pytest

import tailgauge
from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.core.times import AFTER_ALL, DAY, MINUTE, format_time, parse_time
from streams.hosts.idle import IdleClock, StaleClock
from tests.support.driven import stored
from tests.support.ticks import make_config

CALENDARS = ["NYSE", "*.T=xtks", "*.SS=XSHG", "BTC=24/7", "*.NZ=XNZE"]


def timetable(bar, symbol="A"):
    return make_config(bar=bar, calendars=CALENDARS).timetable(symbol)


@pytest.mark.parametrize(
    ("symbol", "bar", "time", "start", "end"),
    [
        ("A", "1d", "2024-06-10T16:00-04:00", "2024-06-10", "2024-06-10T16:00:00.000001-04:00"),
        ("A", "1d", "2024-06-10T16:01-04:00", "2024-06-11", "2024-06-11T16:00:00.000001-04:00"),
        ("A", "1d", "2024-01-10", "2024-01-10", "2024-01-10T16:00:00.000001-05:00"),
        # The day before Independence Day ends at one.
        ("A", "1d", "2024-07-03T13:30-04:00", "2024-07-05", "2024-07-05T16:00:00.000001-04:00"),
        ("A", "1d", "1950-01-10T23:00", "1950-01-10", "1950-01-11"),
        ("A", "1h", "2024-06-10T10:29-04:00", "2024-06-10T09:30-04:00", "2024-06-10T10:30-04:00"),
        ("A", "1h", "2024-06-08T12:00", "2024-06-10T09:30-04:00", "2024-06-10T10:30-04:00"),
        ("A", "1h", "2024-06-10T20:00", "2024-06-10T19:30", "2024-06-10T20:00:00.000001"),
        ("7203.T", "5m", "2024-06-10T12:00+09:00", "2024-06-10T03:30", "2024-06-10T03:35"),
        ("7203.T", "1d", "2024-06-10T12:00+09:00", "2024-06-10", "2024-06-10T06:00:00.000001"),
        ("BTC", "1d", "2024-06-09", "2024-06-09", "2024-06-10"),
        ("A.NZ", "1d", "2024-12-24", "2024-12-24", "2024-12-24T12:45:00.000001+13:00"),
        # Past the holidays that Shanghai has published.
        ("1.SS", "1d", "2050-06-11", "2050-06-13", "2050-06-13T15:00:00.000001+08:00"),
    ],
)
def test_the_bar_of_a_time_and_its_end(symbol, bar, time, start, end):
    table = timetable(bar, symbol)
    assert table.bar_of(parse_time(time)) == parse_time(start)
    assert table.end_of(parse_time(start)) == parse_time(end)
    assert table.bar_of(parse_time(end) - 1) == parse_time(start) < table.bar_of(parse_time(end))


def test_the_night_follows_an_early_close_and_not_lunch():
    times = ["2024-07-02T12:55-04:00", "2024-07-03T12:55-04:00", "2024-07-05T15:55-04:00"]
    known = timetable("5m").sessions(np.array(list(map(parse_time, times))))
    assert known.is_last.tolist() == [False, True, True]
    assert (known.since_open // MINUTE).tolist() == [205, 205, 385]
    lunch = timetable("5m", "7203.T").sessions(np.array([parse_time("2024-06-10T11:25+09:00")]))
    assert not lunch.is_last[0]


def fed(settings, prices):
    lines = (json.dumps({"symbol": "A", "ts": ts, "price": p}).encode() for ts, p in prices.items())
    partition = Partition(settings, {})
    return partition, partition.apply([Message(0, AFTER_ALL - DAY, b"\n".join(lines))])


def test_a_daily_bar_ends_at_the_close_and_a_later_trade_counts_for_the_next():
    prices = {"2024-07-02T16:00-04:00": 100, "2024-07-02T17:00-04:00": 50}
    prices |= {"2024-07-03T13:00-04:00": 110, "2024-07-03T13:00:02-04:00": 500}
    _, outputs = fed(make_config(bar="1d", calendars=["XNYS"], returns="simple"), prices)
    assert not outputs.rejections
    (risk,) = outputs.risk
    assert (risk.time, risk.price) == ("2024-07-03T00:00:00Z", 110)
    assert risk.bar_return == pytest.approx(0.1)


def test_a_quiet_symbols_day_is_closed_at_the_bell():
    last = parse_time("2024-06-10T15:59-04:00")
    partition, _ = fed(make_config(bar="1d", calendars=["XNYS"]), {format_time(last): 100})
    clock = IdleClock(1)
    clock.heard(["A"], last)
    assert not clock.due(partition.clocks(), last + MINUTE)
    assert clock.due(partition.clocks(), last + 2 * MINUTE)


@pytest.mark.parametrize(
    ("after", "still_fresh", "stale"),
    [
        (5 * MINUTE, "2024-07-05T09:33-04:00", "2024-07-05T09:35-04:00"),
        (2 * DAY, "2024-07-08T15:00-04:00", "2024-07-08T16:00-04:00"),
    ],
)
def test_a_closed_market_is_not_a_stale_feed(after, still_fresh, stale):
    settings, last = make_config(calendars=["XNYS"]), "2024-07-03T12:59-04:00"
    views = fed(settings, {last: 100})[0].clocks()
    clock = StaleClock(after, settings)
    due = [bool(clock.due(views, parse_time(time))) for time in (last, still_fresh, stale)]
    assert due == [False, False, True]


def test_a_replay_scores_up_to_a_dates_own_session(tmp_path):
    times = [f"2024-06-{day}T{hour}:00Z" for day in (10, 11, 12, 13, 14) for hour in (15, 19, 22)]
    (tmp_path / "A.csv").write_text(
        "time,price\n" + "".join(f"{t},{i + 9}\n" for i, t in enumerate(times))
    )
    settings = {"models": ["ewma:warmup=2"], "levels": [0.9], "bar": "1d", "calendars": ["XNYS"]}
    result = tailgauge.replay(tmp_path / "A.csv", end="2024-06-13", **settings)
    forecasts, told = result.forecasts, " ".join(result.cautions)
    assert "5 of 15 prices are from when XNYS was shut, such as A at 2024-06-10T22:00" in told
    assert forecasts["time"].cast(str).to_list() == ["2024-06-13"]
    assert forecasts["return"][0] == pytest.approx(np.log(19 / 16))


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"calendars": ["XNYZ"]}, "no calendar 'XNYZ'. Did you mean 'XN"),
        ({"calendars": ["XNYS", "XLON"]}, "Give each a pattern"),
        ({"calendars": ["XNYS"], "bar": "7d"}, "longer than a session"),
    ],
)
def test_a_calendar_that_cannot_be_used_is_refused(settings, told):
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        make_config(**settings)


def test_state_is_not_carried_to_another_calendar_and_unknown_holidays_are_said():
    partition, _ = fed(make_config(calendars=["XNYS"]), {"2024-06-10T15:00": 1})
    with pytest.raises(tailgauge.TailgaugeError, match="calendar = XNYS, and this run has none"):
        Partition(make_config(), stored(partition))
    (caution,) = make_config(calendars=CALENDARS).calendar_cautions(parse_time("2050-01-01"))
    assert "XSHG knows no holidays" in caution
