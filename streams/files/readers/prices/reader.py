"""Read files and frames into one tape, saying how they were read and what was left out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from backtest.report.origin import Source
from streams.core.bars.splits import Splits
from streams.core.bars.timetable import Calendar
from streams.core.config import ReturnKind
from streams.core.ingest.ticks import check_symbol
from streams.core.patterns import matches
from streams.core.positions.portfolios import Markup
from streams.core.times import MINUTE, format_duration, show_time
from streams.errors import TailgaugeError
from streams.files.formats.containers import FileFinder
from streams.files.hints import Hints
from streams.files.opening import each_sheet
from streams.files.readers.prices.adjusted import markup_of
from streams.files.readers.prices.checks import Summary, survey, warnings
from streams.files.readers.prices.extract import PriceExtractor, SymbolRows
from streams.files.readers.prices.hashes import hash_prices
from streams.files.readers.prices.names import name_series
from streams.files.readers.prices.returns import compound
from streams.files.readers.prices.source_check import CheckedSource, check_source
from streams.files.readers.prices.spacing import infer_spacing
from streams.files.reading import FileReading, name_some
from streams.files.schema.blocks import split_blocks
from streams.files.schema.body_rows import HEADER_AGAIN
from streams.files.schema.headers import listed
from streams.files.schema.merged import fill_merged
from streams.files.series import PriceSeries, Spool
from streams.files.table import Sheet, first_spellings


class Tape(NamedTuple):
    series: dict[str, PriceSeries]
    summaries: dict[str, Summary]
    files: list[FileReading]
    cautions: list[str]
    sources: list[Source]
    feeds: Sequence[tuple[str, CheckedSource]] = ()
    """These are the files of messages by name, if `check_feeds` was asked for."""
    closes: Mapping[str, PriceSeries] = {}
    """The closes as quoted, of the series that are adjusted closes."""
    currencies: Mapping[str, str] = {}
    """These two are read only `for_positions`."""

    def markups(self) -> dict[str, Markup]:
        found = {x: markup_of(self.series[x], closes)[0] for x, closes in self.closes.items()}
        return {symbol: markup for symbol, markup in found.items() if (markup.factor != 1.0).any()}

    def splits_since(self, symbol: str, time: int | None) -> float:
        """How many of today's shares one of that date is, by the gap between its two closes."""
        if time is None or symbol not in self.closes:
            return 1.0
        return markup_of(self.series[symbol], self.closes[symbol])[1].at(np.array([time])).item()

    @property
    def readings(self) -> list[str]:
        """Return a line for each file that says how it was read."""
        return [file.line() for file in self.files]

    def cautions_for(self, symbols: Iterable[str]) -> list[str]:
        """Leave out the warnings about other symbols' prices."""
        of_all = set(warnings(self.summaries))
        of_these = warnings({symbol: self.summaries[symbol] for symbol in symbols})
        return [*of_these, *(caution for caution in self.cautions if caution not in of_all)]

    @property
    def sha256(self) -> str:
        """Hash the parsed prices, whichever files held them. This reads them all."""
        return hash_prices(self.series)

    def natural_bar(self) -> int:
        """Return the default bar: the spacing of a tape of bars, or a minute for raw ticks."""
        bars = {file.spacing or MINUTE for file in self.files}
        if len(bars) > 1:
            found = " and ".join(map(format_duration, sorted(bars)))
            raise TailgaugeError(f"The tapes have different bars ({found}). Choose with --bar.")
        return bars.pop()

    @property
    def coarsest_spacing(self) -> int:
        return max(file.spacing or 0 for file in self.files)

    def check_bar(self, bar: int) -> None:
        """Refuse bars finer than the tape's: a day's return would pass for a minute's."""
        if bar < self.coarsest_spacing:
            length = format_duration(self.coarsest_spacing)
            raise TailgaugeError(
                f"The tape has a price every {length}, which cannot make {format_duration(bar)} "
                f"bars. Pass --bar {length}, or use a finer tape."
            )


