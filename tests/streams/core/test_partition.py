import msgspec
import pytest

from streams.core.ingest.lines import Message
from streams.core.ingest.validator import Share
from streams.core.partition import Partition
from streams.core.times import SECOND
from streams.errors import TailgaugeError
from tests.support.driven import stored
from tests.support.monitors import assert_same
from tests.support.ticks import START, make_config, tick

ARRIVED = (START + 3600) * SECOND
LOG = [
    Message(i, ARRIVED, b"\n".join([tick(60 * i, 100 + i), b"?", tick(60 * i, 50 - i, "B")]))
    for i in range(10)
]


@pytest.mark.parametrize("written", range(4))
def test_a_crash_at_any_point_of_a_checkpoint_ends_in_the_same_state(written):
    steady = Partition(make_config(), {})
    everything = steady.apply(LOG)

    crashed = Partition(make_config(), records := {})
    sent = crashed.apply(LOG[:3]).risk
    stored(crashed, records)
    sent += crashed.apply(LOG[3:7]).risk
    (checkpoint,) = crashed.checkpoint(is_final=True)
    records.update(list((checkpoint.records | checkpoint.ledger).items())[:written])

    recovered = Partition(make_config(), records)
    sent += recovered.apply(LOG).risk
    stored(recovered, records, is_final=True)
    assert_same(Partition(make_config(), records), steady)
    assert len(records) == len(stored(steady, is_final=True)), "nothing is left over"
    assert {msgspec.json.encode(bar) for bar in sent} == set(
        map(msgspec.json.encode, everything.risk)
    )
    assert (recovered.totals.rejected, recovered.totals.accepted) == ({"malformed": 10}, 20)


def test_a_checkpoint_holds_only_what_changed():
    partition = Partition(make_config(), {})
    partition.apply(LOG[:2])
    assert "log-1" not in stored(partition), "no bar has closed, so the first snapshots have it all"
    partition.apply(LOG[:2])
    assert stored(partition) == {}
    partition.apply([Message(2, ARRIVED, tick(500, 1))])
    assert list(stored(partition)) == ["log-1", "ledger"]
    partition.apply([Message(3, ARRIVED, tick(501, 2))])
    assert list(stored(partition)) == ["ledger"], "a tick that leads to nothing is in the ledger"


def test_a_future_tick_is_rejected_before_it_can_move_the_clock():
    partition = Partition(make_config(), {})
    body = b"\n".join([tick(3611, 1), tick(0, 2), tick(3610, 3)])
    outputs = partition.apply([Message(0, ARRIVED, body)])
    assert [(r.line, r.reason) for r in outputs.rejections] == [(1, "future")]
    assert outputs.accepted == {"A": 2}


def test_one_symbol_can_be_backfilled_while_another_is_live():
    body = b"\r\n".join([tick(3000, 1, "LIVE"), tick(0, 2), tick(60, 3), tick(125, 4)])
    outputs = Partition(make_config(), {}).apply([Message(0, ARRIVED, b"\xef\xbb\xbf" + body)])
    assert ([bar.price for bar in outputs.risk], outputs.rejections) == ([3], [])


@pytest.fixture
def records():
    partition = Partition(make_config(models=["ewma:name=m"]), {})
    partition.apply(LOG)
    return stored(partition)


@pytest.mark.parametrize(
    ("changed", "says"),
    [
        ({"bar": "5m"}, "bar = 1m"),
        ({"returns": "simple"}, "returns = log"),
    ],
)
def test_state_is_never_continued_under_other_rules(records, changed, says):
    with pytest.raises(TailgaugeError, match=f"{says}.*Go back to that value.*--warm-up"):
        Partition(make_config(**{"models": ["ewma:name=m"], **changed}), records)


def test_damaged_or_newer_state_is_refused(records):
    good = records["snapshot/A/1"]
    flipped = good[:-200] + bytes([good[-200] ^ 1]) + good[-199:]
    newer = msgspec.msgpack.encode({"version": 3, "anything": []})
    for record, says in ((flipped, "checksum"), (good[:99], "damaged"), (newer, "Upgrade")):
        with pytest.raises(TailgaugeError, match=says):
            Partition(make_config(models=["ewma:name=m"]), records | {"snapshot/A/1": record})


def test_symbols_with_no_ledger_are_refused(records):
    with pytest.raises(TailgaugeError, match="its ledger is missing"):
        Partition(make_config(models=["ewma:name=m"]), {"snapshot/A/1": records["snapshot/A/1"]})


def test_state_from_another_number_of_partitions_is_refused(records):
    with pytest.raises(TailgaugeError, match=r"on 1 partitions, and there are now 2.*--warm-up"):
        Partition(make_config(models=["ewma:name=m"]), records, Share(0, 2))
