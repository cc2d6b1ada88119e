"""The cap on metric series."""

from collections import Counter

import pytest

from streams.core.ingest.lines import Message
from streams.core.partition import Partition
from streams.web.symbol_series import allot
from tailgauge.settings import make_settings
from tests.support.ticks import tick

CONFIG = make_settings(
    models=["ewma:warmup=2", "normal:window=2"],
    grace="0s",
    limits=[{"level": 0.99, "var": 0.1}, {"level": 0.99, "var": 0.11}],
).config()


@pytest.fixture(scope="module")
def views():
    """Sixty symbols that forecast, of which Z is over its limits, and a flood that do not."""
    paths = {f"S{i:02}": [100, 101, 100, 101, 100] for i in range(59)} | {"Z": [9, 9, 9, 5, 5]}
    paths |= {f"A{i}": [1] for i in range(100)}
    ticks = [tick(60 * t, price, name) for name in paths for t, price in enumerate(paths[name])]
    partition = Partition(CONFIG, {})
    partition.apply([Message(0, 2**60, b"\n".join(ticks))])
    return list(partition.views.values())


@pytest.mark.parametrize("cap", [0, 1, 100, 2000, 3000, 9000, 100_000])
def test_no_cap_is_passed_and_no_series_is_there_twice(views, cap):
    allowance = allot(views, CONFIG, cap)
    series = Counter((name, *labels.items()) for name, labels, _ in allowance.samples(CONFIG))
    assert (len(series) <= cap, max(series.values(), default=1)) == (True, 1)
    assert sum(map(len, allowance[:3])) == 160


def test_figures_come_before_tests_working_symbols_before_new_ones_and_alarms_always(views):
    def having(cap, wanted):
        samples = allot(views, CONFIG, cap).samples(CONFIG)
        return {
            labels["symbol"]
            for name, labels, value in samples
            if name == wanted and (value or 0) > 0
        }

    working = {view.symbol for view in views if not view.symbol.startswith("A")}
    assert (having(3000, "var_ratio"), having(3000, "ae_ratio")) == (working, set())
    assert ("Z" in having(1000, "var_ratio"), having(1000, "alarm")) == (False, {"Z"})
    assert having(100_000, "drift_evidence_ratio") >= working
