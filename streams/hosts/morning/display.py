"""The morning run's tables as people read them: on the screen, in the page and in a notebook."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.report.cells import Cell
from backtest.verdicts import percent
from forecasters.horizons import describe_rule
from streams.core.levels import usual_level
from streams.core.times import DAY, format_duration, show_time
from streams.hosts.morning.subject import PARTS, Subject
from streams.hosts.morning.tables import Row, Tables

SUMMARY_COLUMNS = ("var_change", "stressed_var", "left_out")
MOST_SHOCKS = 3
MEASURES = {"var": "VaR", "es": "ES", "loss": "loss in the last bar", "stress": "loss under stress"}


class Shown(NamedTuple):
    title: str
    note: str
    header: list[str]
    """The first is that of the rows' labels."""
    rows: list[tuple[str, list[Cell]]]
    bars: Sequence[float] = ()
    """For the first rows, amounts to draw beside them. Those that add to a loss are positive."""


class Section:
    """One portfolio or symbol, by the model to act on, at 99% or else the highest level."""

    def __init__(self, subject: Subject, tables: Tables) -> None:
        self.subject, self.name, config = subject, subject.name, subject.config
        self._tables = Tables._make(table.filter(portfolio=subject.name) for table in tables)
        self.model = config.columns.labels[subject.lead]
        risk = self._tables.risk.filter(model=self.model)
        self.level = usual_level(tuple(risk["level"]))
        self.headline = risk.filter(level=self.level).rows(named=True)
        self._chosen = {"model": self.model, "level": self.level}
        self._horizon: int = self.headline[0]["horizon"]
        self.is_money = not np.isnan(subject.value)
        self._money = "_money" * self.is_money
        self.currency: str = self.headline[0]["currency"] or ""

    def amount(self, figure: float | None, sign: str = "") -> str:
        """One format for all its figures: money if it has a value, and percentages if not."""
        if figure is None:
            return ""
        return self._sum(figure, sign) if self.is_money else f"{figure:{sign}z.2%}"

    def span(self, horizon: int) -> str:
        length, plural = max(self.subject.config.bar, self.subject.spacing), "s" * (horizon > 1)
        unit = f"day{plural}" if length == DAY else f"bar{plural} of {format_duration(length)}"
        return f"{horizon} {unit}"

    def intro(self) -> str:
        subject, held = self.subject, self.subject.standing.figures.positions
        basis = "capital" if held.capital else "gross exposure"
        facts = [f"At the close of {show_time(subject.as_of)}"]
        if subject.is_portfolio:
            dated = "" if held.time is None else f" dated {show_time(held.time)}"
            facts.append(f"{len(held.sizes):,} position{'s' * (len(held.sizes) > 1)}{dated}")
        if self.is_money:
            facts.append(f"{basis} {self.amount(subject.value)} {self.currency}".strip())
        return f"{'; '.join(facts)}; return in the last bar {subject.last_return:+z.2%}."

    @cached_property
    def summary(self) -> list[Row]:
        """The headline rows, with the change in VaR and the stressed VaR in their own units."""
        var, rows = f"var{self._money}", []
        for row in self.headline:
            chosen = {"level": self.level, "horizon": row["horizon"]}
            change = self._tables.change.filter(**chosen, model=self.model, measure=var)["change"]
            stressed = self._tables.stressed_var.filter(**chosen)[var, "left_out"].rows()
            figures = next(iter(change), None), *next(iter(stressed), (None, None))
            rows.append(row | dict(zip(SUMMARY_COLUMNS, figures, strict=True)))
        return rows

    def overview(self, latest: int) -> Iterator[tuple[str, list[Cell]]]:
        """Its date is given if it is not the `latest`. A child is indented under its parent."""
        depth = len(self.subject.standing.figures.positions.parents)
        for row in self.summary:
            cells = [
                Cell(self.span(row["horizon"])),
                *(Cell(self.amount(row[x + self._money])) for x in ("var", "es")),
                Cell(self.amount(row["var_change"], "+")),
                Cell(self.amount(row["stressed_var"]), "amber" if row["left_out"] else "figure"),
            ]
            marks = (
                self.currency,
                row["as_of"] * (self.subject.as_of < latest),
                "suspect" * row["suspect"],
            )
            label = "\N{NO-BREAK SPACE}" * 2 * depth + self.name
            label += "".join(f" ({mark})" for mark in marks if mark)
            yield label if row["horizon"] == self._horizon else "", cells

    def risk(self) -> Shown:
        table, rows = self._tables.risk, []
        levels = self.subject.config.levels
        groups = table.partition_by("model", "horizon", "rule", as_dict=True)
        for (model, h, rule), group in sorted(groups.items(), key=lambda x: x[0][0] != self.model):
            by_level = {row["level"]: row for row in group.iter_rows(named=True)}
            cells = [self._cell(by_level.get(x, {}), y) for x in levels for y in ("var", "es")]
            rows.append((f"{model}, {self.span(h)}" + f", {rule}" * (h > 1), cells))
        header = ["Model", *(f"{percent(x)} {y}" for x in levels for y in ("VaR", "ES"))]
        return Shown(
            "VaR and ES", f"Act on {self.model}. Any others are for comparison.", header, rows
        )

    def change(self) -> Shown:
        table = self._tables.change.filter(**self._chosen)
        rows = [
            (
                f"{MEASURES[row['measure'].removesuffix('_money')]}, {self.span(row['horizon'])}",
                [
                    Cell(self.amount(row["before"])),
                    *(Cell(self.amount(row[part], "+")) for part in PARTS),
                    Cell(self.amount(row["after"])),
                ],
            )
            for row in table.iter_rows(named=True)
        ]
        note = (
            "The three parts sum to the change. Volatility includes the other changes in scenarios."
        )
        title = f"What changed since {next(iter(table['since']), '')}"
        return Shown(title, note, [percent(self.level), "before", *PARTS, "now"], rows)

    def contributions(self, by: str, most: int) -> Shown:
        """The largest either way, so that hedges show, and then the rest as one."""
        var, es = f"var{self._money}", f"es{self._money}"
        size = "exposure" if self.is_money else "weight"
        table = self._tables.contributions.filter(**self._chosen, horizon=self._horizon, by=by)
        table = table.select("name", size, var, es).sort(pl.col(es).abs(), descending=True)
        listed, whole = table.head(most).sort(es, descending=True), table[es].sum()
        if by != "position" and len(table) < 2:
            listed = table = table.clear()
        rest = [(f"{len(table) - most:,} others", *table[most:, 1:].sum().row(0))] * (
            len(table) > most
        )
        rows = [
            (
                name,
                [
                    *(Cell(self.amount(x)) for x in amounts),
                    Cell(f"{amounts[-1] / (whole or 1):z.1%}"),
                ],
            )
            for name, *amounts in [*listed.rows(), *rest]
        ]
        if len(table):
            net = table.filter(~pl.col("name").is_in(self._rates))[size].sum()
            totals: list[Any] = [net, table[var].sum(), whole]
            rows.append(("total", [*(Cell(self.amount(x)) for x in totals), Cell("100%")]))
        title = f"The {percent(self.level)} risk over {self.span(self._horizon)}, by {by}"
        header = [by, size, "part of VaR", "part of ES", "share"]
        note = "A hedge's part is negative."
        if by == "currency":
            header[1] += " priced in it"
            note += " The exposure to an exchange rate alone is its FX row among the positions."
        return Shown(title, note, header, rows, listed[es].to_list())

    def largest_parts(self, most: int) -> str:
        shown = self.contributions("position", most)
        parts = ", ".join(
            f"{name} {cells[-1].text}" for name, cells in shown.rows[: len(shown.bars)]
        )
        return f"The largest shares of its risk: {parts}." * bool(parts)

    def stress(self, most: int | None = None, *, with_own: bool = False) -> Shown:
        """The `most` worst scenarios, and `with_own` those that the user asked for too."""
        pnl = f"pnl{self._money}"
        table = self._tables.stress.sort(pnl, nulls_last=True, maintain_order=True)
        own = [x.name for x in self.subject.config.scenarios if with_own and x.is_asked_for]
        is_own = pl.col("scenario").is_in(pl.Series(own, dtype=pl.String).implode())
        table = table.filter((pl.int_range(pl.len()) < (most or len(table))) | is_own)
        parts = self._tables.stress_positions.filter(pl.col(pnl) < 0).sort(pnl)
        rows = []
        for row in table.iter_rows(named=True):
            cells = [
                Cell(
                    f"{row['from']} to {row['to']}"
                    if row["from"]
                    else self._shocks(row["scenario"])
                ),
                Cell("no figure", "untested") if row[pnl] is None else self._cell(row, "pnl"),
                Cell(f"{row['left_out']:.1%}", "amber") if row["lacking"] else Cell(""),
            ]
            if self.subject.is_portfolio and most is None:
                worst = parts.filter(scenario=row["scenario"])["position", pnl].head(1).rows()
                cells.append(Cell(", ".join(f"{name} {self.amount(x)}" for name, x in worst)))
            rows.append((row["scenario"], cells))
        header = ["scenario", "closes or shocks", "profit or loss", "left out", "largest loss"]
        note = (
            "Today's exposures, held from the one close to the other. Left out is the share of the "
            "gross exposure that has no history there, and is taken as unchanged."
        )
        bars = (-table[pnl].drop_nulls()).to_list()
        return Shown("Stress", note, header[: 1 + len(rows[0][1]) if rows else 0], rows, bars)

    def stressed_var(self) -> Shown:
        rows = [
            (
                f"{percent(row['level'])}, {self.span(row['horizon'])}"
                + f", {row['rule']}" * (row["horizon"] > 1),
                [
                    Cell(f"{row['from']} to {row['to']}"),
                    *(self._cell(row, x) for x in ("var", "es")),
                    Cell(f"{row['left_out']:.1%}", "amber") if row["left_out"] else Cell(""),
                ],
            )
            for row in self._tables.stressed_var.iter_rows(named=True)
        ]
        note = "Historical simulation on the 250 bars that are worst for today's positions."
        return Shown("Stressed VaR and ES", note, ["level", "bars", "VaR", "ES", "left out"], rows)

    def details(self) -> list[Shown]:
        parts = (self.contributions(by, 20) for by in ("sub-book", "currency", "position"))
        every = self.risk(), self.change(), *parts, self.stress(), self.stressed_var()
        return [shown for shown in every if shown.rows]

    @property
    def _rates(self) -> list[str]:
        """The names of its currencies' risks, whose exposures are those of positions again."""
        held = self.subject.standing.figures.positions
        return held.risks[len(held.sizes) :]

    def _shocks(self, name: str) -> str:
        scenario = next(x for x in self.subject.config.scenarios if x.name == name)
        some = [f"{pattern} {100 * shock:+g}%" for pattern, shock in scenario.shocks[:MOST_SHOCKS]]
        return ", ".join(
            [*some, *["..."] * (len(some) < len(scenario.shocks)), *["spread"] * scenario.spreads]
        )

    def _sum(self, money: float, sign: str = "") -> str:
        return f"{money:{sign}z,.{2 if self.subject.value < 1e5 else 0}f}"

    def _cell(self, row: Row, name: str) -> Cell:
        fraction = row.get(name)
        detail = f"{fraction:z.2%}" if self.is_money and fraction is not None else ""
        return Cell(self.amount(row.get(name + self._money)), detail=detail)


