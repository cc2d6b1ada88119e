"""A close too old to correct is mended by retiring its symbol and sending its tape again."""

import numpy as np
import pytest

from streams.core.state import bar_log
from tests.support.books import direct
from tests.support.driven import Driven
from tests.support.monitors import assert_same, history
from tests.support.prices import closes

FIRST, BARS, WINDOW = 1_700_000_040, 400, 300
SETTINGS = {"models": ["ewma:warmup=5"], "levels": [0.99], "portfolio_window": WINDOW}
RIGHT = np.array([closes(symbol)["2006":][: BARS + 20] for symbol in ("SP500", "WTI")]).T
WEIGHTS = {"SP500": 0.5, "WTI": 0.5}


def ticks(prices, bars, symbols=WEIGHTS):
    """Each closes its bar."""
    for i in bars:
        for symbol in symbols:
            price, time = prices[i, list(WEIGHTS).index(symbol)], FIRST + 60 * i
            yield {"symbol": symbol, "ts": time, "price": price}
            yield {"symbol": symbol, "close_through": time}


def republished(first=0, size=BARS, *, restarts=False):
    """The first tape lacked a split, so its worth ends on another scale than the right one's."""
    wrong, driven = RIGHT.copy(), Driven(**SETTINGS, bar="1m")
    wrong[:130, 1] *= 10
    driven.send([{"symbol": "BOOK", "weights": WEIGHTS, "ts": FIRST}])
    driven.send(ticks(wrong, range(BARS)))
    driven.send([{"symbol": "WTI", "retire": True}])
    for start in range(first, BARS, size):
        driven.send(ticks(RIGHT, range(start, min(start + size, BARS)), ["WTI"]))
        if restarts:
            driven.restart()
    return driven


def assert_forecasts_on(prices, driven, book="BOOK"):
    model = driven.model(book, "portfolio")
    assert (*model.var, *model.es) == pytest.approx(direct(prices, [0.5, 0.5], 0.01, WINDOW)[:2])


@pytest.mark.parametrize("first", [0, 90])
def test_old_and_new_portfolios_forecast_on_the_new_tape_at_once(first):
    driven = republished(first)
    assert_forecasts_on(RIGHT[:BARS], driven)
    assert (driven.told.risk[-1].symbol, driven.told.risk[-1].follow_up) == ("BOOK", True)
    (alert,) = (x for x in driven.told.alerts if x.kind == "correction")
    assert (alert.symbol, "cannot be restated" in alert.message) == ("BOOK", True)

    driven.send([{"symbol": "NEW", "weights": WEIGHTS}])
    driven.send(ticks(RIGHT, range(BARS, BARS + 3)))
    for book in ("BOOK", "NEW"):
        assert_forecasts_on(RIGHT[: BARS + 3], driven, book)
    latest = next(x for x in reversed(driven.told.risk) if x.symbol == "BOOK")
    assert latest.bar_return == pytest.approx((RIGHT[BARS + 2] / RIGHT[BARS + 1] - 1).mean())


def test_it_is_the_same_in_any_batches_and_through_crashes(monkeypatch):
    monkeypatch.setattr(bar_log, "SNAPSHOT_BARS", 50)
    whole, pieces = republished(), republished(size=37, restarts=True)
    assert_same(whole.partition, pieces.partition)
    assert {x.id for x in whole.told.alerts} == {x.id for x in pieces.told.alerts}


def test_a_bar_of_the_new_tape_can_be_corrected_and_the_portfolio_keeps_its_past_returns():
    driven, mended = republished(), RIGHT.copy()
    driven.send(ticks(RIGHT, range(BARS, BARS + 3)))
    before = history(driven.partition, "BOOK", "change")
    mended[350, 1] /= 2
    changes = [{"ts": FIRST + 60 * 350, "price": mended[350, 1]}]
    told = driven.send(
        [{"symbol": "WTI", "correction": {"id": "k", "reason": "x", "changes": changes}}]
    )
    assert_forecasts_on(mended[: BARS + 3], driven)
    assert [x.symbol for x in told.alerts if x.kind == "correction"] == ["WTI", "BOOK"]
    after = history(driven.partition, "BOOK", "change")
    assert [x for x, _ in after.values()] == pytest.approx([x for x, _ in before.values()])


def test_a_retired_symbol_cannot_be_corrected():
    driven = Driven(**SETTINGS)
    driven.send([*ticks(RIGHT, range(3)), {"symbol": "WTI", "retire": True}])
    correction = {"id": "k", "reason": "x", "changes": [{"ts": FIRST, "price": 1}]}
    (refusal,) = driven.send([{"symbol": "WTI", "correction": correction}]).rejections
    assert "WTI has been retired" in refusal.message
