"""Join the portfolios of several files of positions, and check them as a whole."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from backtest.report.origin import Source
from streams.core.positions.currencies import Conversion
from streams.core.positions.positions import Positions
from streams.core.times import show_time
from streams.errors import TailgaugeError
from streams.files.readers.positions.one_file import FileReader, Known, PositionFile
from streams.files.readers.positions.quotes import Quotes
from streams.files.readers.positions.trees import Books, Rows, assembled

_TAPE_FLAGS = re.compile(r"--(sheet|header-line|last-line|separator|encoding|decimal)\b")


class PositionFiles(NamedTuple):
    books: Books
    """This maps each portfolio to its positions, in time order."""
    readings: list[str]
    sources: list[Source]
    cautions: list[str]
    unpriced: list[str]
    """A sentence for each portfolio that holds symbols which the tape lacks."""
    files: list[PositionFile]


def read_positions(given: Sequence[Path | Any], known: Known = Known()) -> PositionFiles:  # noqa: B008
    """Each is a file, or what `frame_of` takes."""
    rows, quotes = Rows({}, {}, {}), Quotes(known.tape, known.base_currency)
    try:
        readers = [FileReader(each, known, quotes) for each in given]
        files = [reader.add_to(rows) for reader in readers]
    except TailgaugeError as error:
        raise in_its_own_flags(error) from None
    books, readings = assembled(rows, known.base_currency, known.rates), [x.line() for x in files]
    for name, schedule in books.items():
        if held := sorted({s for positions in schedule for s in positions.symbols} & set(books)):
            raise TailgaugeError(
                f"{name} holds the portfolio {held[0]}. List its symbols instead, or give "
                f"{held[0]} the parent {name}."
            )
    for name in [name for name, dated in books.items() if not all(x.symbols for x in dated)]:
        dated = books.pop(name)
        if not dated[0].parents:
            raise _only_cash(name, dated)
        readings.append(f"{name} has only cash, so it is counted in its parent and not watched.")
    every = [positions for dated in books.values() for positions in dated]
    rates = {(c, x.currency): steps for x in every for c, steps in x.rates.items()}
    readings += (
        f"The price of {c} in {base} is {_how(x)}." for (c, base), x in sorted(rates.items())
    )
    cautions = [f"{file.name}: {caution}" for file in files for caution in file.cautions]
    for name, dated in ((name, x) for name, x in books.items() if not x[0].parents):
        traded = {symbol for positions in dated for symbol in positions.traded - positions.closed}
        cautions += (f"{name}: {caution}" for caution in quotes.unlike_days(traded))
    unpriced = [words for reader in readers for words in reader.unpriced.values()]
    return PositionFiles(books, readings, [x.source for x in readers], cautions, unpriced, files)


def in_its_own_flags(error: TailgaugeError) -> TailgaugeError:
    """The flags of a tape do not apply to a file of positions."""
    words = _TAPE_FLAGS.sub(lambda x: f"--positions-option {x[1].replace('-', '_')}", str(error))
    return TailgaugeError(words)


def _only_cash(name: str, dated: Sequence[Positions]) -> TailgaugeError:
    if not any(x.symbols for x in dated):
        return TailgaugeError(f"{name} has only cash in its own currency, and so no risk. Drop it.")
    flat = next(x.time for x in dated if not x.symbols) or 0
    return TailgaugeError(
        f"{name} has only cash at {show_time(flat)}. If so, add a row for that date that "
        "gives a symbol the size 0. If not, pass --positions-column date=none."
    )


def _how(conversion: Conversion) -> str:
    return " times ".join(symbol if x > 0 else f"1/{symbol}" for symbol, x in conversion)
