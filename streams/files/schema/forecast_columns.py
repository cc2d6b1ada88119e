"""Choose which columns of a table hold a user's forecasts and their outcomes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from streams.files.hints import ForecastHints
from streams.files.schema.forecast_headers import Figure
from streams.files.schema.headers import Vocabulary, listed, phrase_of
from streams.files.schema.symbol_columns import find_symbol
from streams.files.schema.time_columns import find_time
from streams.files.table import Sheet

VOCABULARY = Vocabulary(
    {
        "model": "model modelname method",
        "level": "level confidence confidencelevel conflevel conf cl varlevel percentile",
        "tail": "alpha tail tailprobability significance significancelevel quantile p prob tau",
        "position": "position positionvalue portfoliovalue marketvalue notional exposure",
        "desk": "desk deskname deskcode deskid tradingdesk book bookname portfolio portfolioname",
        "outcome": """
            return returns ret logreturn realisedreturn realizedreturn actual pnl pl profitandloss
            profit rendite rendement rendimiento rendimento r loss losses""",
        "volatility": "",
    }
)
_OUTCOME = re.compile(r"return|pnl|profit|reali[sz]ed|actual|\b(ret|p l|a?pl|loss(es)?|dirty)\b")
_HYPOTHETICAL = re.compile(r"hypo|clean|\b(hpl|hyp|hyppl|static|buy and hold)\b")
_RISK_THEORETICAL = re.compile(r"^(?!.*(unexpl|diff|minus)).*(rtpl|theor)")
_TESTS = r"limit|breach|exce[ep]|violat|\b(hits?|flag|usage|utili\w+|ratio|change)\b"
_NO_OUTCOME = re.compile(
    rf"{_TESTS}|cum|[ym]td|expected|predict|mean|bench|\babs|square|\blag|rtpl|vol|varia|unexpl"
    r"|risk ?theor"
)
# Or no forecast of one bar, as `10d VaR` is not.
_NO_FORECAST = re.compile(
    rf"{_TESTS}|stress|increm|margin|compon|^[\d ]+(d|days?)?$|\b([2-9]|10) ?(d|days?)\b"
)
# Beside it, a plain `VaR` is made at the close of its row, and so knows that row's loss.
_LAGGED = re.compile(r"(prior|prev(ious)?|yesterday( s)?|lag(ged)?|t 1)( day( s)?)?")


class Forecast(NamedTuple):
    """The columns of one model at one level. With no `level`, a column or a flag gives it."""

    model: str
    level: float | None
    var: str
    es: str | None


class ForecastLayout(NamedTuple):
    time: list[str]
    columns: dict[str, str]
    """Those of the symbol, the model, the level or tail, the position and the volatility."""
    forecasts: list[Forecast]
    outcomes: list[str]
    hypothetical: list[str]
    """These two are the candidates, among which the VaR's units decide."""
    risk_theoretical: str | None
    untested: list[str]
    """Other columns of VaR."""
    es_elsewhere: str | None
    """This ES is not used, because its header states another level."""

    @property
    def labels(self) -> list[str]:
        return labels_of(self.columns)


def labels_of(columns: dict[str, str]) -> list[str]:
    """The columns that tell the rows of one time apart."""
    return [columns[role] for role in ("symbol", "model", "level", "tail") if role in columns]


def find_roles(sheet: Sheet, hints: ForecastHints) -> tuple[list[str], dict[str, str]]:
    """Find the time, and the other columns that are no forecast and no outcome."""
    kinds, cells = sheet.kinds, sheet.first.cells

    def fits(role: str, name: str) -> bool:
        distinct = cells[name].n_unique()
        if role == "tail":  # A fitted alpha changes from row to row.
            return distinct <= min(10, len(cells) / 2) and hints.level_column is None
        return role != "outcome" and (role != "desk" or (kinds[name] == "text" and distinct > 1))

    named = {role: getattr(hints, f"{role}_column", None) for role in VOCABULARY.roles}
    columns, given = VOCABULARY.assign(sheet, named, fits), hints.symbol_column
    desk = columns.pop("desk", None)
    if given != "none" and (symbol := sheet.column(given) if given else find_symbol(sheet)):
        columns["symbol"] = symbol
    elif given != "none" and desk:
        columns["symbol"] = desk
    if "level" in columns:
        columns.pop("tail", None)
        if VOCABULARY.role_of(columns["level"]) != "level":  # A flag's may be of either kind.
            columns["tail"] = columns.pop("level")
    return find_time(sheet, hints), columns