class _TableRead(NamedTuple):
    path: PurePath
    stem: str
    pieces: dict[str | None, SymbolRows]
    reading: FileReading


def read_tape(
    files_or_frames: Sequence[Path | Any],
    hints: Hints,
    returns: ReturnKind = "log",
    splits: Mapping[str, Splits] | None = None,
    *,
    calendars: Sequence[Calendar] = (),
    check_feeds: bool = False,
    for_positions: bool = False,
) -> Tape:
    """Read a tape. A symbol's files are joined, and at equal times the later file wins.

    A column of returns that does not say its kind is taken for `returns`. The prices are not
    adjusted for `splits`, which the core does, but a split that is known is not warned of.
    Nor is filler on days that the `calendars` have no session.
    """
    spool, read, splits = Spool(), [], splits or {}
    feeds, quoted, currencies = [], list[_TableRead](), dict[str, str]()
    with FileFinder() as finder:
        for path, sheet in each_sheet(files_or_frames, finder, hints):
            with _suggesting_last_line(sheet):
                for extractor in _extractors(sheet, hints, returns, spool):
                    reading = extractor.read()
                    read.append(_TableRead(path, sheet.stem, extractor.pieces, reading))
                    if for_positions:
                        currencies |= extractor.currencies()
                    if for_positions and (plain := extractor.unadjusted()):
                        quoted.append(_TableRead(path, sheet.stem, plain.pieces, plain.read()))
                    if check_feeds and sheet.feed:
                        own = {k: PriceSeries(x.spooled) for k, x in extractor.pieces.items()}
                        feeds.append((reading.name, check_source(sheet, sheet.feed, reading, own)))

    parts = _by_symbol(read, hints.symbol)
    series = {symbol: _join(symbol, symbol_parts) for symbol, symbol_parts in parts.items()}
    files = [table.reading for table in read]
    _fill_in_spacings(files, series)
    summaries = {}
    for symbol, symbol_parts in parts.items():
        first_file = symbol_parts[0][1]
        is_uniform = len({file.spacing for _, file in symbol_parts}) == 1
        spacing = first_file.spacing if is_uniform else None
        if first_file.values != "prices":
            series[symbol] = compound(symbol, series[symbol], spacing)
        calendar = next((each for each in calendars if matches(each.symbols, symbol)), None)
        known = splits.get(symbol, Splits())
        summaries[symbol] = survey(symbol, series[symbol], spacing, known, calendar)

    cautions = [f"{file.name}: {caution}" for file in files for caution in file.cautions]
    cautions += warnings(summaries)
    if joined := [symbol for symbol, symbol_parts in parts.items() if len(symbol_parts) > 1]:
        cautions.append(f"The files of {name_some(joined)} were joined in time order.")
    if alike := first_spellings(series):
        pairs = ", ".join(f"{one!r} and {other!r}" for other, one in list(alike.items())[:3])
        cautions.append(f"Symbols that look the same, and are kept apart: {pairs}.")
    if finder.passed_over:
        cautions.append(f"Not read, as holding no tape: {listed(finder.passed_over)}.")
    if absent := [symbol for symbol in splits if symbol not in series]:
        cautions.append(f"Splits are given for {name_some(absent)}, which the tape does not have.")
    closes = {
        symbol: _join(symbol, symbol_parts)
        for symbol, symbol_parts in _by_symbol(quoted, hints.symbol, read).items()
        if symbol in series
    }
    return Tape(series, summaries, files, cautions, finder.sources, feeds, closes, currencies)


