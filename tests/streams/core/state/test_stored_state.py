"""State of every format opens whole, and carries on as the monitor that wrote it did."""

import gzip
import json
from contextlib import closing

import msgspec
import pytest
from numpy.testing import assert_allclose

from streams.core.messages import Alert
from streams.core.partition import Partition
from streams.core.state import codec
from streams.delivery.worker import Bookmark
from streams.hosts.embedded.store import FILE_NAME, Store
from streams.hosts.kafka.state.changelog import by_term, latest_records
from tests.support.stored_state import (
    DROPPED,
    FIXTURES,
    JOURNALLED,
    MODELS,
    SETTINGS,
    sequel,
)
from tests.support.ticks import make_config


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
        assert len(alerts) == len(store.history("risk", 0, None, 99)) == 10
        return store.records()


def from_topic(read, folder):
    return latest_records(by_term(msgspec.msgpack.decode(read("topic.msgpack")), 0))


@pytest.mark.parametrize("load", [from_sqlite, from_topic])
def test_it_carries_on_with_every_model_count_and_alarm(read, load, tmp_path):
    records = load(read, tmp_path)
    assert codec.decode(records["subscriber/desk"], Bookmark, "desk") == Bookmark(3, 5)
    partition = Partition(make_config(MODELS, **SETTINGS), records)
    assert not partition.changes
    found, expected = sequel(partition), json.loads(read("sequel.json"))
    ours, theirs = found.pop("forecasts"), expected.pop("forecasts")
    assert (sorted(ours), len(ours) > 1000) == (sorted(theirs), True)
    # Another processor rounds differently, and a fit then stops at a slightly different point.
    assert_allclose([ours[key] for key in theirs], list(theirs.values()), rtol=1e-4)
    assert found == expected


def test_a_model_that_was_set_aside_in_it_comes_back_with_its_record(read, tmp_path):
    partition = Partition(make_config([DROPPED], **SETTINGS), from_topic(read, tmp_path))
    assert partition.view("WTI").models[0].coverage(0, "all").observations == 198 - 100
