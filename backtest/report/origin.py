"""A backtest's provenance: the version, settings and data hashes that are needed to repeat it."""

import hashlib
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from backtest.findings import Findings

TimeKind = Literal["date", "time", "row"]
"""Times are microseconds in UTC, or row numbers for forecasts that came with none."""


class Source(NamedTuple):
    name: str
    sha256: str | None
    """The hash of the file's bytes, or None for a data frame."""


class Origin(NamedTuple):
    version: str
    command: str
    subject: str
    settings: dict[str, str]
    definitions: dict[str, str]
    """Each model's full definition, with every option, by its label."""
    sources: list[Source]
    data_sha256: str
    time_kind: TimeKind
    readings: list[str]
    cautions: list[str]

    @property
    def unit(self) -> str:
        """What the returns, VaR and ES are in."""
        return f"{kind} return" if (kind := self.settings.get("returns")) else "as in the file"

    def scope(self, findings: Findings) -> str:
        """Say in a sentence how many forecasts were scored, and over what period."""
        spans = [one.time[~np.isnan(one.var).all(axis=(0, 1))] for one in findings.series]
        ends = [int(time) for span in spans if len(span) for time in (span[0], span[-1])]
        first, last = (_show_moment(time, self.time_kind) for time in (min(ends), max(ends)))
        return (
            f"{findings.summary['observations'].sum():,} {self.subject} scored, {first} to {last}."
        )


def digest(series: Iterable[tuple[Any, ...]]) -> str:
    """Hash each symbol and its arrays. The hash does not depend on the format of the file."""
    total = hashlib.sha256()
    for symbol, *arrays in sorted(series, key=lambda one: one[0]):
        total.update(symbol.encode() + b"\0")
        for array in arrays:
            plain = np.where(np.isnan(array), np.nan, array) if array.dtype.kind == "f" else array
            total.update(array.size.to_bytes(8, "little"))
            total.update(plain.astype(array.dtype.newbyteorder("<")).tobytes())
    return total.hexdigest()


def _show_moment(time: int, kind: TimeKind) -> str:
    if kind == "row":
        return f"row {time:,}"
    return str(np.datetime64(time, "us").astype("M8[D]" if kind == "date" else "M8[s]")).replace(
        "T", " "
    )
