"""Snapshots and the log give back the state that was lost, and stay small."""

import json
import random
from collections import Counter

import numpy as np
import pytest

from forecasters.custom import forecaster_of
from forecasters.registry import FORECASTERS
from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.core.state import bar_log
from streams.errors import TailgaugeError
from tests.support.driven import Driven, stored
from tests.support.monitors import assert_same, history
from tests.support.prices import closes
from tests.support.ticks import START, make_config

MODELS = ["auto:window=40,warmup=20", "gas:window=40,warmup=20,refit=7", "ewma:warmup=5"]
SETTINGS = {"models": MODELS, "levels": [0.9, 0.99], "test_window": 60, "portfolio_window": 20}
BOOK = {"symbol": "BOOK", "quantities": {"SP500": 1, "WTI": -9}, "ts": START}
PRICES = {symbol: closes(symbol)["2006":].tolist() for symbol in ("SP500", "WTI", "NASDAQ")}


def minute(i, symbols=PRICES):
    return [{"symbol": x, "ts": START + 60 * i, "price": PRICES[x][i]} for x in symbols]


def untidy(seed, bars):
    """Batches with gaps, dips within the bar, bad lines, splits, retirements and new positions."""
    chance = random.Random(seed)
    yield [BOOK]
    for i in range(bars):
        ticks = minute(i, [symbol for symbol in PRICES if chance.random() < 0.9])
        yield ticks
        for tick in ticks:
            dip = tick | {"ts": tick["ts"] + 9, "price": tick["price"] * chance.uniform(0.97, 1)}
            others = {
                0.3: dip,
                0.32: tick | {"price": -1},
                0.34: tick | {"ts": START},
                0.345: {"symbol": tick["symbol"], "ts": START + 86_400 * i, "split": 1.01},
                0.35: {"symbol": "NASDAQ", "retire": True},
                0.36: {
                    "symbol": "BOOK",
                    "weights": dict.fromkeys(chance.sample([*PRICES], 2), 0.5),
                },
            }
            draw = chance.random()
            yield [line for bound, line in others.items() if draw < bound][:1]


@pytest.mark.parametrize(("seed", "every"), [(0, 256), (1, 16), (2, 5)])
def test_after_any_number_of_crashes_it_says_and_shows_the_same(seed, every, monkeypatch):
    monkeypatch.setattr(bar_log, "SNAPSHOT_BARS", every)
    limits = [{"level": 0.99, "var": 0.03}]
    steady, crashed, chance = (
        Driven(**SETTINGS, limits=limits),
        Driven(**SETTINGS, limits=limits),
        random.Random(seed),
    )
    for batch in untidy(seed, 600):
        steady.send(batch)
        crashed.send(batch)
        if (draw := chance.random()) < 0.3:
            crashed.store(is_final=draw < 0.002)
        if draw < 0.02:
            crashed.restart()
    crashed.restart()
    assert (crashed.told.risk, crashed.told.alerts) == (steady.told.risk, steady.told.alerts)
    assert crashed.partition.totals == steady.partition.totals
    assert crashed.partition.clocks() == steady.partition.clocks()
    assert_same(crashed.partition, steady.partition)


