import importlib
import pkgutil

import pytest
from numba.core.dispatcher import Dispatcher


@pytest.mark.xdist_group("timesfm")  # It imports that package, which takes ten seconds.
def test_every_kernel_releases_the_gil_so_that_a_refit_leaves_the_event_loop_free():
    kernels = {
        value
        for package in map(importlib.import_module, ("forecasters", "backtest", "streams.core"))
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for value in vars(importlib.import_module(module.name)).values()
        if isinstance(value, Dispatcher)
    }
    assert len(kernels) > 30
    assert [kernel for kernel in kernels if not kernel.targetoptions.get("nogil")] == []
