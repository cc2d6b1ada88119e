"""Prometheus' text format, written straight from arrays.

The client library makes several objects for each series, which would be most of the cost.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from prometheus_client.utils import floatToGoString

Labels = Mapping[str, str]


class SeriesBlock(NamedTuple):
    """Series of one metric for several symbols."""

    name: str
    labels: Sequence[Labels]
    """Those of each of a symbol's series, other than `symbol`."""
    values: NDArray[Any]
    """Its first axis is for the symbols, and the others run through `labels`."""


class Exposition:
    """None or NaN, a figure that does not exist yet, has no series: a 0 would read as no risk."""

    def __init__(self, descriptions: Mapping[str, str]) -> None:
        self._lines = {
            name: [
                f"# HELP tailgauge_{name} {description}\n",
                f"# TYPE tailgauge_{name} {'counter' if name.endswith('_total') else 'gauge'}\n",
            ]
            for name, description in descriptions.items()
        }

    def add(self, name: str, labels: Labels, value: float | None) -> None:
        if value is not None and not math.isnan(value):
            pairs = "{" + ",".join(_pairs(labels)) + "}" if labels else ""
            self._lines[name].append(f"tailgauge_{name}{pairs} {_number(value)}\n")

    def add_block(self, block: SeriesBlock, symbols: Sequence[str], chosen: list[int]) -> None:
        """Add the series of the `chosen` ones among the block's `symbols`."""
        values = block.values[chosen].reshape(len(chosen), -1).astype(np.float64)
        number = _number if (np.abs(values) >= 1e6).any() else repr
        ends = [_around_symbol(block.name, labels) for labels in block.labels]
        self._lines[block.name] += [
            f"{head}{symbol}{tail}{number(value)}\n"
            for symbol, row in zip(
                (_escaped(symbols[k]) for k in chosen), values.tolist(), strict=True
            )
            for (head, tail), value in zip(ends, row, strict=True)
            if value == value  # It is not NaN.
        ]

    def text(self) -> bytes:
        return "".join(map("".join, self._lines.values())).encode()


def _number(value: float) -> str:
    return str(floatToGoString(value))  # type: ignore[no-untyped-call]


def _around_symbol(name: str, labels: Labels) -> tuple[str, str]:
    """The text before and after the symbol's name. Labels go in the order of their names."""
    pairs = _pairs(labels)
    before = "".join(f"{pair}," for pair in pairs if pair < "symbol")
    after = "".join(f",{pair}" for pair in pairs if pair > "symbol")
    return f'tailgauge_{name}{{{before}symbol="', f'"{after}}} '


def _pairs(labels: Labels) -> list[str]:
    return [f'{name}="{_escaped(text)}"' for name, text in sorted(labels.items())]


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
