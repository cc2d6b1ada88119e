"""Terms of ownership, on a log that is compacted as hard as Kafka ever could."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.errors import TailgaugeError
from streams.hosts.kafka.state.changelog import Changelog
from tests.support.properties import seeded
from tests.support.stored_state import Topic
from tests.support.ticks import make_config, tick

CONFIG = make_config(history_bars=2)
SYMBOLS = "ABACCBAAAABC"
LOG = [Message(i, 2**60, tick(43 * i, 100 + i, symbol)) for i, symbol in enumerate(SYMBOLS)]
CLOSING = [Message(len(LOG) + i, 2**60, tick(999, 1, symbol)) for i, symbol in enumerate("ABC")]


@pytest.fixture(autouse=True, scope="module")
def a_slice_for_each_record_and_many_snapshots():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streams.core.state.checkpoints.SLICE_BYTES", 1)
        patch.setattr("streams.core.state.bar_log.SNAPSHOT_BARS", 1)
        patch.setattr("streams.core.state.bar_log.SYMBOL_REACH", 1)
        yield


class Compacted(Topic):
    largest, generation = 900_000, 0

    def latest(self):
        return dict(self.records())


async def run_worker(table, generation, strides, *, is_fenced=True):
    """A worker's whole life. Only a commit tells it that another has taken over."""
    table.generation, records = generation, table.records()
    partition, changelog = Partition(CONFIG, records), Changelog(table, generation, records)
    await changelog.write(partition.claim)
    for stride in strides:
        partition.apply(LOG[: partition.offset + 1 + stride])
        for checkpoint in partition.checkpoint():
            await changelog.write(checkpoint.records)
            await changelog.write(checkpoint.ledger)
            if table.generation == generation or not is_fenced:
                await changelog.delete(checkpoint.obsolete)
            partition.apply(LOG[: partition.offset + 1 + stride % 2])


def counts(records):
    partition = Partition(CONFIG, records)
    partition.apply(LOG + CLOSING)
    return partition.totals, {
        name: partition.view(name).history.returns.tolist() for name in partition.names()
    }


@seeded(150)
@given(
    st.lists(st.lists(st.integers(1, 4), min_size=3, max_size=4), min_size=3, max_size=3),
    st.lists(st.tuples(st.integers(0, 2), st.integers(1, 25)), min_size=4, max_size=20),
)
def test_whenever_old_owners_wake_and_write_recovery_is_whole(strides, turns):
    table, lives = Compacted(), {}
    for worker, writes in turns:
        if worker not in lives:
            lives[worker] = run_worker(table, len(lives), strides[worker]).__await__()
            writes += 1  # A takeover counts only once its claim is written.
        for _ in range(writes):
            if next(lives[worker], "ended"):
                lives[worker] = (None for _ in ())
    for life in lives.values():
        life.close()
    assert counts(table.latest()) == counts({})


def test_that_would_not_hold_if_an_old_owner_could_delete():
    table = Compacted()
    zombie = run_worker(table, 1, [2] * 6, is_fenced=False).__await__()
    while "0/1.1/ledger" not in table or Partition(CONFIG, table.latest()).offset < 1:
        next(zombie)
    asyncio.run(run_worker(table, 2, []))
    list(zombie)
    with pytest.raises(TailgaugeError, match="is missing"):
        counts(table.latest())


def test_what_the_ledger_does_not_lead_to_is_deleted_whatever_its_term():
    table, alone = Compacted(), Compacted()
    cut_off = run_worker(table, 7, [6, 3]).__await__()
    for _ in range(5):
        next(cut_off)
    cut_off.close()
    for each in (table, alone):
        asyncio.run(run_worker(each, 1, [6, 6]))
    assert len(table) == len(alone)
    assert {key.split("/")[1] for key in table} == {"2.1"}


def test_state_in_parts_is_the_old_whole_until_the_new_head_is_written():
    table = Compacted()
    changelog = Changelog(table, 1, table.records())
    versions = [bytes([n]) * size for n, size in enumerate((9, 2_000_000, 1_000_000, 2_800_000, 9))]
    for old, new in zip([None, *versions], versions, strict=False):
        seen = [table.records().get("k") for _ in changelog.write({"k": new}).__await__()]
        assert (set(seen), table.latest()) == ({old}, {"k": new})
        assert max(map(len, table.values())) <= 900_000
    asyncio.run(Changelog(table, 1, table.records()).write({"k": b"x"}))
    assert table == {"0/2.1/k": b"x"}


@pytest.mark.parametrize("stored", [{"theirs": b""}, {"1/1.1/k": b""}, {"0/1.1/k": b"parts a 2"}])
def test_a_foreign_or_misplaced_key_or_a_missing_part_is_damage(stored):
    table = Compacted(stored)
    with pytest.raises(TailgaugeError, match="damaged"):
        table.latest()
