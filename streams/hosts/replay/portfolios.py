"""Run each portfolio through the core on a tape's closes, and lay out how it ends."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl

from backtest.assessment import Assessment, Design, assess
from backtest.findings import Findings
from backtest.report.origin import Origin
from forecasters.portfolio import LABELS
from forecasters.protocol import Floats
from forecasters.registry import suggest
from streams.core.alarms.evaluator import BlockAlerts
from streams.core.bars.builder import BarBuilder
from streams.core.config import Config
from streams.core.ingest.ticks import TickBlock
from streams.core.messages import PortfolioForecast
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.portfolio.close_publisher import closes_after
from streams.core.portfolio.figures import Figures
from streams.core.portfolio.records import Closes, Delivery
from streams.core.times import AFTER_ALL, BEFORE_ALL, show_time
from streams.core.views import SymbolView
from streams.errors import TailgaugeError
from streams.files.period import Period, ticks_of
from streams.files.readers.prices.reader import Tape
from streams.files.reading import name_some
from streams.hosts.replay.scored import Scored, note_standing

_WHOSE = {"symbol": pl.String, "as_of": pl.String, "model": pl.String, "level": pl.Float64}
PORTFOLIOS_SCHEMA = pl.Schema(
    _WHOSE
    | dict.fromkeys(("value", "var", "es", "var_money", "es_money"), pl.Float64)
    | {"suspect": pl.Boolean}
)
POSITIONS_SCHEMA = pl.Schema(
    {
        **_WHOSE,
        "position": pl.String,
        **dict.fromkeys(("quantity", "price", "weight", "exposure"), pl.Float64),
        **dict.fromkeys(("contribution", "contribution_money"), pl.Float64),
        "stale": pl.Boolean,
        "history": pl.Int64,
        "suspect": pl.Boolean,
    }
)


class BookResult(NamedTuple):
    assessment: Assessment
    raised: list[BlockAlerts]
    values: Floats | None = None
    """What each scored bar's fractions are of."""
    as_of: str = ""
    figures: Figures | None = None
    """After the last bar. A file of forecasts has none, and no values."""

    def cautions(self, window: int) -> Iterator[str]:
        book = self.assessment.series.symbol
        if np.isnan(self.assessment.series.var).all():
            yield (
                f"The portfolio {book} has no scored bar. It needs {window + 2:,} bars, the last "
                "of them after its first date and within --from and --to."
            )
        if self.figures and self.figures.is_suspect:
            held = list(compress(self.figures.positions.sizes, self.figures.suspect))
            yield f"The figures of {book} are suspect too, since it holds {name_some(held)}."
        stale = [a for block in self.raised for a in block.others if a.kind == "stale_position"]
        if firing := [alert for alert in stale if alert.is_open]:
            since = firing[0].time.removesuffix("T00:00:00Z")
            more = f" It is the first of {len(firing):,} such alerts." if firing[1:] else ""
            yield f"At {since}, {firing[0].message}{more}"


class Books(NamedTuple):
    """Their models are their own, so they are compared only with each other."""

    results: list[BookResult]
    findings: Findings
    origin: Origin

    @classmethod
    def of(cls, results: list[BookResult], design: Design, origin: Origin) -> "Books":
        assessments = [result.assessment for result in results]
        return cls(results, Findings(design._replace(models=LABELS), assessments), origin)

    @property
    def are_scored(self) -> bool:
        return bool(self.findings.summary["observations"].sum())


def check_symbols(tape: Tape, config: Config) -> None:
    """Live, a symbol may be yet to come. On a tape, its risk would simply be missing."""
    for book, symbols in config.portfolios.symbols.items():
        if absent := sorted(symbols - tape.series.keys()):
            nearest = suggest(absent[0], tape.series)
            hint = nearest if nearest.endswith("?") else "Add their prices. Cash needs no row."
            raise TailgaugeError(
                f"The portfolio {book} holds {name_some(absent)}, which the tape does not have. "
                + hint
            )
        counted = {s for p in config.portfolios.books[book] if not p.are_weights for s in p.sizes}
        if unpriced := sorted(s for s in counted if tape.series[s].is_index):
            raise TailgaugeError(
                f"The portfolio {book} holds quantities of {name_some(unpriced)}, and the tape has "
                "only their returns. Give weights, or a tape of prices."
            )


def replay_book(
    name: str,
    tape: Tape,
    config: Config,
    period: Period,
    design: Design,
    suspect_from: Mapping[str, int],
) -> BookResult:
    """`suspect_from` has the bar of each symbol's first suspect close."""
    book, values = PortfolioMonitor(name, config), [np.nan]
    book.score_from = max(book.score_from, period.first)
    for symbol in book.symbols:
        columns = (column.tolist() for column in _closes(symbol, tape, config, period.last))
        delivery = Delivery(symbol, BEFORE_ALL, AFTER_ALL, BEFORE_ALL, *columns)
        delivery.suspect_from = suspect_from.get(symbol)
        book.take(delivery)
    with Scored(name, config.for_portfolios(), book.score_from) as scored:
        for closed in book.advance():
            scored.add(closed.step)
            values += [figures.value for figures in closed.figures]
        assessment = assess(scored.forecasts(), design._replace(models=LABELS))
    view = SymbolView(book.table_view(), 0)
    assert view.book is not None
    note_standing(assessment, view, config.levels, scored.raised)
    before = np.array(values[len(values) - len(assessment.series.time) - 1 : -1])
    as_of = show_time(view.last_bar.time) if view.last_bar else ""
    return BookResult(assessment, scored.raised, before, as_of, view.book.figures)


def tabulate(
    results: Iterable[BookResult], levels: tuple[float, ...]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The forecasts after the last bar: for each portfolio, and for each of its positions."""
    portfolios, positions = [], []
    for result in results:
        if result.figures is None:
            continue
        holdings, book = result.figures.holdings(), result.assessment.series.symbol
        for forecast in result.figures.forecasts(levels):
            assert isinstance(forecast, PortfolioForecast)
            whose = {"symbol": book, "as_of": result.as_of, **msgspec.structs.asdict(forecast)}
            portfolios.append(
                whose | {"value": holdings.value, "suspect": result.figures.is_suspect}
            )
            for holding in holdings.positions:
                part = forecast.contributions[holding.symbol]
                money = None if holdings.value is None else part * holdings.value
                parts = {
                    "position": holding.symbol,
                    "contribution": part,
                    "contribution_money": money,
                }
                positions.append(msgspec.structs.asdict(holding) | whose | parts)
    return pl.DataFrame(portfolios, PORTFOLIOS_SCHEMA), pl.DataFrame(positions, POSITIONS_SCHEMA)


def _closes(symbol: str, tape: Tape, config: Config, last: int) -> Closes:
    builder, closes = BarBuilder.of(symbol, config), Closes.none()
    for ticks in ticks_of(symbol, tape.series[symbol], config, last):
        closes = closes.joined(closes_after(closes, builder.add(TickBlock.of(0, ticks)).bars))
    return closes
