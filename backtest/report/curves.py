"""Compress each series' chart data for the report, which unpacks only the series that it shows.

A hundred series of eight models hold thirty million numbers. So each is rounded to 0.2% on a
logarithmic scale, delta-encoded against the previous bar and the model's first curve, and deflated.
Zones are exact, and the figures of breaches have seven digits. report.js decodes them.

The layout is the length of a JSON header, the header, 8-byte steps in time, 2-byte curves (the
returns, then each model's VaR and ES at each level) and a status byte for each model and level.
Those wider numbers are stored a byte plane at a time. Last come 4-byte floats: the return of each
bar that has a breach, then the VaR of each breach, in the order of the status bytes.
"""

import base64
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.assessment import Design, SeriesForecasts
from backtest.coverage import tail_of
from backtest.running import FEWEST_BARS
from backtest.scores import breached
from backtest.traffic_light import zone_history
from forecasters.protocol import Floats, Ints

STEP = 0.002
MOST_POINTS = 20_000
MOST_BYTES = 13_000_000
SCORED, HAS_ES, BREACH, ZONE = 1, 2, 4, 8
"""The status bits. status // ZONE is 0 for no zone yet, then 1 to 3 for green, amber and red."""


def pack_all(
    series: Sequence[SeriesForecasts],
    design: Design,
    tables: Sequence[Any],
    worth: Mapping[str, Floats],
) -> list[str]:
    """Pack each series with its tables, thinning all charts until they fit `MOST_BYTES`."""
    points = min(max(len(one.time) for one in series), MOST_POINTS)
    with ThreadPoolExecutor(2) as pool:  # numpy and zlib release the GIL.
        statuses = list(pool.map(_status, series, repeat(design)))
        while True:
            parts = zip(series, statuses, tables, strict=True)
            packing = [
                pool.submit(_pack, *part, worth.get(part[0].symbol), points) for part in parts
            ]
            packed = [each.result() for each in packing]
            excess = sum(map(len, packed)) / MOST_BYTES
            if excess <= 1.0 or points <= 100:
                return packed
            points = max(int(points / max(2.0, excess)), 100)


def _status(series: SeriesForecasts, design: Design) -> NDArray[np.uint8]:
    scored, breach = ~np.isnan(series.var), breached(series.returns, series.var)
    status: NDArray[np.uint8] = (
        SCORED * scored + HAS_ES * ~np.isnan(series.es) + BREACH * breach
    ).astype(np.uint8)
    for i, j in np.ndindex(status.shape[:2]):
        bars = np.flatnonzero(scored[i, j])
        zones = zone_history(breach[i, j, bars], tail_of(design.levels[j]), design.test_window)
        first_zone = min(FEWEST_BARS, design.test_window) - 1
        status[i, j, bars[first_zone:]] += ZONE * (zones[first_zone:] + 1)
    return status


def _pack(
    series: SeriesForecasts,
    status: NDArray[np.uint8],
    table: Any,
    worth: Floats | None,
    points: int,
) -> str:
    stride = max(math.ceil(len(series.time) / points), 1)
    bars = _worst_of_each_run(series.returns, stride)
    shown = status[..., bars]
    if stride > 1:
        runs = np.arange(0, len(series.time), stride)
        shown = shown % ZONE + np.maximum.reduceat(status // ZONE * ZONE, runs, axis=-1)

    sizes = np.abs(series.returns[series.returns != 0.0])
    unit = float(np.median(sizes)) / 10.0 if len(sizes) else 1.0
    models, levels = series.var.shape[:2]
    risk = np.stack((series.var[..., bars], series.es[..., bars]), axis=2)
    scaled = _logarithmic(risk.reshape(models, 2 * levels, len(bars)), unit)
    # Each curve is stored as its difference from the model's first, which it mostly follows.
    first = np.rint(scaled[:, :1])
    offsets = np.rint(scaled - scaled[:, :1])
    offsets[:, :1] = first
    changes = np.diff(offsets, prepend=0.0).reshape(models * 2 * levels, len(bars))
    curves = np.vstack((np.rint(_logarithmic(series.returns[bars], unit)), changes)).astype(
        np.int64
    )
    zigzag = (curves.astype(np.int16) << 1) ^ (curves.astype(np.int16) >> 15)

    fields = {"bars": len(bars), "stride": stride, "unit": unit, "step": STEP, **table}
    fields["breaches"] = np.count_nonzero(status & BREACH, axis=-1).tolist()
    breach = shown & BREACH > 0
    exact = np.append(series.returns[bars][breach.any(axis=(0, 1))], series.var[..., bars][breach])
    if worth is not None and np.isfinite(money := worth[bars][breach.any(axis=(0, 1))]).all():
        fields["worth"] = money.tolist()
    header = json.dumps(fields, separators=(",", ":")).encode()
    steps = np.diff(series.time[bars], prepend=0)
    parts = (_planes(steps.astype("<i8")), _planes(zigzag.astype("<i2")), shown.tobytes())
    body = (
        len(header).to_bytes(4, "little") + header + b"".join(parts) + exact.astype("<f4").tobytes()
    )
    return base64.b64encode(zlib.compress(body, 4)).decode()


def _worst_of_each_run(returns: Floats, stride: int) -> Ints:
    padded = np.append(returns, np.full(-len(returns) % stride, np.inf))
    worst: Ints = np.arange(0, len(padded), stride) + padded.reshape(-1, stride).argmin(axis=1)
    return worst


def _logarithmic(values: Floats, unit: float) -> Floats:
    scaled: Floats = np.clip(np.arcsinh(np.nan_to_num(values) / unit) / STEP, -32_000, 32_000)
    return scaled


def _planes(numbers: NDArray[Any]) -> bytes:
    return numbers.reshape(-1, 1).view(np.uint8).T.tobytes()
