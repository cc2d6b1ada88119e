"""State of every format opens whole, and carries on as the monitor that wrote it did."""

import asyncio
import gzip
import json
from contextlib import closing

import msgspec
import polars as pl
import pytest
from numpy.testing import assert_allclose

from streams.core.alarms.alarm import Alarm
from streams.core.ingest.corrections import Change, Correction, encode_correction
from streams.core.messages import Alert
from streams.core.partition import Partition
from streams.core.state import codec
from streams.core.times import AFTER_ALL, BEFORE_ALL
from streams.delivery.worker import Bookmark
from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.embedded.store import FILE_NAME, Store
from streams.hosts.history import HistoryFilter, table_of
from streams.hosts.host import Plan
from tests.support.monitors import assert_same
from tests.support.prices import closes
from tests.support.stored_state import (
    DROPPED,
    FIXTURES,
    JOURNALLED,
    MODELS,
    SETTINGS,
    SPLIT_AT,
    Topic,
    as_released,
    feed,
    hours,
    sequel,
)
from tests.support.ticks import START, make_config


@pytest.fixture(params=range(1, codec.FORMAT_VERSION + 1))
def read(request):
    folder = FIXTURES / f"state-{request.param}"
    return lambda name: gzip.decompress((folder / f"{name}.gz").read_bytes())


def from_sqlite(read, folder):
    (folder / FILE_NAME).write_bytes(read(FILE_NAME))
    with closing(Store(folder)) as store:
        assert [message.body for message in store.journal()] == [JOURNALLED]
        assert not store.receipt("key", JOURNALLED).is_of_another_body
        alerts = [
            msgspec.json.decode(x, type=Alert) for _, x in store.history("alerts", 0, None, 99)
        ]
        assert min(len(alerts), len(store.history("risk", 0, None, 99))) >= 10
        return dict(store.records)


def from_topic(read, folder):
    return dict(Topic(msgspec.msgpack.decode(read("topic.msgpack"))).records())


@pytest.mark.parametrize("load", [from_sqlite, from_topic])
def test_it_carries_on_with_every_model_count_and_alarm(read, load, tmp_path):
    records = load(read, tmp_path)
    assert codec.decode(records["subscriber/desk"], Bookmark, "desk") == Bookmark(3, 5)
    partition = Partition(make_config(MODELS, **SETTINGS), records)
    assert set(partition.changes) <= {"portfolio-auto starts from the stored returns"}
    found, expected = sequel(partition), json.loads(read("sequel.json"))
    ours, theirs = found.pop("forecasts"), expected.pop("forecasts")
    assert (sorted(ours), len(ours) > 1000) == (sorted(theirs), True)
    theirs = as_released(theirs)
    # Another processor rounds differently, and a fit then stops at a slightly different point.
    assert_allclose([ours[key] for key in theirs], list(theirs.values()), rtol=1e-4)
    # A price of 2000, and a split that the prices do not show. Format 1's release let them pass.
    suspects = {x.symbol: x.id for x in partition.firing() if x.kind == "suspect_price"}
    assert sorted(suspects) == ["SP500", "WTI"]
    split = Alarm("split", "info", "BOOK").alert("confirmed", SPLIT_AT, "", occasion="WTI")
    expected["alerts"] = sorted({*expected["alerts"], *suspects.values(), split.id})
    expected["records"].setdefault("BOOK portfolio-auto", [0, 0])
    assert found == expected
    assert partition.view("BOOK").book.figures.quantities.tolist() == [10, -100]


@pytest.mark.parametrize("load", [from_sqlite, from_topic])
def test_auto_takes_up_ranges_and_its_backtest_goes_on(read, load, tmp_path):
    records, found = load(read, tmp_path), []
    for ranges in ({}, {"high": 1.03, "low": 0.97}):
        partition = Partition(make_config(MODELS, **SETTINGS), dict(records))
        ticks = map(json.loads, hours(210, 250).splitlines())
        ticks = (x | {name: x["price"] * ratio for name, ratio in ranges.items()} for x in ticks)
        feed(partition, "\n".join(map(json.dumps, ticks)).encode())
        found.append(partition.view("SP500").model("auto"))
    assert [x.coverage(0, "all").observations for x in found] == [148, 148]
    assert 0.01 < abs(found[1].var[0] / found[0].var[0] - 1) < 0.9


