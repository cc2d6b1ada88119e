"""What holds for any input: of bars, of the tick decoder, of the state codec, and of all three."""

import json
import math
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from streams.core.alarms.triage import Triage
from streams.core.bars.builder import BarBuilder
from streams.core.bars.rules import ACCEPTED, OUT_OF_ORDER, REPEATED, Fate
from streams.core.ingest.batch import Batch, Lines
from streams.core.ingest.lines import Message
from streams.core.ingest.ticks import Kind, TickBlock, Ticks, decode_tick
from streams.core.partition import Partition
from streams.core.state import codec
from streams.core.times import BEFORE_ALL, EARLIEST, LATEST, SECOND
from streams.errors import TailgaugeError
from tests.support.driven import stored
from tests.support.properties import seeded
from tests.support.ticks import START, make_config

PRICES = st.one_of(
    st.sampled_from([1.0, 2.0, 0.0, -1.0, math.nan, math.inf]), st.floats(1e-31, 1e31)
)
KINDS = st.sampled_from([Kind.PRICE] * 6 + [Kind.CLOCK, Kind.CLOSE_THROUGH])
STEPS = st.lists(
    st.tuples(st.sampled_from([-70, -3, -1, 0, 0, 1, 7, 59, 60, 200]), PRICES, KINDS), max_size=40
)
GRACES = {grace: make_config(grace=f"{grace}s") for grace in (0, 2, 90)}


def plain_bars(ticks, grace):
    """The manual's rules for minute bars, in whole seconds."""
    held, closed, fates, open_from, irregular = {}, [], [], -math.inf, Counter()
    for time, price, kind in ticks:
        bar, fate = time // 60, Fate.USED
        if kind == Kind.PRICE:
            fate = (
                Fate.LATE if bar < open_from else fate if 1e-30 <= price <= 1e30 else Fate.BAD_PRICE
            )
        fates.append(fate)
        if fate != Fate.USED:
            continue
        if kind == Kind.PRICE:
            latest = max(held.values(), default=(-math.inf, 0))
            irregular.update(repeated=(time, price) == latest, disordered=time < latest[0])
            if bar not in held or time >= held[bar][0]:
                held[bar] = time, price
        open_from = max(open_from, bar + 1 if kind == Kind.CLOSE_THROUGH else (time - grace) // 60)
        closed += [(60 * b, held.pop(b)[1]) for b in sorted(held) if b < open_from]
    return closed, fates, (irregular["repeated"], irregular["disordered"])


@seeded(300)
@given(STEPS, st.sampled_from(list(GRACES)), st.sets(st.integers(0, 40)), st.integers(-500, 500))
def test_bars_follow_the_manual_however_the_ticks_are_cut_and_stored(steps, grace, cuts, first):
    times = first + np.cumsum([step for step, _, _ in steps], dtype=np.int64)
    prices, kinds = (
        np.array([x[i] for x in steps], kind) for i, kind in ((1, float), (2, np.uint8))
    )
    builder, closed, returns, fates, tally = BarBuilder.of("A", GRACES[grace]), [], [], [], 0
    for block in np.split(np.arange(len(steps)), sorted(cuts)):
        ticks = Ticks(times[block] * SECOND, prices[block], kinds[block])
        bars, _, found, tallies = builder.add(TickBlock.of(0, ticks))
        closed += zip((bars.time // SECOND).tolist(), bars.close.tolist(), strict=True)
        returns, fates, tally = (
            returns + bars.returns.tolist(),
            fates + found.tolist(),
            tally + tallies[0],
        )
        state, builder = codec.pack(builder.save(0)), BarBuilder.of("A", GRACES[grace])
        builder.restore(0, codec.unpack(state), BEFORE_ALL)
    ticks = zip(times.tolist(), prices.tolist(), kinds.tolist(), strict=True)
    assert (closed, fates, (tally[REPEATED], tally[OUT_OF_ORDER])) == plain_bars(ticks, grace)
    assert returns[1:] == pytest.approx(np.diff(np.log([close for _, close in closed])), abs=1e-12)


SYMBOLS = st.text(min_size=1, max_size=100).filter(lambda s: s.isprintable() and s == s.strip())
SCALARS = st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=30))
JSON = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=5
)
FIELDS = "ts price bid ask clock close_through forecast report retire split weights closes call"
FIELDS += " correction"


