"""The stored state that every later release must open: how it was made, and what follows it.

`python -m tests.support.stored_state` writes the fixture of a new format. One that is there is
never written again, and nothing here that it was made from may change.
"""

import asyncio
import gzip
import json
import tempfile
from pathlib import Path

import msgspec

from streams.core.alarms import handling
from streams.core.ingest.corrections import Change, Correction, encode_correction
from streams.core.ingest.lines import Message
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.state import codec
from streams.core.times import DAY, SECOND, format_time
from streams.delivery.worker import Bookmark
from streams.hosts.embedded.store import FILE_NAME, Store
from streams.hosts.kafka.state.changelog import Changelog, TopicRecords
from tests.support.driven import add
from tests.support.prices import closes
from tests.support.ticks import START, make_config

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHORT = "window=100"
MODELS = [
    *(
        f"{family}:{SHORT},name={family}"
        for family in ("auto", "historical", "normal", "ewma", "gas")
    ),
    *(
        f"{family}:{SHORT},name={family}"
        for family in ("garch", "garch-dcs", "garch-lpa", "ewma-dcs")
    ),
    f"garch:{SHORT},dist=skewt,mean=arma,ar=1,ma=1,asymmetric=true,name=gjr",
    f"ewma:{SHORT},predictor=arima,arima_p=1,arima_q=0,predictor_refit=500,name=arima",
    f"ewma:{SHORT},predictor=ensemble,budget=1,predictor_refit=500,name=ensemble",
    "llm:model=any,name=llm",
    "timesfm:name=timesfm",
]
DROPPED = f"ewma:{SHORT},decay=0.8,name=dropped"
SETTINGS = {"levels": [0.95], "bar": "1h", "test_window": 50, "portfolio_window": 40}
RECEIVED = 2 * 10**15
SPLIT_AT = (START // 3600 + 240) * 3600 * SECOND
"""The bar of WTI's split."""


def hours(first, end):
    ticks = (
        {"symbol": symbol, "ts": START + 3600 * i, "price": closes(symbol)["2008":].iloc[i].item()}
        for i in range(first, end)
        for symbol in ("SP500", "WTI")
    )
    return "\n".join(map(json.dumps, ticks)).encode()


OTHERS = [
    {"symbol": "BOOK", "quantities": {"SP500": 10, "WTI": -50}, "ts": START},
    {"symbol": "WTI", "ts": START + 3600 * 240, "split": "2:1"},
    {"symbol": "GONE", "ts": START, "price": 1},
    {"symbol": "GONE", "retire": True},
    {"symbol": "WTI", "ts": START, "price": -1},
    "junk",
]
CORRECTION = encode_correction(
    "SP500", Correction("one", "A test", [Change(START + 3600 * 150, 1300)])
)
JOURNALLED, LATER = hours(210, 220), hours(220, 260)


def feed(partition, body, append=None):
    """`append` puts a body in a journal."""
    told = Outputs()
    while body:
        offset = partition.offset + 1
        add(
            told,
            outputs := partition.apply(
                [append(body) if append else Message(offset, RECEIVED, body)]
            ),
        )
        body = b"\n".join(line for _, line in outputs.forwarded)
    return told


def sequel(partition):
    """What the journalled and later ticks lead to, with the models' whole records."""
    told = feed(partition, JOURNALLED + b"\n" + LATER)
    return {
        "forecasts": {
            f"{bar.id} {x.model}": [x.var, x.es] for bar in told.risk for x in bar.scored
        },
        "alerts": sorted(alert.id for alert in told.alerts),
        "records": {
            f"{view.symbol} {standing.label}": list(standing.coverage(0, "all")[:2])
            for view in partition.views()
            for standing in view.models
        },
        "ticks": [partition.totals.accepted, partition.totals.repeated, partition.totals.rejected],
    }


def as_released(forecasts):
    """Leave out what the first release got wrong: it did not adjust BOOK for WTI's split."""
    split = format_time(SPLIT_AT)
    return {k: x for k, x in forecasts.items() if not (k.startswith("BOOK") and k[5:25] > split)}


class Topic(dict):
    """One partition of the state topic, compacted as hard as Kafka ever could."""

    largest = 50_000

    async def write(self, partition, records):
        for key, value in records.items():
            await asyncio.sleep(0)
            self[key] = value
            if value is None:
                del self[key]
        return 0

    def records(self):
        records = TopicRecords(0, lambda key, _: self[key])
        for key, value in self.items():
            records.take(key, value, 0)
        return records


def answers(partition):
    """From format 2 on, a person has acknowledged every alarm, and silenced some."""
    times = format_time(RECEIVED), format_time(RECEIVED + DAY)
    silence = handling.Silence("quiet", ("WTI",), (), (), (), None, "Kept", *times, "admin")
    seen = [handling.Seen(alert.symbol, alert.id, None) for alert in partition.firing()]
    return map(
        handling.encode, (handling.Acknowledge(seen, "Kept"), handling.StartSilence(silence))
    )


def write_fixture(folder):
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        store, records = Store(Path(scratch)), {}
        early = "\n".join(map(json.dumps, OTHERS)).encode() + b"\n" + hours(0, 200)
        for models, body in (
            ([*MODELS, DROPPED], early),
            (MODELS, hours(200, 205) + b"\n" + CORRECTION),
            (MODELS, hours(205, 210) + b"\n" + hours(209, 210)),
        ):
            partition = Partition(make_config(models, **SETTINGS), records)
            told = feed(partition, body, lambda body: store.append(RECEIVED, body, "monitor"))
            routine = json.dumps({"symbol": "SP500", "ts": START + 3600 * 209 + 9, "price": 2000})
            if body.endswith(hours(209, 210)):
                feed(
                    partition,
                    routine.encode(),
                    lambda body: store.append(RECEIVED, body, "monitor"),
                )
                for record in answers(partition):
                    feed(partition, record, lambda body: store.append(RECEIVED, body, "admin"))
            del told.risk[:-5], told.alerts[:-5]
            store.publish(-1, told)
            for checkpoint in partition.checkpoint():
                store.save(checkpoint, 0)
                records |= checkpoint.records | checkpoint.ledger
                for key in checkpoint.obsolete:
                    del records[key]
        records["subscriber/desk"] = codec.encode(Bookmark(3, 5))
        store.put("subscriber/desk", records["subscriber/desk"])
        store.publish(store.append(RECEIVED, JOURNALLED, "admin", "key").offset, Outputs())
        store.close()
        sqlite = (Path(scratch) / FILE_NAME).read_bytes()
    topic = Topic()
    asyncio.run(Changelog(topic, 1, topic.records()).write(records))
    contents = {
        FILE_NAME: sqlite,
        "topic.msgpack": msgspec.msgpack.encode(dict(topic)),
        "sequel.json": json.dumps(sequel(partition)).encode(),
    }
    for name, content in contents.items():
        (folder / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    write_fixture(FIXTURES / f"state-{codec.FORMAT_VERSION}")
