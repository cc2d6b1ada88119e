"""Compute the SHA-256 of a tape's parsed prices, which does not depend on the file format."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from threading import Event

from streams.files.series import PriceSeries
from streams.waiting import result_of


def hash_prices(series: Mapping[str, PriceSeries]) -> str:
    """Hash, for each symbol in order, its name, a zero byte and its time and price hashes."""
    stop, cores = Event(), os.cpu_count() or 1
    # Each task reads its whole series, so a series is split in two only if a core would be idle.
    shares = [("time",), ("price",)] if len(series) < cores else [("time", "price")]

    def of_columns(prices: PriceSeries, columns: Sequence[str]) -> bytes:
        digests = [hashlib.sha256() for _ in columns]
        for block in takewhile(lambda _: not stop.is_set(), prices.blocks()):
            for digest, column in zip(digests, columns, strict=True):
                values = getattr(block, column)
                digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).data)
        return b"".join(digest.digest() for digest in digests)

    total = hashlib.sha256()
    with ThreadPoolExecutor(cores) as pool:
        try:
            tasks = {
                name: [pool.submit(of_columns, series[name], share) for share in shares]
                for name in sorted(series)
            }
            for name, futures in tasks.items():
                total.update(name.encode() + b"\0" + b"".join(map(result_of, futures)))
        finally:
            stop.set()
    return total.hexdigest()
