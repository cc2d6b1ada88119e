"""Tables of each portfolio's risk and positions after the last bar."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from backtest.report.cells import Cell
from backtest.report.tables import ReportTable
from backtest.verdicts import percent
from forecasters.portfolio import AUTO

_SUMMED = ["contribution", "contribution_money"]


class Digits(NamedTuple):
    """The decimals that all of a portfolio's figures have."""

    percent: int
    money: int


def risk_table(portfolios: pl.DataFrame, digits: Digits) -> ReportTable:
    """Tabulate one portfolio's VaR and ES by each model, the recommended one first."""
    first, rows = portfolios.row(0, named=True), []
    in_order = portfolios.sort(pl.col("model") != AUTO, maintain_order=True)
    for (model,), group in in_order.partition_by("model", as_dict=True).items():
        for name, column in (("VaR", "var"), ("ES", "es")):
            cells = [_amount(digits, *pair) for pair in group[column, f"{column}_money"].rows()]
            rows.append((f"{name}, {model}", cells))
    worth = "" if first["value"] is None else f", on a value of {first['value']:,.{digits.money}f}"
    title = f"{first['symbol']} after {first['as_of']}{worth}"
    header = [percent(level) for level in portfolios["level"].unique(maintain_order=True)]
    return ReportTable(
        title, "The loss over the next bar, as a simple return and in money.", header, rows
    )


def position_table(positions: pl.DataFrame, level: float, digits: Digits) -> ReportTable:
    """Tabulate one portfolio's positions, after their total, the largest contribution first."""
    at_level, rows = positions.filter(level=level), []
    models = at_level["model"].unique(maintain_order=True).to_list()
    sums = (pl.when(pl.col(x).count() > 0).then(pl.sum(x)) for x in _SUMMED)
    totals = at_level.group_by("model", maintain_order=True).agg(sums)
    for (position,), group in at_level.partition_by("position", as_dict=True).items():
        first = group.row(0, named=True)
        cells = [_amount(digits, *x) for x in group["contribution", "contribution_money"].rows()]
        cells.append(Cell(f"{group['contribution'][-1] / (totals['contribution'][-1] or 1):.1%}"))
        label = f"{position} (stale)" if first["stale"] else position
        weight = _amount(digits, first["weight"], first["exposure"])
        rows.append((group["contribution"][-1], label, [weight, *cells]))
    ranked = [(label, cells) for _, label, cells in sorted(rows, key=lambda row: -row[0])]
    title = f"Contributions to the {percent(level)} ES of {positions['symbol'][0]}"
    total = [Cell(""), *(_amount(digits, *x) for x in totals[_SUMMED].rows()), Cell("100.0%")]
    note = f"They sum to the ES. A hedge's is negative. The share is of the ES of {models[-1]}."
    return ReportTable(title, note, ["weight", *models, "share"], [("total", total), *ranked])


def child_table(children: pl.DataFrame, level: float, digits: Digits) -> ReportTable:
    """Tabulate one parent's children, by the last of its models, which is the best."""
    chosen = children.filter(level=level, model=children["model"][-1])
    amounts = chosen.select("var_money", "var_contribution_money")
    listed = [*zip(chosen["child"], amounts.rows(), strict=True), ("sum", amounts.sum().row(0))]
    rows = [
        (name, [Cell(f"{x:,.{digits.money}f}") for x in (a, b, a - b)]) for name, (a, b) in listed
    ]
    parent, model = chosen["symbol", "model"].row(0)
    title = f"The children of {parent}, in the {percent(level)} VaR of {model}"
    note = "Their parts sum to its VaR. The gain is that from diversification."
    return ReportTable(title, note, ["alone", "part", "gain"], rows)


def portfolio_tables(
    portfolios: pl.DataFrame, positions: pl.DataFrame, children: pl.DataFrame, level: float
) -> Iterator[ReportTable]:
    for (symbol,), group in portfolios.partition_by("symbol", as_dict=True).items():
        is_large = group["es_money"].fill_null(0).ge(1000).any()
        digits = Digits(2 if group["es"].fill_null(0).ge(0.005).any() else 4, 0 if is_large else 2)
        yield risk_table(group, digits)
        if len(own := children.filter(symbol=symbol)):
            yield child_table(own, level, digits)
        yield position_table(positions.filter(symbol=symbol), level, digits)


def _amount(digits: Digits, fraction: float, amount: float | None) -> Cell:
    share = f"{fraction:.{digits.percent}%}"
    return Cell(share, "figure", "" if amount is None else f"{amount:,.{digits.money}f}")
