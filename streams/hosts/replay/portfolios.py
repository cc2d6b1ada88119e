"""Run each portfolio through the core on a tape's closes, and lay out how it ends."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import polars as pl
from msgspec.structs import asdict

from backtest.assessment import Assessment, Design, assess
from backtest.findings import Findings
from backtest.horizon_backtests import HorizonSeries
from backtest.report.origin import Origin
from forecasters.portfolio import LABELS
from forecasters.protocol import Floats
from streams.core.alarms.evaluator import BlockAlerts
from streams.core.config import Config
from streams.core.messages import Alert, or_none
from streams.core.portfolio.book import PortfolioMonitor
from streams.core.times import show_time
from streams.core.valuation.figures import Figures
from streams.core.valuation.prices import PriceBoard
from streams.core.valuation.standing import ChildRisk
from streams.core.views import SymbolView
from streams.errors import TailgaugeError
from streams.files.period import Period
from streams.files.readers.prices.reader import Tape
from streams.files.reading import name_some
from streams.hosts.cautions import book_cautions
from streams.hosts.replay.closes import describe_nonpositive, whole_history
from streams.hosts.replay.scored import Scored, note_standing

MOST_SPLITS_TOLD = 3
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
        "currency": pl.String,
        "var_contribution_money": pl.Float64,
    }
)
CHILDREN_SCHEMA = pl.Schema(
    {**_WHOSE, "child": pl.String} | dict.fromkeys(ChildRisk.__struct_fields__[3:], pl.Float64)
)


class BookResult(NamedTuple):
    assessment: Assessment
    raised: list[BlockAlerts]
    values: Floats | None = None
    """What each scored bar's fractions are of."""
    as_of: str = ""
    figures: Figures | None = None
    """After the last bar. A file of forecasts has none, and no values."""
    children: Sequence[ChildRisk] = ()
    remarks: Sequence[str] = ()
    horizons: Sequence[HorizonSeries] = ()

    def cautions(self, config: Config) -> Iterator[str]:
        book, window = self.assessment.series.symbol, config.portfolios.options.window
        if self.figures:
            yield from book_cautions(book, self.figures, config)
        yield from self.remarks
        splits = [a for block in self.raised for a in block.others if a.kind == "split"]
        yield from (alert.message for alert in splits[:MOST_SPLITS_TOLD])
        if np.isnan(self.assessment.series.var).all():
            yield (
                f"The portfolio {book} has no scored bar. It needs {window + 2:,} bars, the last "
                "of them after its first date and within --from and --to."
            )
        if self.figures and self.figures.is_suspect:
            held = list(compress(self.figures.positions.sizes, self.figures.suspect))
            yield f"The figures of {book} are suspect too, since it holds {name_some(held)}."
        stale = [a for block in self.raised for a in block.others if a.kind == "stale_position"]
        if spells := list(_spells(stale)):
            when, message = spells[-1]
            more = f" It is the last of {len(spells):,} such times. The first was {spells[0][0]}."
            yield f"{when[0].upper()}{when[1:]}: {message}{more * (len(spells) > 1)}"


def _spells(alerts: Sequence[Alert]) -> Iterator[tuple[str, str]]:
    """When one alarm was open, each time, and what it last said."""
    start, message = None, ""
    for alert in alerts:
        time = alert.time.removesuffix("T00:00:00Z")
        if alert.is_open:
            start, message = start or time, alert.message
        elif start:
            yield f"from {start} until {time}", message
            start = None
    if start:
        yield f"from {start} to the end of the tape", message


class Books(NamedTuple):
    """Their models are their own, so they are compared only with each other."""

    results: list[BookResult]
    findings: Findings
    origin: Origin

    @classmethod
    def of(cls, results: list[BookResult], design: Design, origin: Origin) -> "Books":
        assessments = [result.assessment for result in results]
        horizons = [each for result in results for each in result.horizons]
        return cls(results, Findings(design._replace(models=LABELS), assessments, horizons), origin)

    @property
    def are_scored(self) -> bool:
        return bool(self.findings.summary["observations"].sum())


def check_symbols(tape: Tape, config: Config) -> None:
    """Live, a symbol may be yet to come. On a tape, its risk would simply be missing."""
    if unpriced := config.portfolios.unpriced:
        raise TailgaugeError(
            f"{' '.join(unpriced[:5])} Add their prices, give a row of cash the type cash, or "
            "leave them out with --positions-option skip_unpriced=true."
        )
    for book, symbols in config.portfolios.symbols.items():
        if absent := sorted(symbols - tape.series.keys()):
            raise TailgaugeError(
                f"The portfolio {book} needs {name_some(absent)}, which the tape does not have. "
                "Add their prices."
            )
        parts = (x for p in config.portfolios.books[book] for x in p.parts.values() or [p])
        counted = symbols & {s for p in parts if not p.are_weights for s in p.sizes}
        if indices := sorted(s for s in counted if tape.series[s].is_index):
            raise TailgaugeError(
                f"The portfolio {book} holds quantities of {name_some(indices)}, and the tape has "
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
    remarks = list[str]()
    book.score_from = max(book.score_from, period.first)
    for symbol in book.symbols:
        delivery = whole_history(symbol, tape.series[symbol], config, period.last)
        delivery.suspect_from = suspect_from.get(symbol)
        book.take(delivery)
        remarks += describe_nonpositive(name, symbol, delivery.closes())
    with Scored(name, config.for_portfolios(), book.score_from) as scored:
        for closed in book.advance():
            scored.add(closed.step)
            values += [figures.value for figures in closed.figures]
        assessment = assess(scored.forecasts(), design._replace(models=LABELS))
        horizons = scored.horizons(design._replace(models=LABELS))
    view = SymbolView(book.table_view(PriceBoard()), 0)
    assert view.book is not None
    note_standing(assessment, horizons, view, scored.raised)
    before = np.array(values[len(values) - len(assessment.series.time) - 1 : -1])
    as_of = show_time(view.last_bar.time) if view.last_bar else ""
    standing = view.book.figures, view.book.standing.children
    return BookResult(assessment, scored.raised, before, as_of, *standing, remarks, horizons)


def tabulate(
    results: Iterable[BookResult], levels: tuple[float, ...]
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The forecasts after the last bar: for each portfolio, each of its risks, and each child."""
    portfolios, positions, children = [], [], []
    for result in results:
        if (figures := result.figures) is None:
            continue
        holdings, value = figures.holdings(), or_none(figures.value)
        held = {x.symbol: asdict(x) for x in holdings.positions}
        weights = dict(zip(figures.positions.risks, figures.risk_weights.tolist(), strict=True))
        book = {"symbol": result.assessment.series.symbol, "as_of": result.as_of}
        children += [book | asdict(child) for child in result.children]
        for forecast in figures.forecasts(levels):
            whose = book | {"model": forecast.model, "level": forecast.level}
            portfolios.append(
                book | asdict(forecast) | {"value": value, "suspect": figures.is_suspect}
            )
            for risk, part in forecast.contributions.items():
                of_var = part * forecast.var / (forecast.es or 1.0)
                money = {
                    "exposure": weights[risk],
                    "contribution_money": part,
                    "var_contribution_money": of_var,
                }
                parts = {key: or_none(x * figures.value) for key, x in money.items()}
                parts |= {"weight": weights[risk], "contribution": part}
                positions.append(held.get(risk, {}) | whose | parts | {"position": risk})
    return (
        pl.DataFrame(portfolios, PORTFOLIOS_SCHEMA),
        pl.DataFrame(positions, POSITIONS_SCHEMA),
        pl.DataFrame(children, CHILDREN_SCHEMA),
    )