def _extractors(
    sheet: Sheet, hints: Hints, returns: ReturnKind, spool: Spool
) -> Iterator[PriceExtractor]:
    if sheet.feed and sheet.feed.hints != hints:
        yield PriceExtractor(sheet, sheet.feed.hints, returns, spool)
        return
    blocks = split_blocks(sheet, hints)
    if hints.symbol is not None and len(blocks) > 1:
        raise sheet.error(
            f"{len(blocks)} tables stand side by side, and --symbol names one series. Drop it, or "
            "choose with --price-column."
        )
    for block, block_hints in blocks:
        yield PriceExtractor(fill_merged(block), block_hints, returns, spool)


@contextmanager
def _suggesting_last_line(sheet: Sheet) -> Iterator[None]:
    """Suggest --last-line in an error if the header repeats.

    A second table, such as annual figures under monthly ones, causes errors that do not point to
    it.
    """
    again = sheet.first_skipped.get(HEADER_AGAIN)
    try:
        yield
    except TailgaugeError as error:
        if again is None:
            raise
        raise TailgaugeError(
            f"{error} The header comes again at {sheet.first.unit} {again.first_line}: if another "
            f"table begins there, pass --last-line {again.first_line - 1} instead."
        ) from None


def _by_symbol(
    read: list[_TableRead], only: str | None, every: Sequence[_TableRead] = ()
) -> dict[str, list[tuple[SymbolRows, FileReading]]]:
    """A series is named by its file among `every` other, if these are only some."""
    lone = [(table.path, table.stem) for table in every or read if None in table.pieces]
    names = dict(zip(lone, name_series(lone), strict=True))
    parts = defaultdict(list)
    for path, stem, pieces, reading in read:
        if only is not None and len(pieces) > 1:
            raise TailgaugeError(
                f"{reading.name}: there are {len(pieces):,} series, and --symbol names one. "
                "Drop it."
            )
        for name, piece in pieces.items():
            symbol = names.get((path, stem), stem) if name is None else name
            symbol = symbol if only is None else only
            try:
                check_symbol(symbol)
            except ValueError as error:
                raise TailgaugeError(f"{reading.name}: {error}. Pass --symbol.") from None
            parts[symbol].append((piece, reading))
            reading.symbols.append(symbol)
    return parts


def _join(symbol: str, parts: list[tuple[SymbolRows, FileReading]]) -> PriceSeries:
    """Join a symbol's parts. Files that overlap must agree, or they hold different series."""
    if len({file.values == "prices" for _, file in parts}) > 1:
        raise TailgaugeError(
            f"{symbol} has prices in one file and returns in another. Give one kind."
        )
    pieces = sorted(
        ((PriceSeries(p.spooled), file) for p, file in parts), key=lambda part: part[0].first
    )
    for (earlier, one), (later, other) in pairwise(pieces):
        if later.first > earlier.last or one.values != "prices":
            continue
        ours = next(block for block in earlier.blocks() if block.time[-1] >= later.first)
        theirs = next(later.blocks())
        shared = (theirs.time <= ours.time[-1]) & (theirs.price > 0)
        beside = ours.price[np.searchsorted(ours.time, theirs.time[shared])]
        if shared.sum() > 2 and np.median(np.abs(beside / theirs.price[shared] - 1.0)) > 0.01:
            raise TailgaugeError(
                f"{one.name} and {other.name} both have {symbol} from {show_time(later.first)}, "
                "with different prices. Give the series different names, or drop one file."
            )
    return PriceSeries([part for piece, _ in parts for part in piece.spooled])


def _fill_in_spacings(files: list[FileReading], series: Mapping[str, PriceSeries]) -> None:
    """Give a file of a few rows, such as one day's closes, the spacing of its whole series."""
    if len(files) == 1:
        return
    sure = {
        symbol: file.spacing for file in files if file.is_spacing_sure for symbol in file.symbols
    }
    for file in (file for file in files if not file.is_spacing_sure):
        symbol = file.symbols[0]
        if symbol not in sure:
            sure[symbol] = infer_spacing([series[symbol].whole().time])
        file.spacing = sure[symbol]
