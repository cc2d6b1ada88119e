"""Terms of ownership, on a log that is compacted as hard as Kafka ever could."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.errors import TailgaugeError
from streams.hosts.kafka.state.changelog import Changelog, by_term, latest_records
from tests.support.properties import seeded
from tests.support.ticks import make_config, tick

CONFIG = make_config()
SYMBOLS = "ABACCBAAAABC"
LOG = [Message(i, 2**60, tick(13 * i, 100 + i, symbol)) for i, symbol in enumerate(SYMBOLS)]
CLOSING = [Message(len(LOG) + i, 2**60, tick(999, 1, symbol)) for i, symbol in enumerate("ABC")]


@pytest.fixture(autouse=True, scope="module")
def a_slice_for_each_symbol():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streams.core.state.checkpoints.SLICE_BYTES", 1)
        yield


class Compacted:
    largest = 900_000

    def __init__(self):
        self.stored = {}

    async def write(self, partition, records):
        for key, value in records.items():
            await asyncio.sleep(0)
            self.stored[key] = value
            if value is None:
                del self.stored[key]

    def latest(self):
        return latest_records(by_term(self.stored, 0))


async def run_worker(table, generation, strides):
    """A worker's whole life. It never learns that another has taken over."""
    found = by_term(table.stored, 0)
    partition, changelog = (
        Partition(CONFIG, latest_records(found)),
        Changelog(table, 0, generation, found),
    )
    await changelog.write(partition.claim)
    for stride in strides:
        partition.apply(LOG[: partition.offset + 1 + stride])
        for checkpoint in partition.checkpoint():
            await changelog.write(checkpoint.symbols)
            await changelog.write(checkpoint.ledger)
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
    st.lists(st.tuples(st.integers(0, 2), st.integers(1, 8)), min_size=4, max_size=20),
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


def test_an_earlier_term_leaves_nothing_behind():
    table = Compacted()
    for generation in (7, 1):
        asyncio.run(run_worker(table, generation, [6]))
    names = ("ledger", "symbol/A", "symbol/B", "symbol/C")
    assert sorted(table.stored) == [f"0/2.1/{name}" for name in names]


def test_state_in_parts_is_the_old_whole_until_the_new_head_is_written():
    table = Compacted()
    changelog = Changelog(table, 0, 1, {})
    versions = [bytes([n]) * size for n, size in enumerate((9, 2_000_000, 1_000_000, 2_800_000, 9))]
    for old, new in zip([None, *versions], versions, strict=False):
        seen = [table.latest().get("k") for _ in changelog.write({"k": new}).__await__()]
        assert (set(seen), table.latest()) == ({old}, {"k": new})
        assert max(map(len, table.stored.values())) <= 900_000
    asyncio.run(Changelog(table, 0, 1, by_term(table.stored, 0)).write({"k": b"x"}))
    assert table.stored == {"0/2.1/k": b"x"}


@pytest.mark.parametrize("stored", [{"theirs": b""}, {"1/1.1/k": b""}, {"0/1.1/k": b"parts a 2"}])
def test_a_foreign_or_misplaced_key_or_a_missing_part_is_damage(stored):
    table = Compacted()
    table.stored = stored
    with pytest.raises(TailgaugeError, match="damaged"):
        table.latest()
