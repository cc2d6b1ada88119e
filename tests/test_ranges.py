"""A bar's open, high and low, from ticks or a tape, to the models and the history."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tailgauge
from streams.core.times import AFTER_ALL, BEFORE_ALL
from streams.files import series
from streams.files.formats import text
from streams.files.hints import Hints
from streams.files.readers.prices.reader import read_tape
from streams.hosts.history import HistoryFilter, table_of
from tests.support.driven import Driven
from tests.support.prices import daily_bars
from tests.support.ticks import START

BARS = daily_bars().filter(symbol="SP500").with_columns(symbol=pl.lit("A"))
PRICES = ["price", "open", "high", "low"]


def logged(driven):
    parts = driven.partition.history("A", BEFORE_ALL, AFTER_ALL)
    return pl.concat(table_of("A", *x, HistoryFilter(unscored=True)) for x in parts)[PRICES]


def minute(prices, **more):
    ticks = [{"symbol": "A", "ts": START + i, "price": x} | more for i, x in enumerate(prices)]
    return [*ticks, {"symbol": "A", "close_through": START}]


WALK = (100 + np.sin(np.arange(50) / 4)).round(4).tolist()


def test_ticks_give_them_in_any_order_with_repeats_and_across_a_restart():
    *ticks, close = minute(WALK)
    shuffled, driven = np.random.default_rng(0).permutation(ticks + ticks[:30]).tolist(), Driven()
    driven.send(shuffled[:40])
    driven.restart()
    driven.send([*shuffled[40:], close])
    assert logged(driven).rows() == [(WALK[-1], WALK[0], max(WALK), min(WALK))]


@pytest.mark.parametrize("bad", [0.1, 98.0, 102.0, 1e4])
def test_one_bad_tick_is_left_out_even_if_it_is_sent_twice(bad):
    *ticks, close = minute([*WALK[:12], bad, *WALK[13:]])
    (driven := Driven()).send([*ticks, ticks[12], close])
    assert logged(driven).rows() == [(WALK[-1], WALK[0], max(WALK), min(WALK))]


@pytest.mark.parametrize(
    ("ticks", "found"),
    [
        (minute([10, 12, 9, 11]), (11, None, None, None)),
        (minute([10], open="9.5", high=12, low=9), (10, 9.5, 12, 9)),
        (minute([10], high=12, low=9), (10, None, 12, 9)),
        (minute([10], high="n/a", low=[9]), (10, None, None, None)),
        (minute([10], high=9, low=12), (10, None, None, None)),
        (minute([10], high=12, low=0), (10, None, None, None)),
        (
            [{"symbol": "A", "ts": START + 25, "split": 2}, *minute([*WALK[:25], 50, 51, 49])],
            (49, None, None, None),
        ),
    ],
)
def test_a_tick_may_state_them_and_is_used_even_if_they_are_wrong(ticks, found):
    told = (driven := Driven()).send(ticks)
    assert (logged(driven).rows(), told.rejections) == ([found], [])


def read(folder, *contents):
    for i, content in enumerate(contents):
        (folder / str(i)).mkdir()
        (folder / str(i) / "X.csv").write_text(content)
    tape = read_tape([folder / str(i) / "X.csv" for i in range(len(contents))], Hints(symbol="X"))
    return np.vstack([series.with_ranges(x.price) for x in tape.series["X"].blocks(ranges=True)])


UNADJUSTED = BARS.select("time", pl.col("open", "high", "low") * 2, close=2 * pl.col("price"))


@pytest.mark.parametrize(
    "content",
    [
        BARS.write_csv(),
        BARS.reverse().drop("symbol").rename({"high": "Hoch", "low": "Tief"}).write_csv(),
        UNADJUSTED.with_columns(**{"Adj Close": BARS["price"]}).write_csv(),
        UNADJUSTED.with_columns(adjusted=BARS["price"])
        .rename(lambda x: x if x == "time" else f"X.{x.title()}")
        .write_csv(),
        BARS["time", "open", "high", "low", "price"].write_csv(include_header=False),
    ],
    ids=["long", "backwards", "adjusted", "quantmod", "unheaded"],
)
def test_a_tape_gives_them_adjusted_as_its_close_is(content, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 9000)
    monkeypatch.setattr(series, "IN_MEMORY", 900)
    assert_array_equal(read(tmp_path, content), BARS[PRICES].to_numpy())


def as_yfinance_gives():
    """LOW is a ticker."""
    bars = UNADJUSTED.with_columns(Volume=9000, **{"Adj Close": BARS["price"]}).to_pandas()
    bars = bars.set_index("time").rename(columns=str.title)
    return pd.concat({"LOW": bars, "B": bars}, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1)


@pytest.mark.parametrize("form", ["frame", "by ticker", "file", "file with --wide"])
def test_fields_by_tickers_give_them_in_a_frame_as_in_its_file(form, tmp_path):
    (frame := as_yfinance_gives()).to_csv(path := tmp_path / "tape.csv")
    given = {"frame": frame, "by ticker": frame.swaplevel(axis=1)}.get(form, path)
    tape = read_tape([given], Hints(wide="wide" in form or None))
    assert list(tape.series) == ["LOW", "B"]
    (block,) = tape.series["LOW"].blocks(ranges=True)
    assert_allclose(block.price, BARS[PRICES].to_numpy(), rtol=1e-14)


def test_flags_name_the_closes_of_such_a_frame_by_their_tickers():
    tape = read_tape([as_yfinance_gives()], Hints(wide=True, price_column="B"))
    assert list(tape.series) == ["B"]
    assert_array_equal(tape.series["B"].whole().price, BARS["price"])


def test_its_closes_under_a_minute_apart_are_raw_ticks():
    times = pd.date_range("2024-06-10", periods=len(BARS), freq="5s")
    assert read_tape([as_yfinance_gives().set_axis(times)], Hints()).files[0].spacing is None


def test_rows_have_none_if_they_lack_them_or_cannot_be_put_in_the_terms_of_the_close(tmp_path):
    unmatched = UNADJUSTED[20:40].drop("close").with_columns(**{"Adj Close": BARS["price"][20:40]})
    wrong = BARS[40:80].with_columns(BARS["low"][40:80].scatter(5, 9999.0))
    found = read(tmp_path, *(x.write_csv() for x in (BARS["time", "price"][:20], unmatched, wrong)))
    expected = BARS[PRICES][:80].to_numpy().copy()
    expected[[*range(40), 45], 1:] = np.nan
    assert_array_equal(found, expected)


def test_the_reading_counts_the_prices_that_have_none():
    highs = BARS["high"].clone().scatter([3, 9], None)
    (reading,) = read_tape([BARS.with_columns(highs)], Hints()).readings
    assert "ranges from 'high' and 'low' (but for 2 prices)" in reading


def var_of(tape, model="auto", **settings):
    return tailgauge.replay(tape, models=[model], levels=[0.99], **settings).forecasts["var"]


@pytest.mark.parametrize(("column", "factor"), [("low", 0.01), ("low", 0.9), ("high", 1.1)])
def test_a_vendors_bad_high_or_low_does_not_inflate_var(column, factor):
    spoilt = BARS.with_columns(BARS[column].clone().scatter(400, BARS[column][400] * factor))
    assert (var_of(spoilt) / var_of(BARS)).max() < 1.01


def test_a_bad_low_among_the_first_bars_does_not_bend_var_for_months():
    spoilt = BARS.with_columns(BARS["low"].clone().scatter(5, 10.0))
    assert_allclose(var_of(spoilt), var_of(BARS), rtol=0.01)


def simulated_ticks(per_bar, bars=12_000):
    """A random walk whose volatility wanders from minute to minute."""
    random, logs = np.random.default_rng(1), np.zeros(bars)
    for t, shock in enumerate(random.normal(0, 0.15, bars - 1)):
        logs[t + 1] = 0.95 * logs[t] + shock
    steps = random.normal(size=(bars, 60)) * 1e-4 * np.exp(logs)[:, None]
    every = pl.DataFrame({"time": START + np.arange(steps.size), "price": np.exp(steps.cumsum())})
    return every.gather_every(60 // per_bar, 60 // per_bar - 1)


def score_of(tape):
    result = tailgauge.replay(tape, models=["auto:seasonal=false"], levels=[0.99, 0.95], bar="1m")
    return result.summary["quantile_score"].to_numpy()


def test_many_ticks_improve_auto_and_few_do_no_harm():
    closes = score_of(simulated_ticks(1))
    assert_array_equal(score_of(simulated_ticks(4)), closes)
    assert_allclose(score_of(simulated_ticks(5)), closes, rtol=1e-4)
    assert (score_of(simulated_ticks(10)) < closes).all()
    assert (score_of(simulated_ticks(60)) < 0.97 * closes).all()


def as_ticks(bars):
    return bars.select(*PRICES, "symbol", ts=pl.col("time").cast(str)).to_dicts()


SETTINGS = {"bar": "1d", "models": ["auto"]}


def test_a_correction_a_restart_and_a_late_start_all_give_autos_figures():
    ticks, plain, mended = as_ticks(BARS[:500]), Driven(**SETTINGS), Driven(**SETTINGS)
    plain.send(ticks)
    mended.send([*ticks[:450], ticks[450] | {"price": 2000}, *ticks[451:]])
    mended.restart()
    change = {"ts": ticks[450]["ts"], "price": ticks[450]["price"]}
    mended.send([{"symbol": "A", "correction": {"id": "a", "reason": "Typo", "changes": [change]}}])
    late = Driven(bar="1d")
    late.send(ticks)
    late.restart(models=["auto"])
    figures = [x.model("A", "auto").var[0] for x in (plain, mended, late)]
    assert figures == [var_of(BARS[:500])[-1]] * 3
    assert figures[0] != var_of(BARS["time", "symbol", "price"][:500])[-1]


@pytest.mark.parametrize("kind", ["log", "simple"])
def test_a_users_function_and_class_are_given_them_as_returns(kind):
    @tailgauge.register("worst-low")
    def worst_low(returns, levels, ranges):
        return np.full(len(levels), -ranges.low.min())

    @tailgauge.register("last-span")
    class LastSpan(tailgauge.Forecaster):
        def forecast(self, history, fresh):
            spans = (self.ranges().high - self.ranges().open)[:, None]
            return spans, spans

    start, high, low = (BARS[x].to_numpy()[1:] / BARS["price"].to_numpy()[:-1] for x in PRICES[1:])
    start, high, low = (np.log(x) if kind == "log" else x - 1 for x in (start, high, low))
    worst = [-low[t - 20 : t].min() for t in range(20, len(low))]
    assert_allclose(var_of(BARS, "worst-low:window=20", returns=kind), worst, atol=1e-14)
    assert_allclose(var_of(BARS, "last-span", returns=kind), (high - start)[249:-1], atol=1e-14)
    driven = Driven(bar="1d", models=["worst-low:window=20,name=w"], returns=kind)
    for part in (BARS[:30], BARS[30:35]):
        driven.send(as_ticks(part))
        driven.restart()
    assert_allclose([var for _, var, _ in driven.scored("A", "w")], worst[:13], atol=1e-14)


def test_a_class_that_reads_a_later_bars_range_is_refused():
    @tailgauge.register("peeks")
    class Peeks(tailgauge.Forecaster):
        def forecast(self, history, fresh):
            return (-np.roll(self.ranges().low, -1)[:, None],) * 2

    with pytest.raises(tailgauge.TailgaugeError, match="looks ahead"):
        var_of(BARS, "peeks")
