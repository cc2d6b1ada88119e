"""SHA-256 of a tape's prices as read, whatever the files that held them."""

import hashlib
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from threading import Event

from streams.tapes.series import Series
from streams.waiting import result_of


def hash_prices(series: Mapping[str, Series]) -> str:
    """Of each symbol in order: its name, a zero byte, and the hashes of its times and prices."""
    stop = Event()

    def of_column(own: Series, column: int) -> bytes:
        digest = hashlib.sha256()
        for block in own.blocks():
            if stop.is_set():
                break
            values = block[column]
            digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).data)
        return digest.digest()

    total = hashlib.sha256()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        try:
            parts = {
                name: [pool.submit(of_column, series[name], column) for column in range(2)]
                for name in sorted(series)
            }
            for name, columns in parts.items():
                total.update(name.encode() + b"\0" + b"".join(map(result_of, columns)))
        finally:
            stop.set()
    return total.hexdigest()
