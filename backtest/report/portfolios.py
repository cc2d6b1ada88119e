"""Tables of each portfolio's risk and positions after the last bar."""

from collections.abc import Iterator

import polars as pl

from backtest.report.cells import Cell
from backtest.report.tables import ReportTable
from backtest.verdicts import percent


def risk_table(portfolios: pl.DataFrame) -> ReportTable:
    """Tabulate one portfolio's VaR and ES by each model, with a column for each level."""
    first, rows = portfolios.row(0, named=True), []
    for (model,), group in portfolios.partition_by("model", as_dict=True).items():
        for name, column in (("VaR", "var"), ("ES", "es")):
            cells = [_amount(*pair) for pair in group[column, f"{column}_money"].rows()]
            rows.append((f"{name}, {model}", cells))
    worth = "" if first["value"] is None else f", on a value of {money(first['value'])}"
    title = f"{first['symbol']} after {first['as_of']}{worth}"
    header = [percent(level) for level in portfolios["level"].unique(maintain_order=True)]
    return ReportTable(
        title, "The loss over the next bar, as a simple return and in money.", header, rows
    )


def position_table(positions: pl.DataFrame, level: float) -> ReportTable:
    """Tabulate one portfolio's positions, with the largest contribution to ES first."""
    at_level, rows = positions.filter(level=level), []
    models = at_level["model"].unique(maintain_order=True).to_list()
    for (position,), group in at_level.partition_by("position", as_dict=True).items():
        first = group.row(0, named=True)
        cells = [_amount(*pair) for pair in group["contribution", "contribution_money"].rows()]
        label = f"{position} (stale)" if first["stale"] else position
        weight = _amount(first["weight"], first["exposure"])
        rows.append((group["contribution"][-1], label, [weight, *cells]))
    ranked = [(label, cells) for _, label, cells in sorted(rows, key=lambda row: -row[0])]
    title = f"Contributions to the {percent(level)} ES of {positions['symbol'][0]}"
    return ReportTable(
        title, "They sum to the ES. A hedge's is negative.", ["weight", *models], ranked
    )


def child_table(children: pl.DataFrame, level: float) -> ReportTable:
    """Tabulate one parent's children, by the last of its models, which is the best."""
    chosen = children.filter(level=level, model=children["model"][-1])
    amounts = chosen.select("var_money", "var_contribution_money")
    listed = [*zip(chosen["child"], amounts.rows(), strict=True), ("sum", amounts.sum().row(0))]
    rows = [(name, [Cell(money(x), "figure") for x in (a, b, a - b)]) for name, (a, b) in listed]
    parent, model = chosen["symbol", "model"].row(0)
    title = f"The children of {parent}, in the {percent(level)} VaR of {model}"
    note = "Their parts sum to its VaR. The gain is that from diversification."
    return ReportTable(title, note, ["alone", "part", "gain"], rows)


def portfolio_tables(
    portfolios: pl.DataFrame, positions: pl.DataFrame, children: pl.DataFrame, level: float
) -> Iterator[ReportTable]:
    for (symbol,), group in portfolios.partition_by("symbol", as_dict=True).items():
        yield risk_table(group)
        if len(own := children.filter(symbol=symbol)):
            yield child_table(own, level)
        yield position_table(positions.filter(symbol=symbol), level)


def money(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 1000 else f"{amount:,.2f}"


def _amount(fraction: float, amount: float | None) -> Cell:
    share = f"{fraction:.2%}" if abs(fraction) >= 0.001 else f"{fraction:.4%}"
    return Cell(share, "figure", "" if amount is None else money(amount))
