"""Show a backtest in a notebook."""

from collections.abc import Sequence

import plotly.graph_objects as go
import polars as pl

from backtest.findings import Findings
from backtest.report.page import template
from backtest.report.tables import verdict_table
from backtest.verdicts import percent

_TABLES = """<div>
{% for levels, rows in tables %}
<table><tr><th>Model</th>{% for level in levels %}<th>{{ level }}</th>{% endfor %}</tr>
{% for model, cells in rows %}
<tr><th>{{ model }}</th>{% for cell in cells %}
<td style="white-space: pre-line"><b>{{ cell.text }}</b><br>{{ cell.detail }}</td>{% endfor %}</tr>
{% endfor %}
</table>
{% endfor %}
{% for line in lines %}<p>{{ line }}</p>{% endfor %}
</div>"""


def as_html(parts: Sequence[Findings], lines: Sequence[str]) -> str:
    tables = [(list(map(percent, x.design.levels)), verdict_table(x)) for x in parts]
    return template(_TABLES).render(tables=tables, lines=lines)


def chart(forecasts: pl.DataFrame, unit: str) -> go.Figure:
    """The forecasts are of one series, model and level."""
    symbol, model, level = forecasts["symbol", "model", "level"].row(0)
    time, breaches, figure = forecasts["time"].to_list(), forecasts.filter("breach"), go.Figure()
    for name, values, color, width in (
        ("return", forecasts["return"], "#a7b0bc", 0.7),
        ("ES", -forecasts["es"], "#9368cc", 1),
        ("VaR", -forecasts["var"], "#3580d4", 1.3),
    ):
        line = {"color": color, "width": width}
        figure.add_scatter(name=name, x=time, y=values.to_list(), mode="lines", line=line)
        figure.data[-1].showlegend = values.count() > 0
    x, y = breaches["time"].to_list(), breaches["return"].to_list()
    figure.add_scatter(name="breach", x=x, y=y, mode="markers", marker={"color": "#c62f2f"})
    # Plotly reads tags and links in its labels.
    title = f"{symbol}, {model} at {percent(level)}".replace("&", "&amp;").replace("<", "&lt;")
    yaxis = {"title": unit, "tickformat": "~%" * unit.endswith("return")}
    xaxis = {"hoverformat": "%Y-%m-%d" * (forecasts["time"].dtype == pl.Date)}
    return figure.update_layout(title=title, xaxis=xaxis, yaxis=yaxis, template="plotly_white")
