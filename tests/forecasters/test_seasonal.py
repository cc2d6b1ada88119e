"""The scale for the time of day, on simulated sessions with a known pattern, and on real tapes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tailgauge
from forecasters.seasonal import Seasonal
from streams.core.times import MINUTE

BAR = 5 * MINUTE
SHAPE = np.r_[8.0, 1 + np.linspace(-1, 1, 77) ** 2]
"""The night, and then a smile."""


def sessions(first="2024-01-02", days=150):
    """New York's hours, through a change of clocks."""
    opens = (pd.bdate_range(first, periods=days) + pd.Timedelta("9h30min")).tz_localize(
        "US/Eastern"
    )
    time = (opens.as_unit("us").asi8[:, None] + BAR * np.arange(78)).ravel()
    sigma = np.tile(SHAPE, days) * 1e-3
    return time, sigma * np.random.default_rng(0).normal(size=len(time))


def scales_of(time, returns, bar=BAR):
    return Seasonal(bar).scales(time, returns)[:-1]


def test_it_learns_the_night_and_the_smile_with_no_calendar():
    late = scales_of(*sessions()).reshape(-1, 78)[-30:].mean(axis=0)
    truth = SHAPE / SHAPE[1:].mean()
    assert_allclose(late, truth, rtol=0.25)
    assert np.abs(late / truth - 1).mean() < 0.06


def test_from_the_third_day_every_night_is_foreseen_across_the_change_of_clocks():
    scales = scales_of(*sessions()).reshape(-1, 78)[2:]
    assert scales[:, 0].min() > 2.5 > scales[:, 1:].max()


def test_a_short_day_or_a_bar_after_the_close_does_not_lose_the_next_nights():
    time, returns = sessions(days=20)
    kept = np.ones(len(time), bool)
    kept[78 * 8 + 42 : 78 * 9] = False
    extra = np.searchsorted(time[kept], time[78 * 14])
    time = np.insert(time[kept], extra, time[78 * 14 - 1] + BAR)
    scales = scales_of(time, np.insert(returns[kept], extra, 1e-3))
    nights = scales[1:][np.diff(time) > 60 * MINUTE]
    assert np.flatnonzero(nights < 2.5).tolist() == [0, 8]


def test_a_market_that_shuts_only_at_weekends_expects_a_gap_only_then():
    week = np.arange(5 * 288) * BAR
    time = (week + 7 * 288 * BAR * np.arange(6)[:, None]).ravel()
    scales = scales_of(time, np.random.default_rng(0).normal(size=len(time)))
    assert np.flatnonzero(scales > 2).tolist() == [len(week) * k for k in range(2, 6)]


def test_a_scale_depends_on_neither_later_returns_nor_blocks_nor_a_restore():
    time, returns = sessions(days=12)
    whole = scales_of(time, returns)
    assert_array_equal(scales_of(time, np.r_[returns[:500], 9 * returns[500:]])[:501], whole[:501])
    seasonal, pieces = Seasonal(BAR), []
    for rows in np.split(np.arange(len(time)), [1, 77, 78, 79, 400, 401]):
        state, seasonal = seasonal.state.save(), Seasonal(BAR)
        seasonal.state.restore(state)
        pieces.append(seasonal.scales(time[rows], returns[rows])[:-1])
    assert_array_equal(np.concatenate(pieces), whole)


def test_a_model_is_given_returns_over_their_scale_unless_it_declines():
    time, returns = sessions(days=10)
    tape = pl.DataFrame({"time": time, "close": 100 * np.exp(returns.cumsum())})
    models = ["historical:window=50", "historical:window=50,seasonal=false"]
    forecasts = tailgauge.replay(tape, models=models, levels=[0.9]).forecasts
    for model, scales in zip(models, (scales_of(time[1:], returns[1:]), 1.0), strict=True):
        tails = pd.Series(returns[1:] / scales).rolling(50).quantile(0.1).shift()
        assert_allclose(forecasts.filter(model=model)["var"], (-tails * scales).dropna(), rtol=1e-6)


def at_99(reference_data, name, **settings):
    result = tailgauge.replay(reference_data / "tapes" / name, models=["auto"], **settings)
    assert_allclose(result.summary["ae"], 1.0, atol=0.1)
    assert (result.summary["kupiec_p"] > 0.05).all()
    return result.forecasts.filter(level=0.99)


def test_on_the_real_index_few_opening_bars_breach(reference_data):
    bars = at_99(reference_data, "tradingview_SPX_5min.csv")
    opening = bars.filter(pl.col("time").diff() > pl.duration(hours=4))
    assert len(opening) > 240
    assert opening["breach"].mean() < 0.04


@pytest.mark.parametrize(
    "name", ["polygon_style_SPY_1min_2024.csv", "binance_klines_LTCUSDT-1m-2026-02.csv"]
)
def test_real_minutes_are_calibrated(reference_data, name):
    assert len(at_99(reference_data, name)) > 40_000