def test_a_symbols_bar_takes_under_two_kilobytes_to_store_and_the_whole_stays_flat():
    partition = Partition(make_config(None, levels=None, history_bars=300), records := {})
    written, sizes = Counter(), []
    for i in range(2400):
        ticks = [x | {"symbol": f"{x['symbol']}{k}"} for x in minute(i) for k in range(3)]
        partition.apply([Message(i, 2**60, "\n".join(map(json.dumps, ticks)).encode())])
        before = set(records)
        stored(partition, records)
        written[i // 1200] += sum(len(records[key]) for key in {*records} - before | {"ledger"})
        sizes.append(sum(map(len, records.values())))
    assert written[1] / (9 * 1200) < 2000
    # The returns in a snapshot are still growing, to the 2,500 of `gas`.
    assert max(sizes[1800:]) < 1.3 * max(sizes[900:1500])
    assert len(history(partition, "WTI0")) == 300


def test_a_symbol_that_has_stopped_does_not_keep_the_log_from_going():
    driven = Driven(**SETTINGS)
    for i in range(3):
        driven.send(minute(i))
    for i in range(3, 1500):
        driven.send(minute(i, ["SP500"]))
        driven.store()
    assert sum(key.startswith("log-") for key in driven.records) < 260
    driven.restart()
    assert len(history(driven.partition, "WTI")) == 2


def test_a_clean_stop_leaves_no_log_to_apply():
    driven = Driven(**SETTINGS)
    for batch in untidy(0, 30):
        driven.send(batch)
        driven.store()
    assert any(key.startswith("log-") for key in driven.records)
    driven.store(is_final=True)
    assert not any(key.startswith("log-") for key in driven.records)


def test_retired_names_are_in_no_record_that_a_later_checkpoint_writes():
    driven = Driven(**SETTINGS)
    driven.send(minute(0))
    driven.store()
    alone = len(driven.records["ledger"])
    names = [f"OPTION-{random.Random(i).random()}" for i in range(300)]
    driven.send({"symbol": name, "ts": START, "price": 1} for name in names)
    driven.send({"symbol": name, "retire": True} for name in names)
    driven.restart()
    driven.send(minute(1))
    (checkpoint,) = driven.partition.checkpoint()
    assert [key.split("-")[0] for key in checkpoint.records] == ["log"]
    assert len(checkpoint.ledger["ledger"]) < alone + 400
    assert (driven.partition.retired(), driven.partition.totals.accepted) == (set(names), 306)


def test_a_model_that_never_says_the_same_twice_is_scored_on_what_it_did_say(monkeypatch):
    noise = np.random.default_rng(0)
    monkeypatch.setitem(FORECASTERS, "dice", forecaster_of(lambda _, x: noise.uniform(0, 0.02, 1)))
    driven = Driven(models=["dice:window=2"], levels=[0.9])
    for i in range(200):
        driven.send(minute(i, ["WTI"]))
        if i % 30 == 0:
            driven.restart()
    bars = driven.told.risk
    assert [x.next[0].var for x in bars[1:-1]] == [x.scored[0].var for x in bars[2:]]
    counted = driven.model("WTI", "dice:window=2").coverage(0, "all")
    assert counted.breaches == sum(x.breach for bar in bars for x in bar.scored) > 10


def test_after_a_crash_the_log_is_applied_under_the_settings_that_it_was_made_with():
    stopped, crashed = Driven(**SETTINGS), Driven(**SETTINGS)
    changes = {"models": [MODELS[0], "normal:window=30"], "levels": [0.9, 0.95], "test_window": 80}
    for i, batch in enumerate(untidy(3, 200)):
        for driven in (stopped, crashed):
            driven.send(batch)
            if i == 500:
                driven.store(is_final=driven is stopped)
                driven.restart(**changes, portfolio_window=30)
    assert (crashed.told.risk, crashed.told.alerts) == (stopped.told.risk, stopped.told.alerts)
    assert_same(crashed.partition, stopped.partition)


@pytest.mark.parametrize("kind", ["snapshot/WTI", "history/WTI", "log-", "retired-"])
def test_state_that_lacks_any_record_is_refused(kind):
    driven = Driven(**SETTINGS)
    driven.send([*minute(0), {"symbol": "NASDAQ", "retire": True}, *minute(1, ["WTI"])])
    driven.store()
    del driven.records[key := min(key for key in driven.records if key.startswith(kind))]
    with pytest.raises(TailgaugeError, match=f"damaged .the record {key} is missing"):
        Partition(make_config(**SETTINGS), driven.records)


def test_what_follows_a_names_first_snapshot_in_the_same_batch_is_stored():
    driven, split = Driven(**SETTINGS), {"symbol": "WTI", "ts": START + 60, "split": 2}
    driven.send([BOOK, {"symbol": "BOOK", "retire": True}, *minute(0), split])
    driven.restart()
    assert driven.partition.retired() == {"BOOK"}
    (bar,) = driven.send([*minute(1, ["WTI"]), *minute(2, ["WTI"])]).risk
    assert bar.bar_return == pytest.approx(np.log(2 * PRICES["WTI"][1] / PRICES["WTI"][0]))
