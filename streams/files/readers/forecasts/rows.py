"""Read a table of forecasts as a row for each bar, model and level, however it is laid out."""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np
import polars as pl

from streams.core.levels import parse_level
from streams.errors import TailgaugeError
from streams.files.cells.clock_changes import RepeatedHour
from streams.files.cells.numbers import infer_decimal_mark, read_numbers, to_numbers
from streams.files.cells.times import infer_time_format, read_times
from streams.files.hints import ForecastHints
from streams.files.readers.forecasts.units import FARTHEST, NEAR
from streams.files.schema.forecast_columns import Forecast, ForecastLayout, is_loss, may_be_outcome
from streams.files.schema.forecast_headers import USUAL_LEVELS, level_of, unit_of
from streams.files.schema.headers import listed
from streams.files.table import Sheet

MOST_MODELS = 100
_TITLES_LEVEL = re.compile(r"(?<![\d.,])(9[0579](?:[.,]\d+)?) ?%")
_MODELS_LEVEL = re.compile(r"(?<![\d.,=])(95|97\.?5|99)(?![\d.,])")
_NONE = pl.lit(None, pl.Float64)
_CORRELATION = pl.corr("a", "b").abs()
_DIFFERENCE = (pl.col("a") - pl.col("b")).abs().mean() / pl.col("a").abs().mean()


def read_figures(sheet: Sheet, name: str, mark: str) -> pl.Series:
    """A cell like 2.5% is 0.025."""
    table = sheet.first
    values = read_numbers(table, name, mark, "is not a number. Correct it, or pass --decimal.")
    is_percent = table.cells[name].cast(pl.String).str.ends_with("%").fill_null(False)
    return (values / 100.0).zip_with(is_percent, values)


def read_row_times(
    sheet: Sheet, names: list[str], labels: Sequence[str], hints: ForecastHints
) -> pl.Series:
    """The hour that clocks repeat is resolved separately for each symbol, model and level."""
    early, late = read_times(sheet.first, infer_time_format(sheet, names, hints))
    if late is None or (early == late).all():
        return early
    numbered = sheet.first.cells.select(*labels, **{" ": pl.int_range(pl.len())})
    times = early.to_numpy().copy()
    for group in numbered.partition_by(labels) if labels else [numbered]:
        rows = group[" "].to_numpy()
        hour = RepeatedHour(newest_first=times[rows[0]] > times[rows[-1]])
        times[rows] = hour.resolve(times[rows], late.to_numpy()[rows])
    return pl.Series(times)


