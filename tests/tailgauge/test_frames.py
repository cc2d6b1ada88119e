"""`tailgauge.replay` on pandas and polars frames."""

import pandas as pd
import pytest
from polars.testing import assert_frame_equal

import tailgauge
from tests.support.prices import daily_tape, write


def wide():
    return daily_tape().to_pandas().pivot(index="time", columns="symbol", values="price")


FRAMES = {
    "polars, long": daily_tape,
    "polars, lazy": lambda: daily_tape().lazy(),
    "pandas, long": lambda: daily_tape().to_pandas().sample(frac=1, random_state=0),
    "pandas, indexed": lambda: daily_tape().to_pandas().set_index(["symbol", "time"]),
    "pandas, wide": wide,
    "unnamed index": lambda: wide().rename_axis(None),
    "index of dates": lambda: wide().set_axis(wide().index.date),
    "periods": lambda: wide().to_period("D"),
    "local midnights": lambda: wide().tz_localize("Asia/Tokyo"),
    "nullable floats": lambda: wide().astype("Float64"),
    "as yfinance gives": lambda: pd.concat({"Close": wide() + 1, "Adj Close": wide()}, axis=1),
    "a list of series": lambda: [column for _, column in wide().items()],
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_gives_what_its_file_gives(name, tmp_path):
    sources = FRAMES[name](), write(daily_tape(), tmp_path / "tape.csv")
    results = (tailgauge.replay(source, models=["ewma"], levels=[0.99]) for source in sources)
    assert_frame_equal(*(result.forecasts.sort("symbol", "time") for result in results))


def test_results_convert_to_pandas():
    result = tailgauge.replay(wide()["WTI"].rename(None), models=["ewma"], symbol="oil")
    assert result.summary.to_pandas()["symbol"].tolist() == ["oil"] * 4


@pytest.mark.parametrize(
    ("spoil", "says"),
    [
        (lambda frame: frame.reset_index(drop=True), "plainly the time"),
        (lambda frame: frame.diff(), "look like returns"),
        (lambda frame: frame.set_axis([*"aab"], axis=1), "its own name"),
        (lambda frame: pd.concat({"x": frame}, axis=1), "several levels of columns"),
        (lambda frame: frame.assign(WTI=["x"] + [1.0] * (len(frame) - 1)), "one type"),
        (lambda frame: [], "cannot be read"),
    ],
)
def test_a_frame_that_cannot_be_read_says_why(spoil, says):
    with pytest.raises(tailgauge.TailgaugeError, match=says):
        tailgauge.replay(spoil(wide()))