@seeded(200)
@given(
    SYMBOLS,
    st.integers(130_000_000_000_000, 4_000_000_000_000_000),
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-14 * 60, 14 * 60),
    JSON,
)
def test_a_tick_is_read_exactly_in_every_spelling_of_its_time(symbol, time, price, minutes, extra):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time)
    local = moment.astimezone(timezone(timedelta(minutes=minutes))).isoformat()
    spellings = {local: time, time: time, time * 1000 + 999: time, str(time): time}
    spellings |= {time // unit: time // unit * unit for unit in (1000, SECOND)}
    for ts, expected in spellings.items():
        line = msgspec.json.encode({"venue": extra, "symbol": symbol, "ts": ts, "price": price})
        assert decode_tick(line) == (symbol, expected, price, Kind.PRICE)


@seeded(400)
@given(
    st.one_of(
        st.binary(),
        st.dictionaries(st.sampled_from(FIELDS.split()), JSON, max_size=4).map(
            lambda fields: json.dumps({"symbol": "A", **fields}).encode()
        ),
        st.tuples(st.integers(0, 50), st.binary(max_size=3)).map(
            lambda hit: (
                (x := b'{"symbol": "A", "ts": "2024-06-10T06:13Z", "price": 1.5}')[: hit[0]]
                + hit[1]
                + x[hit[0] + 1 :]
            )
        ),
    )
)
def test_any_line_is_a_sound_record_or_is_told_why_not(line):
    try:
        symbol, time, price, _ = decode_tick(line)
    except ValueError as error:
        why = str(error)
    else:
        assert symbol.isprintable()
        assert EARLIEST <= time < LATEST
        assert not math.isnan(price)
        return
    assert 0 < len(why.encode()) < 1000


EPOCHS = st.one_of(
    st.integers(10**8, 5 * 10**9),
    st.floats(1e8, 5e9),
    *(st.integers(10**9 * unit, 2 * 10**9 * unit) for unit in (10**3, 10**6, 10**9)),
    *(st.floats(1e9 * unit, 2e9 * unit) for unit in (1e3, 1e6, 1e9)),
)
ZONES = st.sampled_from([UTC, UTC, timezone(timedelta(hours=-5)), None])
STAMPS = st.datetimes(datetime(1970, 1, 1), datetime(2200, 1, 1), timezones=ZONES).map(str)  # noqa: DTZ001
QUOTES = st.dictionaries(st.sampled_from(["price", "bid", "ask"]), PRICES | st.none(), min_size=1)


@seeded(300)
@given(
    st.one_of(st.lists(kind, min_size=1, max_size=3) for kind in (EPOCHS, STAMPS, EPOCHS | JSON)),
    QUOTES,
)
def test_what_is_read_in_bulk_is_what_is_read_line_by_line(stamps, quote):
    texts = [json.dumps({"symbol": "A", "ts": ts, **quote}).encode() for ts in stamps] * 8
    times, prices, *_ = Lines(Batch.of([Message(0, 0, b"\n".join(texts))]), 0, []).ticks
    for text, time, price in zip(texts, times.tolist(), prices.tolist(), strict=True):
        if time != BEFORE_ALL and not math.isnan(price):
            assert decode_tick(text) == ("A", time, price, Kind.PRICE)
        elif quote.get("price") == 1 and isinstance(json.loads(text)["ts"], float):
            with pytest.raises(ValueError):  # noqa: PT011
                decode_tick(text)


class Stored(msgspec.Struct):
    arrays: dict[str, codec.Array]


DTYPES = st.one_of(
    arrays.floating_dtypes(),
    arrays.integer_dtypes(),
    arrays.unsigned_integer_dtypes(),
    arrays.boolean_dtypes(),
)
ARRAYS = arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
STATES = st.dictionaries(st.text(), ARRAYS | ARRAYS.map(np.transpose), max_size=3)


@seeded(200)
@given(STATES)
def test_state_comes_back_bit_for_bit_and_can_be_written_to(state):
    back = codec.unpack(codec.decode(codec.encode(Stored(codec.pack(state))), Stored, "A").arrays)
    assert list(back) == list(state)
    for name, array in state.items():
        native = array.astype(array.dtype.newbyteorder("="))
        assert (back[name].dtype, back[name].shape) == (native.dtype, native.shape)
        assert (back[name].tobytes(), back[name].flags.writeable) == (native.tobytes(), True)


@seeded(300)
@given(STATES, st.data())
def test_a_record_with_any_bit_flipped_or_cut_short_is_refused(state, data):
    good = codec.encode(Stored(codec.pack(state)))
    place, bit = data.draw(st.integers(0, len(good) - 1)), data.draw(st.integers(0, 7))
    flipped = good[:place] + bytes([good[place] ^ 1 << bit]) + good[place + 1 :]
    for bad in (flipped, good[:place]):
        with pytest.raises(TailgaugeError, match=r"damaged|Upgrade"):
            codec.decode(bad, Stored, "A")


WALKS = st.lists(
    st.tuples(
        st.sampled_from([-3, -0.5, 0, 0, 0.5, 0.5, 1, 7, 7, 20, 20, 59.5]),
        st.sampled_from([1, 1, 1.001, 0.999, 0.999, 1.01, 0.99, 0.97, 0]),
        st.sampled_from(["", "", "", "cut", "cut", "restart"]),
    ),
    min_size=40,
    max_size=120,
)
WALKED = [
    make_config(levels=[0.99, 0.6], **settings)
    for settings in (
        {},
        {"grace": "0s", "returns": "simple"},
        {"grace": "90s"},
        {"calendars": ["XNYS"]},
        {"splits": ["A,2024-06-10T19:57:30Z,1.02"]},
    )
]


@seeded(120)
@given(WALKS, st.sampled_from(WALKED))
def test_ticks_that_are_conflated_in_a_checkpoint_lead_to_what_they_do_in_a_replay(walk, settings):
    """From five minutes before New York's close."""
    steps, factors, events = zip(*walk, strict=True)
    times = 1_718_049_300 + np.cumsum(steps)
    prices = 100 * np.cumprod([factor or 1 for factor in factors]) * np.sign(factors)
    plain = Partition(settings, {})
    step = plain.feed(
        "A", Ticks.of_prices((times * SECOND).astype(np.int64), prices, close=False), BEFORE_ALL
    )

    partition, records, batch, risk, alerts = Partition(settings, {}), {}, [], [], []
    for i, (time, price) in enumerate(zip(times.tolist(), prices.tolist(), strict=True)):
        batch.append(
            Message(i, 2**60, json.dumps({"symbol": "A", "ts": time, "price": price}).encode())
        )
        if events[i] or i == len(walk) - 1:
            outputs, batch = partition.apply(batch), []
            risk, alerts = risk + outputs.risk, alerts + outputs.alerts
        if events[i] == "restart":
            stored(partition, records)
            partition = Partition(settings, records)
    assert (risk, set(alerts)) == (
        list(step.risk()),
        set(map(Triage(settings), step.raised.alerts())),
    )
    totals, counts = partition.totals, step.built.tallies[0, [ACCEPTED, REPEATED, OUT_OF_ORDER]]
    assert [totals.accepted, totals.repeated, totals.out_of_order] == counts.tolist()
    assert partition.clocks() == plain.clocks()


NAMES, TIMES = st.sampled_from("ABCP"), st.integers(0, 900).map(lambda second: START + second)
BARS = TIMES.map(lambda time: time // 60 * 60 * SECOND)
SIZES = st.dictionaries(NAMES, st.sampled_from([0, 1, -1, 1e30]), min_size=1)
EXTREMES = st.sampled_from([1e-150, 1.0, 1e150])
RECORDS = st.one_of(
    *[st.fixed_dictionaries({"symbol": NAMES, "ts": TIMES, "price": PRICES})] * 6,
    st.fixed_dictionaries({"symbol": NAMES, "close_through": TIMES}),
    st.builds(
        lambda symbol, key, ts, change: {
            "symbol": symbol,
            "correction": {"id": str(key), "reason": "why", "changes": [{"ts": ts, **change}]},
        },
        NAMES,
        st.integers(0, 20),
        TIMES,
        st.sampled_from([{"price": 3}, {"price": 1e30}, {"remove": True}, {"split": 2}]),
    ),
    st.fixed_dictionaries({"symbol": NAMES, "retire": st.just(True)}),
    st.fixed_dictionaries({"symbol": NAMES, "ts": TIMES, "split": st.sampled_from(["4:1", 1e-6])}),
    *(st.fixed_dictionaries({"symbol": NAMES, key: SIZES}) for key in ("weights", "quantities")),
    st.fixed_dictionaries(
        {"symbol": NAMES, "call": st.fixed_dictionaries({"by": NAMES, "through": BARS})}
    ),
    st.builds(
        lambda symbol, of, time, worth: {
            "symbol": symbol,
            "closes": {"of": of, "after": 0, "through": time, "history_until": time}
            | {"time": [time], "price": [worth], "worth": [worth]},
        },
        NAMES,
        NAMES,
        BARS,
        EXTREMES,
    ),
    st.builds(
        lambda s, key, value: {"symbol": s, key: value},
        NAMES,
        st.sampled_from(FIELDS.split()),
        JSON,
    ),
)
WHOLE = make_config(
    models=["ewma:warmup=2", "historical:window=2"], portfolio_window=2, max_symbols=3
)


def run(log, crash=None):
    """A crash stores only some records of a checkpoint, and not its ledger."""
    partition, told = Partition(WHOLE, records := {}), {}
    records |= partition.claim

    def apply(messages):
        outputs = partition.apply(messages)
        for output in (*outputs.risk, *outputs.alerts, *outputs.rejections):
            told.setdefault(output.id, set()).add(msgspec.json.encode(output))

    if crash:
        for end, written in zip(sorted(crash[:2]), (None, crash[2]), strict=True):
            apply(log[:end])
            if written is None:
                stored(partition, records)
            else:
                records |= [x for each in partition.checkpoint() for x in each.records.items()][
                    :written
                ]
        partition = Partition(WHOLE, records)
    for batch in [log] if crash else [[message] for message in log]:
        apply(batch)
    return told, partition.totals


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Sizes of 1e30 overflow, to no figure.
@seeded(200)
@given(
    st.lists(RECORDS, min_size=10, max_size=40),
    st.tuples(*[st.integers(0, 30)] * 2, st.integers(0, 3)),
)
def test_no_records_halt_a_symbol_and_no_crash_changes_what_they_lead_to(records, crash):
    received = (START + 900) * SECOND
    log = [Message(i, received, json.dumps(record).encode()) for i, record in enumerate(records)]
    steady = run(log)
    assert "halted" not in steady[1].rejected, steady[0]
    assert run(log, crash) == steady
