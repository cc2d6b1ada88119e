"""Detects a user's file, such as backtest.py, that shadows one of tailgauge's packages."""

from importlib.util import find_spec
from pathlib import Path


def refuse_shadowed_packages() -> None:
    root = Path(__file__).resolve().parent.parent
    for name in ("backtest", "forecasters", "streams"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve() != root / name / "__init__.py":
            shadow = Path(spec.origin)
            shadow = shadow.parent if shadow.name == "__init__.py" else shadow
            raise ImportError(f"{shadow} hides tailgauge's own package {name!r}. Rename it.")
