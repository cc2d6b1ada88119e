"""Revalue portfolios at the latest prices, and record only a result that changes an alarm."""

from collections.abc import Iterable, Iterator

from streams.core.partition import Partition
from streams.core.portfolio.records import InputRecord, Revaluation, encode
from streams.core.times import SECOND
from streams.core.valuation.in_bar import open_loss
from streams.core.valuation.prices import LatestPrices, PriceBoard
from streams.core.views import PortfolioView

REPEAT_AFTER = SECOND
"""A finding that is on its way through the input is not sent again before this."""


class BookWatch:
    def __init__(self) -> None:
        self.remote: dict[int, LatestPrices] = {}
        """By partition, as the other workers last gave them. It is replaced, and never changed."""
        self.trouble: str | None = None
        """Why some of those are out of date, while they are."""
        self._sent: dict[str, tuple[tuple[object, ...], int]] = {}

    def refresh(self, partitions: Iterable[Partition]) -> None:
        """On the core's thread: show these partitions the latest prices."""
        own = {each.index: each for each in partitions}
        if any(each.has_portfolios() for each in own.values()):
            remote = (prices for index, prices in self.remote.items() if index not in own)
            board = PriceBoard([*remote, *(each.latest_prices() for each in own.values())])
            for partition in own.values():
                partition.show_prices(board)

    def due(self, partitions: list[Partition], now: int) -> list[InputRecord]:
        """On the core's thread too."""
        self.refresh(partitions)
        books = (book for each in partitions for book in each.portfolios().items())
        return [record for name, book in books for record in self._findings(name, book, now)]

    def _findings(self, name: str, book: PortfolioView, now: int) -> Iterator[InputRecord]:
        lowest, highest = book.quiet_band
        loss = open_loss(book.standing, book.board, book.legs, book.coming)
        if loss is None or lowest <= loss.change < highest:
            self._sent.pop(name, None)
            return
        state = book.last, book.updates, book.quiet_band
        was, when = self._sent.get(name, ((), now))
        if state != was or now - when >= REPEAT_AFTER:
            self._sent[name] = state, now
            yield encode(name, Revaluation(loss, book.last, book.updates, now))
