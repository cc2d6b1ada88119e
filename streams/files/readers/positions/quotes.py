"""The tape as positions need it: its spelling of a symbol, its closes, and its trading days."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache

from streams.core.positions.currencies import find_conversion, major_of, pair_of, unit_of
from streams.core.times import AFTER_ALL, DAY
from streams.files.readers.prices.reader import Tape
from streams.files.schema.headers import listed
from streams.files.table import folded

_SUFFIX = re.compile(r"(?i) (U[SNWQ]( equity)?|!.*)$")
"""Bloomberg adds a US exchange to a ticker, and Merrill a notice."""
_WEEKS = {(): "Monday to Friday", (6,): "Sunday to Thursday", (5,): "Tuesday to Saturday"}


class Quotes:
    """With no tape, it knows nothing."""

    def __init__(self, tape: Tape | None, base: str) -> None:
        self.tape, self.base = tape, base
        self.close, self.rates = cache(self._close), cache(self._rates)
        self.symbols = frozenset(tape.series if tape else ())
        self._alike = defaultdict[str, list[str]](list)
        for symbol in self.symbols:
            self._alike[_bare(symbol)].append(symbol)

    def symbol_for(self, given: str) -> str:
        """Give the tape's spelling, if just one of its symbols differs so little."""
        alike = self._alike.get(_bare(given)) or self._alike.get(_bare(_SUFFIX.sub("", given)), [])
        alike = [symbol for symbol in alike if folded(symbol) == folded(given)] or alike
        return alike[0] if len(alike) == 1 else given

    def currency_of(self, symbol: str) -> str:
        """The tape's, where it is not simply that of all the figures."""
        known = self.tape.currencies if self.tape else {}
        own = known.get(symbol, "")
        return own if len({*known.values(), self.base or major_of(own)}) > 1 else ""

    def in_base(self, currency: str) -> float:
        """The last price of one unit, or 0 if it is not known."""
        return sum(self.rates(currency, None)[2:])

    def _close(self, symbol: str, time: int | None) -> float | None:
        """The last as it was quoted, on that day or before it."""
        if self.tape is None or symbol not in self.symbols or self.tape.series[symbol].is_index:
            return None
        series, last = self.tape.closes.get(symbol) or self.tape.series[symbol], None
        for block in series.blocks(AFTER_ALL if time is None else time + DAY):
            last = block.price.item(-1)
        return last or None

    def _rates(self, currency: str, time: int | None) -> list[float]:
        """One unit of a price: as it is, in whole units, and if that is known in the base."""
        rates, pairs = [1.0, unit_of(currency)], sorted(filter(pair_of, self.symbols))
        try:
            steps = find_conversion(major_of(currency), self.base, pairs)
        except ValueError:
            return rates
        rate = math.prod((self.close(symbol, time) or math.nan) ** x for symbol, x in steps)
        return rates if math.isnan(rate) else [*rates, rates[1] * rate]

    def unlike_days(self, symbols: Iterable[str]) -> Iterator[str]:
        """A day on which only some of a portfolio's markets have a bar is a bar of it too."""
        weeks = defaultdict[str, list[str]](list)
        for symbol in sorted(self.symbols.intersection(symbols)):
            if self.tape and (days := _week_of(self.tape.summaries[symbol].weekdays)):
                weeks[days].append(symbol)
        for days, own in weeks.items() if len(weeks) > 1 else ():
            if days == "every day":
                yield (
                    f"{listed(own)} adds weekend bars, on which the other positions stand still. "
                    "That lowers VaR and ES. To count a weekend's move on Monday, give all "
                    "positions one calendar, as in --calendar XNYS."
                )
            elif days != _WEEKS[()]:
                yield (
                    f"The bars of {listed(own)} fall on {days} in UTC, unlike the others'. If they "
                    "are stamped in another time zone, the markets are a day apart and their "
                    "correlation is lost. Write the dates with no time, or give each its "
                    "exchange's --calendar."
                )


def _bare(symbol: str) -> str:
    """BRK.B, BRK B, BRK/B and BRKB are all BRK-B."""
    return re.sub(r"[-./*]", "", folded(symbol))


def _week_of(counts: Mapping[int, int]) -> str | None:
    """`counts` has a series' daily bars by weekday, from Monday."""
    usual = {day for day, count in counts.items() if count > 0.3 * max(counts.values())}
    if sum(counts.values()) < 20 or len(usual) < 4:
        return None
    weekend = tuple(usual & {5, 6})
    return "every day" if weekend and usual >= {0, 4} else _WEEKS.get(weekend)