def choose_forecast_layout(
    sheet: Sheet, hints: ForecastHints, levels: Sequence[float]
) -> ForecastLayout:
    for header in sheet.headers:
        if header.field and header.name != header.field and not header.ticker:
            raise sheet.error(f"2 columns are headed {header.field!r}. Rename one.")
    _check_terms(sheet)
    (time, columns), (outcomes, second) = find_roles(sheet, hints), find_outcomes(sheet, hints)
    if not (outcomes or second):
        raise sheet.error(
            f"none of {listed(sheet.names)} is plainly the column 'return'. Name it so, or pass "
            "--return-column or --loss-column, or --returns FILE if they are in another file."
        )
    kinds, taken = sheet.kinds, (*time, *columns.values(), *outcomes, *second)
    every = [Figure.of(name, levels) for name in sheet.names if name not in taken]
    has_levels = levels or columns.keys() & {"level", "tail"}
    if not has_levels and (unclear := [x.name for x in every if x.is_unclear]):
        raise sheet.error(
            f"the levels of {listed(unclear)} are not plain. Pass each as --level, as in --level "
            "0.975 for a tail of 2.5%."
        )
    figures = [
        figure
        for figure in every
        if not figure.is_unclear and (not figure.model or kinds[figure.name] == "number")
        if not _NO_FORECAST.search(phrase_of(figure.model))
    ]
    if hints.var_column:
        chosen = fitting = _named(sheet, hints.var_column, levels)
    else:
        fitting = _at_levels(sheet, figures, levels)
        lagged = [x for x in fitting if _LAGGED.fullmatch(phrase_of(x.model))]
        chosen = _one_each(sheet, lagged or [x for x in fitting if not x.model] or fitting, levels)
        fitting += [x for x in figures if not x.kind and x.level in levels and x not in fitting]
    if clash := [x.name for x in chosen if x.name in (*outcomes, *second)]:
        raise sheet.error(f"{clash[0]!r} cannot be both the return and the VaR. Name two columns.")
    shortfalls = [x for x in figures if x.kind == "es"]
    if hints.es_column in (None, "none"):
        shortfalls = shortfalls if hints.es_column is None else []
        es = [_es_of(sheet, x, chosen, shortfalls, levels) for x in chosen]
    elif len(es := [x.name for x in _named(sheet, hints.es_column or "", levels)]) != len(chosen):
        raise sheet.error("--es-column needs one column for each VaR, in their order.")
    forecasts = [
        Forecast(x.name if len(chosen) == 1 else x.model or "VaR", x.level, x.name, shortfall)
        for x, shortfall in zip(chosen, es, strict=True)
    ]
    return ForecastLayout(
        time,
        columns,
        forecasts,
        outcomes or second,
        second if outcomes else [],
        find_risk_theoretical(sheet, hints, [*outcomes, *second]),
        [x.name for x in fitting if x not in chosen],
        next((x.name for x in shortfalls if x.level and not any(es)), None),
    )


def _check_terms(sheet: Sheet) -> None:
    """Columns may say that the VaR is over another time, or in another currency, than the loss."""
    cells, currencies = sheet.first.cells, []
    for name in sheet.names if "rule" not in sheet.names else ():  # A replay's are sorted out.
        header, texts = phrase_of(name), sheet.first.texts(name)
        if re.fullmatch(r"(var )?(holding period|horizon)( days)?", header):
            is_longer = texts.str.extract(r"^(\d+)").cast(pl.Float64).gt(1).fill_null(False)
            why = (
                "is a horizon of several bars. If each outcome spans it and none overlap, drop it."
            )
            sheet.first.refuse(is_longer, texts, why)
        if re.search(r"\b(ccy|currency)\b", header):
            currencies.append(name)
    if len(currencies) == 2:
        one, other = (cells[x].cast(pl.String).str.to_uppercase() for x in currencies)
        why = f"is not the currency in {currencies[0]!r}. Convert the figures, or drop a column."
        sheet.first.refuse((one != other).fill_null(False), cells[currencies[1]], why)


def find_outcomes(sheet: Sheet, hints: ForecastHints) -> tuple[list[str], list[str]]:
    """Give the candidates for the actual outcome, the usual first, and for the hypothetical."""
    kinds, usual = sheet.kinds, VOCABULARY.with_role(sheet.names, "outcome")
    words = {x: phrase_of(x) for x in sheet.names if kinds[x] == "number" and may_be_outcome(x)}
    second = [name for name in words if _HYPOTHETICAL.search(words[name])]
    # Beside a hypothetical one, it is the risk model's own.
    words = {x: text for x, text in words.items() if not (second and "theor" in text)}
    second = second or [name for name in words if "theor" in words[name]]
    actual = [*usual, *(x for x in words if _OUTCOME.search(words[x]) and x not in usual)]
    actual = [name for name in actual if name not in second]
    if given := hints.hypothetical_column:
        second = [] if given == "none" else [sheet.column(given)]
    if named := hints.loss_column or hints.return_column:
        actual, second = [named := sheet.column(named)], [x for x in second if x != named]
    if (given := hints.risk_theoretical_column) not in (None, "none"):
        actual, second = ([x for x in xs if x != sheet.column(given)] for xs in (actual, second))
    if hints.return_column and is_loss(actual[0]):
        raise sheet.error(
            f"{actual[0]!r} is named as a loss, not a return. Pass it as --loss-column, or rename "
            "it if its losses are negative."
        )
    return [name for name in actual if name not in second], second


