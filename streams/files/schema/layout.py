"""The columns that were chosen for a tape's prices and symbols."""

from typing import NamedTuple


class Quote(NamedTuple):
    """The prices of one series, or of all those in a long tape."""

    names: tuple[str, ...]
    """One column, or a bid and an ask."""
    symbol: str | None = None


class Layout(NamedTuple):
    quotes: list[Quote]
    symbol: str | None = None
    span: tuple[str, str] | None = None
    """The low and the high, where the price is a close that must lie between them."""
    is_bars: bool = False
    cautions: tuple[str, ...] = ()

    @property
    def prices(self) -> list[str]:
        return [name for quote in self.quotes for name in quote.names]

    def describe(self, what: str) -> str:
        prices = " and ".join(map(repr, self.quotes[0].names))
        prices = f"the mid of {prices}" if len(self.quotes[0].names) == 2 else prices
        prices = f"a column for each symbol, like {prices}" if len(self.quotes) > 1 else prices
        return (f"symbols from {self.symbol!r}, " if self.symbol else "") + f"{what} from {prices}"
