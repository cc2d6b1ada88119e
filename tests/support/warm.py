"""Compile the kernels into the tests' cache, so that each test process need not do so itself.

It needs only the product's own dependencies, and so can run while the test tools are installed.
"""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
PACKAGES = ("backtest", "forecasters", "streams")
MODELS = [
    *("auto", "gas", "historical", "normal", "ewma:dist=edf", "ewma-dcs", "garch-dcs"),
    *("garch-lpa", "garch:dist=skewt", "garch:mean=arma"),
]


def kernel_cache():
    return ROOT / ".pytest_cache" / "kernels"


def kernels():
    """Those of the product's modules that have been imported."""
    from numba.core.dispatcher import Dispatcher

    return {
        value
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] in PACKAGES
        for value in vars(module).values()
        if isinstance(value, Dispatcher)
    }


if __name__ == "__main__":
    os.environ["NUMBA_CACHE_DIR"] = str(kernel_cache())
    import tailgauge
    from tests.support.prices import tick_tape

    positions = ROOT / "deploy" / "positions.csv"
    tape = tick_tape().pivot("symbol", index="time").rename(lambda name: f"DEMO-{name}")
    tape = tape.rename({"DEMO-time": "time"}).with_columns(**{"DEMO-NASDAQ": "DEMO-SP500"})
    tailgauge.replay(tape, models=MODELS, bar="30s", positions=positions)