def find_risk_theoretical(sheet: Sheet, hints: ForecastHints, taken: list[str]) -> str | None:
    if given := hints.risk_theoretical_column:
        return None if given == "none" else sheet.column(given)
    numbers = (x for x, kind in sheet.kinds.items() if kind == "number" and x not in taken)
    found = [x for x in numbers if _RISK_THEORETICAL.search(phrase_of(x))]
    if len(found := [x for x in found if not is_hypothetical(x)]) > 1:
        raise sheet.error(f"{listed(found)} could each be the one. Pass --risk-theoretical-column.")
    return next(iter(found), None)


def is_hypothetical(name: str) -> bool:
    return bool(_HYPOTHETICAL.search(phrase_of(name)))


def may_be_outcome(name: str) -> bool:
    words = phrase_of(name)
    words = words.replace("change", "") if re.match("hypo|actual", words) else words
    return not (Figure.of(name).kind or _NO_OUTCOME.search(words))


def is_loss(name: str) -> bool:
    """A wrong sign would test the gains."""
    return "loss" in name.lower() and not re.search("profit|gain", name.lower())


def _named(sheet: Sheet, given: str, asked: Sequence[float]) -> list[Figure]:
    figures = [Figure.of(name, asked) for name in sheet.columns(given)]
    if others := [x.name for x in figures if asked and x.level not in (None, *asked)]:
        raise sheet.error(
            f"{others[0]!r} is named as at another level than --level. VaR and ES must both be at "
            "that level: pass the right one, or rename the column."
        )
    return figures


def _plainest(figures: list[Figure]) -> list[Figure]:
    """A single letter is the last resort, since `q` may be a quantity."""
    return [x for x in figures if re.search("[A-Za-z]{2}", x.name)] or figures


def _at_levels(sheet: Sheet, figures: list[Figure], asked: Sequence[float]) -> list[Figure]:
    """Where no header says VaR, those that state a level are taken, such as `ewma_99`."""
    every = _plainest([x for x in figures if x.kind == "var"])
    if not (every := every or [x for x in figures if not x.kind and x.level]):
        raise sheet.error(
            f"none of {listed(sheet.names)} is plainly the column 'var'. Name it so, or pass "
            "--var-column, with commas between several models."
        )
    if not all(any(x.level in (None, level) for x in every) for level in asked):
        raise sheet.error(
            f"of {listed([x.name for x in every])}, no one column is plainly at --level. Pass the "
            "level of one, or --var-column."
        )
    return [x for x in every if not asked or x.level in (None, *asked)]


def _one_each(sheet: Sheet, figures: list[Figure], asked: Sequence[float]) -> list[Figure]:
    """Refuse two columns for one model and level. With no level asked, a column may give it."""
    figures = figures if asked else [x for x in figures if x.level is None] or figures
    for one in figures:
        alike = [x.name for x in figures if x.model == one.model and one.level in (None, x.level)]
        if len(alike) > 1:
            raise sheet.error(f"{listed(alike)} could each be the one meant. Pass --var-column.")
    return figures


def _es_of(
    sheet: Sheet,
    var: Figure,
    chosen: list[Figure],
    shortfalls: list[Figure],
    asked: Sequence[float],
) -> str | None:
    """An ES that states no model or no level is the VaR's, unless there are several of those."""
    is_only = len(chosen) == 1 and not _LAGGED.fullmatch(phrase_of(var.model))
    models = (var.model, "") if is_only else (var.model,)
    levels = [var.level] if var.level else list(asked[:1] if len(asked) == 1 else ())
    levels += [None] * (sum(x.model == var.model for x in chosen) == 1)  # type: ignore[list-item]
    own = [
        x.name
        for x in _plainest([x for x in shortfalls if x.model in models and x.level in levels])
    ]
    if len(own) > 1:
        raise sheet.error(f"{listed(own)} could each be the one meant. Pass --es-column.")
    return next(iter(own), None)
