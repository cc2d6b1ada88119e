"""Our packages have everyday names, so a user's own backtest.py can hide one."""

from importlib.util import find_spec
from pathlib import Path


def refuse_shadowed_packages() -> None:
    home = Path(__file__).resolve().parent.parent
    for name in ("backtest", "forecasters", "streams"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve() != home / name / "__init__.py":
            culprit = Path(spec.origin)
            culprit = culprit.parent if culprit.name == "__init__.py" else culprit
            raise ImportError(f"{culprit} hides tailgauge's own package {name!r}. Rename it.")
