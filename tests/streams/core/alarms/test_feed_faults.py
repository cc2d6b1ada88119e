"""Each fault of a feed has a defined result, is counted, and leaves the good ticks alone."""

import json
from collections import Counter

import pytest

from streams.core.ingest.lines import Message, bodies_of
from streams.core.ingest.validator import Share
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.times import SECOND
from streams.errors import TailgaugeError
from tests.support.driven import stored
from tests.support.ticks import START, make_config, tick

ARRIVED = (START + 3600) * SECOND
BEFORE, AFTER = [tick(0, 100), tick(70, 101), tick(100, 102)], [tick(130, 99), tick(190, 100)]
DEEP = b"[" * 100_000 + b"]" * 100_000


def priced(price):
    return b'{"symbol": "A", "ts": %d, "price": %s}' % (START + 101, price)


def run(*bodies, partition=None):
    partition = partition or Partition(
        make_config(), {}, Share(0, 2, lambda symbol: int(symbol == "B"))
    )
    first = partition.offset + 1
    outputs = partition.apply(Message(first + i, ARRIVED, body) for i, body in enumerate(bodies))
    totals = partition.totals
    counts = Counter(totals.rejected, repeated=totals.repeated, out_of_order=totals.out_of_order)
    return outputs, dict(+counts)


@pytest.mark.parametrize(
    ("fault", "counted"),
    [
        pytest.param(tick(100, 102), "repeated", id="a duplicate"),
        pytest.param(tick(80, 1), "out_of_order", id="disorder within the bar"),
        pytest.param(tick(59, 1), "late", id="a closed bar"),
        pytest.param(tick(10**9, 1), "future", id="far in the future"),
        pytest.param(b'{"symbol": "A", "clock": 4e9}', "future", id="a clock in the future"),
        *(
            pytest.param(priced(x), "malformed", id=x.decode())
            for x in (b"NaN", b"Infinity", b"-Infinity", b"1e999", b'"nan"', b"null")
        ),
        *(pytest.param(priced(x), "bad_price", id=x.decode()) for x in (b"0", b"-3", b"1e308")),
        pytest.param(
            b'{"symbol": "A", "ts": 1718000081, "bid": 1e308, "ask": 1e308}',
            "bad_price",
            id="an infinite mid",
        ),
        pytest.param(tick(101, 1).replace(b"A", b"\xc3("), "malformed", id="invalid UTF-8"),
        pytest.param(tick(101, 1, "\ud800"), "malformed", id="half a surrogate"),
        pytest.param(priced(DEEP), "malformed", id="a deep price"),
        *(
            pytest.param(
                b'{"symbol": "A", "%s": %s}' % (key.encode(), DEEP), "malformed", id=f"deep {key}"
            )
            for key in ("other", "weights", "closes", "forecast", "report", "clock")
        ),
        pytest.param(tick(101, 1) + b" " * 2**23, "too_large", id="over 8 MiB"),
        pytest.param(b"1\n" * 200_001, "too_large", id="over 200,000 lines"),
        pytest.param(tick(101, 1, "B"), "wrong_partition", id="another partition's symbol"),
    ],
)
def test_a_fault_is_counted_and_changes_no_forecast(fault, counted):
    outputs, counts = run(*BEFORE, fault, *AFTER)
    assert counts == {counted: 1}
    assert outputs.risk == run(*BEFORE, *AFTER)[0].risk
    assert [bar.price for bar in outputs.risk] == [102, 99]
    is_used = counted in ("repeated", "out_of_order")
    assert [(r.reason, r.offset) for r in outputs.rejections] == [(counted, 3)] * (not is_used)
    assert all(len(json.dumps(r.text)) < 3000 for r in outputs.rejections)


def test_a_tick_within_the_grace_reaches_its_own_bar():
    outputs, counts = run(*BEFORE, tick(120.5, 7), tick(119, 103), *AFTER)
    assert ([bar.price for bar in outputs.risk], counts) == ([103, 99], {"out_of_order": 1})


def test_a_flood_of_new_symbols_meets_the_limit_and_the_old_ones_go_on():
    partition = Partition(make_config(max_symbols=10), {}, Share(0, 2))
    flood = b"\n".join(tick(0, 1, f"X{i}") for i in range(5000))
    outputs, counts = run(*BEFORE, flood, *AFTER, partition=partition)
    assert counts == {"too_many_symbols": 4996}
    assert (
        "X4: max_symbols is 10, or 5 on each partition. Raise it" in outputs.rejections[0].message
    )
    assert outputs.risk == run(*BEFORE, *AFTER)[0].risk
    assert sum(key.startswith("snapshot/") for key in stored(partition)) == 5

    run(b'{"symbol": "X0", "retire": true}', tick(0, 1, "Y"), tick(0, 1, "X0"), partition=partition)
    assert sorted(partition.names()) == ["A", "X1", "X2", "X3", "Y"]


def test_the_symbols_of_a_portfolio_in_the_settings_always_have_room(tmp_path):
    (tmp_path / "P.csv").write_text("symbol,weight\nZ,1\n")
    partition = Partition(make_config(max_symbols=1, positions=[str(tmp_path / "P.csv")]), {})
    run(tick(0, 1), tick(0, 1, "Y"), tick(0, 1, "Z"), partition=partition)
    assert sorted(partition.names()) == ["A", "P", "Z"]


def test_names_that_only_a_portfolio_has_asked_for_take_no_symbols_room():
    partition = Partition(make_config(max_symbols=3), {})
    calls = (b'{"symbol": "X%d", "call": {"by": "P"}}' % i for i in range(5))
    _, counts = run(*calls, *(tick(0, 1, s) for s in ("A", "X0", "C", "D")), partition=partition)
    assert (counts, sorted(partition.names())) == ({"too_many_symbols": 3}, ["A", "C", "X0"])


def test_a_warm_up_of_too_many_symbols_is_refused():
    partition = Partition(make_config(max_symbols=1), {})
    partition.warm_up("A", [], Outputs())
    with pytest.raises(TailgaugeError, match="no room for B: max_symbols is 1"):
        partition.warm_up("B", [], Outputs())


def test_a_hosts_own_records_are_packed_under_the_limits():
    for lines in ([b"x" * 1000] * 20_000, [b"x"] * 450_000):
        bodies = list(bodies_of(lines))
        assert (len(bodies), b"\n".join(bodies).splitlines()) == (3, lines)
        assert max(map(len, bodies)) <= 2**23
        assert max(body.count(b"\n") for body in bodies) < 200_000
