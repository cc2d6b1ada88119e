"""The package works once it has left the checkout. Its dependencies are this environment's."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.prices import daily_tape, write

ROOT = Path(__file__).parent.parent
PACKAGES = ("backtest", "forecasters", "streams", "tailgauge")
KINDS = ("*.py", "*.html", "*.css", "*.js")


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def wheel(folder):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    if not shutil.which("git"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("git is not installed")
    git = ("git", "--git-dir", folder, "-c", "user.name=test", "-c", "user.email=test@example.com")
    run("git", "init", "--bare", folder)
    run(*git, "--work-tree", ROOT, "add", "--all", cwd=ROOT)
    run(*git, "--work-tree", ROOT, "-c", "commit.gpgsign=false", "commit", "-m", "test", cwd=ROOT)
    return f"git+{folder.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_is_whole_and_runs(source, tmp_path):
    site = tmp_path / "site"
    offline = ("--no-index", "--no-deps", "--no-build-isolation")
    run(
        sys.executable, "-m", "pip", "install", *offline, "--target", site, source(tmp_path / "src")
    )

    def modules(root):
        return {
            path.relative_to(root)
            for name in PACKAGES
            for kind in KINDS
            for path in (root / name).rglob(kind)
        }

    assert modules(site) == modules(ROOT)
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in run(
        sys.executable, "-c", "import tailgauge as t; print(t.__file__)", **outside
    )
    if source is git_url:  # The same files, and a replay would compile the kernels once more.
        assert "garch" in run(site / "bin" / "tailgauge", "models", **outside)
        return
    tape = write(daily_tape(), tmp_path / "tape.csv")
    shown = run(
        site / "bin" / "tailgauge", "replay", tape, "--model", "ewma", "--out", "out", **outside
    )
    assert (tmp_path / "out" / "report.html").exists()
    assert "ewma does not hold up" in shown


def test_a_users_own_backtest_py_is_named_with_the_remedy(tmp_path):
    (tmp_path / "backtest.py").write_text("import tailgauge\n")
    command = [sys.executable, "backtest.py"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "backtest.py hides tailgauge's own package 'backtest'. Rename it." in result.stderr
