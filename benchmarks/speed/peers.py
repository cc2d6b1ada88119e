"""The worker's peers, each a process: `python peers.py bare|quix ADDRESS TICKS FOLDER`.

Each prints its CPU seconds from the first tick to the last, and what it made of them. Quix Streams
has an environment of its own, so nothing of tailgauge is imported.
"""

import asyncio
import json
import math
import sys
import time
from typing import Any

TOPIC, DECAY = "tailgauge.ticks", 0.94


async def bare(address: str, ticks: int) -> dict[str, Any]:
    import msgspec
    from aiokafka import AIOKafkaConsumer

    class Tick(msgspec.Struct, gc=False):
        symbol: str
        ts: float
        price: float

    decode, seen, total, began = msgspec.json.Decoder(Tick).decode, 0, 0.0, 0.0
    options = {"group_id": "bare", "auto_offset_reset": "earliest"}
    async with AIOKafkaConsumer(TOPIC, bootstrap_servers=address, **options) as consumer:
        began = time.process_time()
        while seen < ticks:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                for record in records:
                    total += decode(record.value).price
                seen += len(records)
        return {"seconds": time.process_time() - began, "ticks": seen, "total": total}


def quix(address: str, ticks: int, folder: str) -> dict[str, Any]:
    from quixstreams import Application

    app = Application(
        broker_address=address,
        consumer_group="quix",
        auto_offset_reset="earliest",
        state_dir=folder,
        loglevel="ERROR",
    )
    began, seen, variances = 0.0, 0, {}

    def follow(tick: dict[str, Any], state: Any) -> None:
        nonlocal began, seen
        began, seen = began or time.process_time(), seen + 1
        last, variance = state.get("ewma", (tick["price"], 0.0))
        variance = DECAY * variance + (1 - DECAY) * math.log(tick["price"] / last) ** 2
        state.set("ewma", (tick["price"], variance))
        variances[tick["symbol"]] = variance
        if seen == ticks:
            app.stop()

    app.dataframe(app.topic(TOPIC)).update(follow, stateful=True)
    app.run()
    return {"seconds": time.process_time() - began, "ticks": seen, "variance": variances["S0"]}


if __name__ == "__main__":
    which, address, count, folder = sys.argv[1:]
    ticks = int(count)
    made = asyncio.run(bare(address, ticks)) if which == "bare" else quix(address, ticks, folder)
    print(json.dumps(made))
