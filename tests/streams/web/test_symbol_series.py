"""The cap on metric series."""

import json
from collections import Counter

import pytest

from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from tailgauge.settings import make_settings
from tests.support.desk import Desk
from tests.support.exported import exported
from tests.support.ticks import tick

CONFIG = make_settings(
    models=["ewma:warmup=2", "normal:window=2"],
    grace="0s",
    limits=[{"level": 0.99, "var": 0.1}, {"level": 0.99, "var": 0.11}],
).config()


@pytest.fixture(scope="module")
def partition():
    """Sixty symbols that forecast, of which Z is over its limits, and a flood that do not."""
    paths = {f"S{i:02}": [100, 101, 100, 101, 100] for i in range(59)} | {"Z": [9, 9.1, 9, 5, 5]}
    paths |= {f"A{i}": [1] for i in range(100)}
    ticks = [tick(60 * t, price, name) for name in paths for t, price in enumerate(paths[name])]
    partition = Partition(CONFIG, {})
    partition.apply([Message(0, 2**60, b"\n".join(ticks))])
    return partition


@pytest.mark.parametrize("cap", [0, 1, 100, 2000, 3000, 9000, 100_000])
def test_no_cap_is_passed_and_no_series_is_there_twice(partition, cap):
    samples = exported(partition, cap)
    series = Counter((name, *labels.items()) for name, labels, _ in samples if "symbol" in labels)
    assert (len(series) <= cap, max(series.values(), default=1)) == (True, 1)
    assert sum(value for name, _, value in samples if name == "symbols") == 160


def test_var_comes_before_the_rest_working_symbols_before_new_ones_and_alarms_always(partition):
    def having(cap, wanted, **labels):
        samples = (x for x in exported(partition, cap) if x[0] == wanted and x[2] > 0)
        return {x["symbol"] for _, x, _ in samples if labels.items() <= x.items()}

    working = {name for name in partition.names() if not name.startswith("A")}
    assert (having(600, "var_ratio"), having(600, "observations_total")) == (working, set())
    assert having(600, "es_ratio", model="normal:window=2") == set()
    assert (having(4000, "observations_total"), having(4000, "ae_ratio")) == (working, set())
    assert ("Z" in having(400, "var_ratio"), having(400, "alarm")) == (False, {"Z"})
    assert having(100_000, "drift_evidence_ratio") >= working


def test_a_portfolio_keeps_its_positions_and_tests_among_too_many_symbols(tmp_path):
    desk = Desk(tmp_path, "symbol,weight\nS0,1\n", models=["ewma:warmup=2"], portfolio_window=2)
    desk.write(tick(86_400 * t, 100 + t % 2, f"S{i}") for t in range(7) for i in range(200))
    samples = exported(desk.partition, 2000)
    assert {x["symbol"] for name, x, _ in samples if name == "ae_ratio"} == {"BOOK"}
    assert {x["position"] for _, x, _ in samples if "position" in x} == {"S0"}
    assert 1000 < sum("symbol" in labels for _, labels, _ in samples) <= 2000


def test_under_the_default_cap_ten_thousand_symbols_have_the_first_models_var_and_es():
    names, partition = [f"S{i}" for i in range(10_000)], Partition(CONFIG, {})
    ticks = [tick(60 * t, 100 + t % 2, name) for name in names for t in range(4)]
    partition.apply([Message(0, 2**60, b"\n".join(ticks))])
    samples = exported(partition, make_settings().max_series)
    first = Counter(name for name, labels, _ in samples if labels.get("model") == "ewma:warmup=2")
    assert first["var_ratio"] == first["es_ratio"] == 4 * len(names)


def test_a_symbols_name_stays_text_in_a_label():
    name, partition = 'A"} 1 \\n{x}', Partition(CONFIG, {})
    partition.apply(
        [Message(0, 2**60, json.dumps({"symbol": name, "ts": 1e9, "price": 1}).encode())]
    )
    assert {x["symbol"] for _, x, _ in exported(partition) if "symbol" in x} == {name}
