"""What 50 portfolios of 200 positions add to the CPU time of a worker with 2,000 symbols.

Each symbol has ten ticks a second, a message for each, sent at that pace for a whole minute, which
includes the close of a bar. The portfolios' alerts and trial trades are then timed.
"""

import argparse
import asyncio
import json
import time
from statistics import median

import numpy as np

from benchmarks.markdown import show
from benchmarks.speed.rig import HISTORY, Rig, Sent, closes, cpu_seconds, message, rigged, send_with
from tests.support.processes import Service, wait_for

SYMBOLS, BOOKS, POSITIONS, TICKS_A_SECOND = 2000, 50, 200, 10
FIRST_SECOND, SECONDS = 30, 60


def held(book: int) -> dict[str, float]:
    chosen = np.random.default_rng(book).choice(SYMBOLS, POSITIONS, replace=False)
    return {f"S{symbol}": 100.0 for symbol in chosen}


def rounds() -> list[list[Sent]]:
    steps = np.random.default_rng(0).normal(0, 1e-5, (SECONDS * TICKS_A_SECOND, SYMBOLS))
    prices = [closes(symbol, 0)[HISTORY - 1] for symbol in range(SYMBOLS)] * np.exp(steps.cumsum(0))
    return [
        [message(k, [(FIRST_SECOND + i / TICKS_A_SECOND, price)]) for k, price in enumerate(row)]
        for i, row in enumerate(prices.tolist())
    ]


async def pace(rig: Rig, every: list[list[Sent]]) -> None:
    async with rig.producer() as producer:
        began = time.monotonic()
        for i, messages in enumerate(every):
            await asyncio.sleep(began + i / TICKS_A_SECOND - time.monotonic())
            await send_with(producer, "ticks", messages)


def wait_until_idle(worker: Service) -> None:
    def is_idle() -> bool:
        spent = cpu_seconds(worker.process.pid)
        time.sleep(6)  # Longer than from one checkpoint to the next.
        return cpu_seconds(worker.process.pid) - spent < 1.5

    wait_for(is_idle, "the worker to rest", 900)


def seconds_to_try(worker: Service, symbol: str) -> float:
    body, times = json.dumps({"trades": {symbol: 100}}), []
    for _ in range(21):
        began = time.perf_counter()
        assert worker.request("/v1/portfolios/B0/what-if", body)[0] == 200
        times.append(time.perf_counter() - began)
    return median(times)


def seconds_to_alert(rig: Rig, worker: Service) -> float:
    symbol = int(next(iter(held(0)))[1:])
    crash = message(symbol, [(FIRST_SECOND + SECONDS + 1, 1e-3)])

    assert not worker.get("/v1/alerts?symbol=B0&kind=breach")["alerts"]
    began = time.perf_counter()
    rig.send("ticks", [crash])
    while not worker.get("/v1/alerts?symbol=B0&kind=breach")["alerts"]:
        assert time.perf_counter() - began < 60
        time.sleep(0.02)
    return time.perf_counter() - began


def measure(every: list[list[Sent]], books: int) -> list[float]:
    with rigged() as rig:
        rig.store_symbols(SYMBOLS)
        (worker,) = rig.start_workers()
        for book in range(books):
            body = json.dumps({"quantities": held(book)})
            assert worker.request(f"/v1/portfolios/B{book}", body, method="PUT")[0] == 202
        wait_until_idle(worker)
        spent, began = cpu_seconds(worker.process.pid), time.monotonic()
        asyncio.run(pace(rig, every))
        share = (cpu_seconds(worker.process.pid) - spent) / (time.monotonic() - began)
        wait_until_idle(worker)
        assert worker.total("ticks_total") == sum(map(len, every))
        if not books:
            return [share]
        shown = worker.get("/v1/portfolios")["portfolios"]
        assert [x["as_of"][14:19] for x in shown if x["pnl_money"]] == ["14:00"] * books
        other = next(f"S{k}" for k in range(SYMBOLS) if f"S{k}" not in held(0))
        tries = [seconds_to_try(worker, symbol) for symbol in (next(iter(held(0))), other)]
        return [share, *tries, seconds_to_alert(rig, worker)]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    every = rounds()
    (alone,), (with_books, of_held, of_new, to_alert) = (measure(every, x) for x in (0, BOOKS))
    rows = [
        ("CPU time a second, with no portfolio", f"{alone:.2f} s"),
        (f"with {BOOKS} portfolios", f"{with_books:.2f} s"),
        ("ratio", f"{with_books / alone:.2f}"),
        ("from a tick to a portfolio's provisional breach", f"{to_alert:.2f} s"),
        ("a trial trade over HTTP, in a symbol that is held", f"{of_held * 1e3:.0f} ms"),
        ("in one that is not", f"{of_new * 1e3:.0f} ms"),
    ]
    show("Portfolios on one worker", ["", ""], rows)


if __name__ == "__main__":
    main()