def overview(sections: Sequence[Section]) -> Shown:
    first, config = sections[0], sections[0].subject.config
    models = " or ".join(dict.fromkeys(x.model for x in sections))
    levels = " or ".join(dict.fromkeys(percent(x.level) for x in sections))
    rules = dict.fromkeys(row["rule"] for x in sections for row in x.headline if row["horizon"] > 1)
    notes = [f"Longer horizons use the rule {rule}: {describe_rule(rule)}." for rule in rules]
    notes += ["Stressed VaR uses the rule square-root."] * bool(rules)
    notes += ["VaR and ES are log returns, and stress is in simple ones."] * (
        config.returns == "log"
    )
    kind = "portfolio" if first.subject.is_portfolio else "symbol"
    header = [kind, "horizon", "VaR", "ES", "VaR change", "stressed VaR"]
    latest = max(section.subject.as_of for section in sections)
    rows = [row for section in sections for row in section.overview(latest)]
    return Shown(f"{levels} VaR and ES by {models}", " ".join(notes), header, rows)


def limits(table: pl.DataFrame) -> Shown:
    """Those that are exceeded come first, and then any that could not be checked in full."""
    rows = sorted(
        map(_limit, table.iter_rows(named=True)),
        key=lambda row: ("reject", "amber", "pass").index(row[1][-1].outcome),
    )
    note = "VaR and ES are those of one bar."
    return Shown("Limits", note, ["limit on", "limit", "now", "used"], rows)


def _limit(row: Row) -> tuple[str, list[Cell]]:
    form = ".2%" if row["measure"] in ("var", "es") else ",.0f" if row["limit"] >= 100 else ",.2f"
    what = MEASURES[row["measure"].removesuffix("_money")]
    what = f"{percent(row['level'])} {what}" if row["level"] else what
    label = ", ".join(filter(None, [f"{row['portfolio']}: {what}", row["model"], row["scenario"]]))
    limit = Cell(format(row["limit"], form))
    if row["within"] is None:
        return label, [limit, Cell(""), Cell("not checked", "amber")]
    used = Cell(f"{row['used']:.0%}", "pass")
    if row["left_out"]:
        used = Cell(used.text, "amber", f"(up to {row['left_out']:.0%} left out)")
    if not row["within"]:
        used = Cell(f"{used.text}, exceeded", "reject", used.detail)
    return label, [limit, Cell(format(row["value"], form)), used]
