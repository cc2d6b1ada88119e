"""The cache of compiled kernels, on a small copy of a package."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.warm import ROOT

CALLER = """
from forecasters.callee import scale
from forecasters.compiled import kernel

@kernel
def answer():
    return scale(2)
"""
CALLEE = """
from forecasters import (
    constants,
)
from forecasters.compiled import kernel

@kernel
def scale(x):
    return constants.FACTOR * x
"""
ASK = "from forecasters.caller import answer; print(answer(), len(answer.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "forecasters"
    folder.mkdir()
    (tmp_path / "temporary").mkdir()
    for name in ("__init__.py", "compiled.py", "kernel_cache.py"):
        shutil.copy(ROOT / "forecasters" / name, folder)
    for name, source in (("caller", CALLER), ("callee", CALLEE), ("constants", "FACTOR = 3")):
        (folder / f"{name}.py").write_text(source)
    return folder


def ask(package, code=ASK):
    """The kernel's answer, and whether it came from the cache."""
    root = package.parent
    env = {"HOME": str(root / "home"), "TMPDIR": str(root / "temporary")}
    said = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=root, env=env)
    return tuple(map(int, said.split()))


def block(*folders):
    """A file in a folder's place stops even root from writing there."""
    for folder in folders:
        folder.touch()


def test_a_change_two_imports_away_is_noticed_and_the_old_code_is_removed(package):
    assert ask(package) == (6, 0)
    (package / "unrelated.py").write_text("FACTOR = 4")
    assert ask(package) == (6, 1)
    (package / "constants.py").write_text("FACTOR = 5")
    assert ask(package) == (10, 0)
    assert len(list(package.rglob("caller.*.nbc"))) == 1


@pytest.mark.parametrize("kept_in", ["home", "temporary"])
def test_an_install_that_cannot_be_written_to_keeps_its_kernels_elsewhere(package, kept_in):
    block(package / "__pycache__", *[package.parent / "home"] * (kept_in != "home"))
    assert [ask(package), ask(package)] == [(6, 0), (6, 1)]
    assert any((package.parent / kept_in).rglob("*.nbc"))


def test_a_kernel_that_needs_numbas_runtime_loads_without_its_compiler(package):
    body = "len({'a': 1, 'b': 2}) + int(np.sort(np.arange(5.0))[-1]) + (hash('a') == hash('b'))"
    (package / "caller.py").write_text("import numpy as np" + CALLER.replace("scale(2)", body))
    assert [ask(package), ask(package)] == [(6, 0), (6, 1)]
    assert ask(package, f"{ASK}; import sys; print(+('numba.np.arraymath' in sys.modules))")[2] == 0


def test_with_only_a_folder_that_others_can_write_to_it_runs_with_no_cache(package):
    block(package / "__pycache__", package.parent / "home")
    shared = package.parent / "temporary" / f"tailgauge-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert ask(package) == (6, 0)
    assert not any(package.parent.rglob("*.nbc"))