class RowReader:
    def __init__(
        self, sheet: Sheet, layout: ForecastLayout, hints: ForecastHints, levels: Sequence[float]
    ) -> None:
        self._sheet, self._table, self._layout = sheet, sheet.first, layout
        self._hints, self._asked, self._columns = hints, levels, layout.columns
        named = [name for x in layout.forecasts for name in (x.var, x.es) if name]
        named += [*layout.outcomes, *layout.hypothetical, *filter(None, [layout.risk_theoretical])]
        self._mark = mark = infer_decimal_mark(sheet, named, hints)
        self._figures = cache(lambda name: read_figures(sheet, name, mark))
        used, kinds = {*named, *layout.time, *layout.columns.values()}, sheet.kinds
        unused = (name for name in sheet.names if kinds[name] == "number" and name not in used)
        self._unused = {name: to_numbers(self._table.cells[name], mark) for name in unused}
        self.outcome, self._second = self._outcome(layout.outcomes, "--return-column"), None
        if layout.hypothetical:
            self._second = self._outcome(layout.hypothetical, "--hypothetical-column")
            if _apart(self._large(self.outcome), self._large(self._second)) > FARTHEST:
                names = listed([self.outcome, self._second])
                raise sheet.error(f"{names} are not in the same units. Convert one of them.")
            both = pl.DataFrame({"a": self._gains(self.outcome), "b": self._gains(self._second)})
            if (both.drop_nulls().select(pl.corr("a", "b")).item() or 0.0) < -0.5:
                names = listed([self.outcome, self._second])
                raise sheet.error(f"{names} have opposite signs. Head a column of losses 'loss'.")
        if (gains := self._gains(self.outcome).drop_nulls()).len() > 20 and gains.gt(0.5).all():
            raise sheet.error(
                f"{self.outcome!r} has only large gains, as prices or 1 plus the return would. "
                "Give the returns, or the profit and loss."
            )

    def is_loss(self, name: str) -> bool:
        return is_loss(name) or (bool(self._hints.loss_column) and name in self._layout.outcomes)

    def read(self) -> pl.DataFrame:
        table, layout, columns, hints = self._table, self._layout, self._columns, self._hints
        times = layout.time and read_row_times(self._sheet, layout.time, layout.labels, hints)
        position: pl.Expr = pl.lit(hints.position, pl.Float64)
        if "position" in columns and not hints.position:  # A bad cell is refused only on use.
            sizes = to_numbers(table.cells[columns["position"]], self._mark)
            position = pl.when(sizes.is_finite()).then(sizes)
        third, volatility = layout.risk_theoretical, columns.get("volatility")
        common = (
            pl.DataFrame({"line": table.lines})
            .with_row_index("place")
            .with_columns(
                self._gains(self.outcome).alias("return"),
                hypothetical=self._gains(self._second) if self._second else _NONE,
                risk_theoretical=self._gains(third) if third else _NONE,
                symbol=self._labels("symbol", self._sheet.stem),
                volatility=self._figures(volatility) if volatility else _NONE,
                position=position,
                time=times if layout.time else pl.lit(0),
            )
        )
        has_two_names = "model" in columns and len({x.model for x in layout.forecasts}) > 1
        rows = pl.concat(
            common.with_columns(
                model=self._labels("model", x.model) + f" {x.model}" * has_two_names,
                level=self._level(x),
                var=self._figures(x.var),
                es=self._figures(x.es) if x.es else _NONE,
            )
            for x in layout.forecasts
        )
        if volatility:
            lacking = rows.filter(~(pl.col("volatility") > 0).fill_null(False)).drop_nulls("var")
            problem = "is not a volatility. Give one above zero with each VaR."
            is_lacking = table.lines.is_in(lacking["line"].implode())
            table.refuse(is_lacking, table.cells[volatility], problem)
        if rows["model"].n_unique() > MOST_MODELS:
            raise table.error(f"there are more than {MOST_MODELS} models. Check --model-column.")
        return rows.filter(pl.col("level").is_in(list(self._asked))) if self._asked else rows

    def describe(self, *, position_used: bool) -> str:
        layout, columns = self._layout, self._columns
        roles: dict[str, Sequence[str | None]] = {
            "losses" if self.is_loss(self.outcome) else "returns": [self.outcome],
            "hypothetical ones": [self._second],
            "risk-theoretical ones": [layout.risk_theoretical],
            "VaR": [x.var for x in layout.forecasts],
            "ES": [x.es for x in layout.forecasts],
            "time": layout.time,
            "symbols": [columns.get("symbol")],
            "models": [columns.get("model")],
            "levels": [columns.get("level") or columns.get("tail")],
            "position": [columns.get("position") if position_used else None],
            "volatility": [columns.get("volatility")],
        }
        found = {role: list(filter(None, names)) for role, names in roles.items() if any(names)}
        text = ", ".join(f"{role} from {' and '.join(map(repr, n))}" for role, n in found.items())
        unused = [n for n in self._sheet.names if all(n not in x for x in found.values())]
        return text + (f"; not used: {listed(unused)}" if unused else "")

    def _gains(self, name: str) -> pl.Series:
        figures = self._unused[name] if name in self._unused else self._figures(name)
        return figures * (-1.0 if self.is_loss(name) else 1.0)

    def _large(self, name: str) -> float:
        """The size of outcome that the first VaR should be near."""
        level = self._layout.forecasts[0].level or max(self._asked, default=0.99)
        return self._gains(name).abs().quantile(max(2 * level - 1, 0.5)) or 0.0

    def _outcome(self, candidates: list[str], flag: str) -> str:
        """Take the one that is in the VaR's units. The nearest of two would flatter the model."""
        var, hints = self._layout.forecasts[0].var, self._hints
        sizes = self._figures(var).abs()
        size, unit = np.median(sizes.filter(sizes > 0).to_list() or [1.0]), unit_of(var)
        candidates = [x for x in candidates if unit and unit_of(x) == unit] or candidates
        near, fair = (
            [x for x in candidates if _apart(self._large(x), size) < most]
            for most in (NEAR, FARTHEST)
        )
        first, *rivals = near or fair or candidates[:1]

        def beside(other: str, measure: pl.Expr) -> float:
            both = pl.DataFrame({"a": self._gains(first), "b": self._gains(other)}).drop_nulls()
            return both.select(measure).fill_nan(None).item() or 0.0

        if not (hints.return_column or hints.loss_column or hints.hypothetical_column):
            others = (x for x in self._unused if _apart(self._large(x), size) < NEAR)
            others = (x for x in others if "theor" not in x.lower())
            rivals += (x for x in others if may_be_outcome(x) and beside(x, _CORRELATION) > 0.8)
        # A log return beside a simple one is the same outcome.
        if rivals := [name for name in rivals if beside(name, _DIFFERENCE) > 0.05]:
            raise self._table.error(
                f"{listed([first, *rivals])} could each be the profit and loss that {var!r} is "
                f"for. Pass {flag}, and to test a second one --hypothetical-column."
            )
        if len(units := {unit, unit_of(first)} - {"", "%"}) > 1 and not hints.var_scale:
            raise self._table.error(
                f"{var!r} and {first!r} are in {' and '.join(sorted(units))}. Convert one, or pass "
                "--var-scale X to multiply VaR by."
            )
        return first

    def _labels(self, role: str, default: str) -> pl.Series | pl.Expr:
        if role not in self._columns:
            return pl.lit(default)
        texts = self._table.cells[self._columns[role]].cast(pl.String)
        wrong = texts.is_null() | texts.str.contains(r"\p{C}|^.{201}").fill_null(False)
        self._table.refuse(wrong, texts, "is not a name. Give it 1 to 200 printable characters.")
        return texts

    def _level(self, forecast: Forecast) -> pl.Series | pl.Expr:
        """A title, a header, a column and the flag must not contradict each other."""
        table, title = self._table, self._sheet.preamble
        if name := self._columns.get("level") or self._columns.get("tail"):
            levels = self._level_column(name)
            if forecast.level:
                problem = f"contradicts the header {forecast.var!r}. Correct one of them."
                table.refuse(levels != forecast.level, table.cells[name], problem)
            return levels
        if forecast.level is None and len(self._asked) != 1:
            raise table.error(
                "there is no column of levels, so say which one its VaR is at: --level 0.99."
            )
        level = forecast.level or self._asked[0]
        if self._hints.level_column == "none":
            return pl.lit(level)
        models = table.cells[self._columns["model"]].unique() if "model" in self._columns else ()
        for text in (*map(str, models), *[title] * (forecast.level is None)):
            stated = (_TITLES_LEVEL if text is title else _MODELS_LEVEL).findall(text)
            if stated and level not in (level_of(float(x.replace(",", "."))) for x in stated):
                raise table.error(
                    f"{text[:80]!r} states another level than {level}. Pass that as --level, give "
                    "the rows a column of levels, or pass --level-column none."
                )
        for name, cells in self._unused.items():
            values = cells.drop_nulls().unique().head(10)
            looks = {level_of(x) if 0.5 < x < 1 or 50 < x < 100 else None for x in values}
            if looks <= {*USUAL_LEVELS} and looks - {level}:
                raise table.error(
                    f"{name!r} has {values[0]:g}, which looks like another level than {level}. "
                    "Pass it as --level-column, or pass --level-column none."
                )
        return pl.lit(level)

    def _level_column(self, name: str) -> pl.Series:
        texts, known = self._table.cells[name].cast(pl.String), {}
        for text in texts.unique(maintain_order=True):
            bare = (text or "").replace(",", ".").replace(" ", "")
            try:
                if "tail" in self._columns:
                    is_percent = "%" in bare + name
                    bare = str(level_of(float(bare.rstrip("%")) / (100 if is_percent else 1)))
                known[text] = parse_level(bare)
            except (TailgaugeError, ValueError):
                problem = "is not a confidence. Write 0.99 or 99%, or pass --level-column none."
                self._table.refuse(texts.eq_missing(text), texts, problem)
        if absent := [level for level in self._asked if level not in known.values()]:
            there = ", ".join(map(str, sorted(set(known.values()))))
            raise self._table.error(
                f"no row is at level {absent[0]}: {name!r} has {there}. Choose from those, or if "
                "it has no levels pass --level-column none."
            )
        return texts.replace_strict(known, return_dtype=pl.Float64)


def _apart(one: float, other: float) -> float:
    return max(one / other, other / one) if one and other else np.inf
