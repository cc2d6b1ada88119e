"""Fetch the latest prices that other workers have, for this worker's portfolios."""

from collections.abc import Mapping
from typing import Any

from streams.core.partition import Partition
from streams.core.valuation.prices import LatestPrices
from streams.hosts.host import Host
from streams.hosts.notices import log
from streams.web.workers import Workers


def exchange_prices(host: Host, workers: Workers) -> None:
    async def fetch() -> None:
        watch = host.book_watch
        found, missing = await workers.ask("prices", {}, everyone=True, is_own_too=False)
        watch.remote = watch.remote | {index: LatestPrices.of(plain) for index, plain in found}
        trouble = (
            f"Profit and loss within the bar is on old prices. {missing[0]}" if missing else None
        )
        if trouble and not watch.trouble:
            log.warning(trouble)
        watch.trouble = trouble

    workers.offer_stored("prices", _prices)
    host.fetch_prices = fetch


def _prices(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    return [(partition.index, partition.latest_prices().plain())]