@pytest.mark.parametrize("load", [from_sqlite, from_topic])
def test_it_takes_horizons_and_scenarios_and_its_figures_stay(read, load, tmp_path):
    records, crash = load(read, tmp_path), {"name": "crash", "shocks": {"*": -0.1}}
    plain = Partition(make_config(MODELS, **SETTINGS), dict(records))
    longer = Partition(make_config(MODELS, **SETTINGS, horizons=4, scenarios=[crash]), records)
    var = plain.view("BOOK").model("portfolio").var[0]
    assert longer.view("BOOK").model("portfolio").horizons(0)[0].var == 2 * var
    assert longer.view("WTI").model("ewma").horizons(0)[0].var > 0
    figures = longer.view("BOOK").book.figures
    assert figures.stress[0].change == pytest.approx(-0.1 * figures.weights.sum())
    assert sequel(longer) == sequel(plain)


@pytest.mark.parametrize("load", [from_sqlite, from_topic])
def test_it_keeps_what_people_have_done_about_alarms(read, load, tmp_path, request):
    partition = Partition(make_config(MODELS, **SETTINGS), load(read, tmp_path))
    has_any, firing = request.node.callspec.params["read"] > 1, partition.firing()
    assert [silence.note for silence in partition.silences()] == ["Kept"] * has_any
    assert {bool(alert.acknowledged) for alert in firing} == {has_any}
    assert {alert.actionable for alert in firing} <= {True, False}


def test_its_past_alerts_say_whether_they_are_actionable(read, tmp_path):
    (tmp_path / FILE_NAME).write_bytes(read(FILE_NAME))

    async def past():
        host = EmbeddedHost(Plan(make_config(MODELS[1:3], **SETTINGS)), tmp_path)
        await host.start()
        entries = (await host.alerts.read(0)).entries
        await host.close()
        return [entry.alert for entry in entries]

    alerts = asyncio.run(past())
    assert len(alerts) >= 10
    assert {alert.actionable for alert in alerts} == {True, False}
    primaries = {None, "historical", "auto", "portfolio-filtered"}
    assert {alert.model for alert in alerts if alert.actionable} <= primaries


def test_a_model_that_was_set_aside_in_it_comes_back_with_its_record(read, tmp_path):
    partition = Partition(make_config([DROPPED], **SETTINGS), from_topic(read, tmp_path))
    assert partition.view("WTI").models[0].coverage(0, "all").observations == 198 - 100


def test_it_is_whole_wherever_its_first_checkpoint_is_cut_off(read, tmp_path):
    """For format 1, that is the migration."""
    config, records = make_config(MODELS, **SETTINGS), from_topic(read, tmp_path)
    opened = Partition(config, dict(records))
    feed(first := Partition(config, records), b"junk")
    writes = []
    for checkpoint in first.checkpoint(is_final=True):
        writes += [*checkpoint.records.items(), *checkpoint.ledger.items()]
        writes += [(key, None) for key in checkpoint.obsolete]
    for key, value in writes:
        records = {k: x for k, x in (records | {key: value}).items() if x}
        assert_same(Partition(config, records), opened)
    assert not any(key.startswith("symbol/") for key in records)
    assert len(writes) > 8


def test_what_a_kill_left_undeleted_goes_at_the_next_start_though_no_tick_comes(read, tmp_path):
    config, records = make_config(MODELS, **SETTINGS), from_topic(read, tmp_path)
    feed(first := Partition(config, records), JOURNALLED)
    left = set()
    for checkpoint in first.checkpoint(is_final=True):
        records |= checkpoint.records | checkpoint.ledger
        left.update(checkpoint.obsolete)
    again = Partition(config, records).checkpoint()
    assert (
        {key for checkpoint in again for key in checkpoint.obsolete}
        >= left & records.keys()
        != set()
    )


def test_its_forecasts_are_in_the_history_and_later_bars_can_be_corrected(read, tmp_path):
    partition = Partition(make_config(MODELS, **SETTINGS), from_topic(read, tmp_path))
    feed(partition, JOURNALLED)
    chosen = HistoryFilter(models=("ewma",))
    parts = partition.history("WTI", BEFORE_ALL, AFTER_ALL)
    table = pl.concat(table_of("WTI", *part, chosen) for part in parts)
    counted = partition.view("WTI").model("ewma").coverage(0, "all")
    assert (table.height, table["breach"].sum()) == counted[:2]
    assert table["price"][-20:].to_list() == closes("WTI")["2008":].iloc[199:219].tolist()
    correction = Correction("late", "A test", [Change(START + 3600 * 212, 99)])
    assert feed(partition, encode_correction("WTI", correction)).rejections == []
