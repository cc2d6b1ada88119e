"""Draw the morning report: as a page with no scripts, and as a chart for a notebook."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files
from typing import Any

import polars as pl

from backtest.report.origin import Origin
from backtest.report.page import report_style, template
from streams.hosts.morning.display import Section, Shown, limits, overview

MOST_DRAWN = 15
LOSS, GAIN = "#c62f2f", "#1f5fa8"


def render(
    sections: Sequence[Section],
    used: pl.DataFrame,
    verdicts: list[tuple[str, str]],
    origin: Origin,
    as_of: str,
) -> str:
    """`verdicts` are sentences, each with its outcome."""
    return template((files(__package__) / "risk.html").read_text("utf-8")).render(
        as_of=as_of,
        origin=origin,
        verdicts=verdicts,
        summary=[x for x in (overview(sections), limits(used)) if x.rows],
        sections=sections,
        extent=_extent,
        style=report_style(),
    )


def _extent(shown: Shown, row: int) -> tuple[float, float]:
    """Where a row's bar starts and how long it is, in percent of the column."""
    lowest, highest, amount = min(0.0, *shown.bars), max(0.0, *shown.bars), shown.bars[row]
    scale = 100.0 / (highest - lowest or 1.0)
    return (min(amount, 0.0) - lowest) * scale, abs(amount) * scale


def chart(section: Section) -> Any:
    from plotly.subplots import make_subplots

    both = section.contributions("position", MOST_DRAWN), section.stress(MOST_DRAWN)
    drawn = [x for x in zip(both, ("Part of ES", "Loss under stress"), strict=True) if x[0].bars]
    titles = [title for _, title in drawn]
    figure = make_subplots(cols=max(len(drawn), 1), subplot_titles=titles, horizontal_spacing=0.22)
    for column, (shown, title) in enumerate(drawn, start=1):
        # Plotly reads tags and links in its labels.
        labels = [escape(label, quote=False) for label, _ in shown.rows[: len(shown.bars)]]
        colours = [LOSS if amount > 0.0 else GAIN for amount in shown.bars]
        bars = {"x": shown.bars, "y": labels, "marker_color": colours, "name": title}
        figure.add_bar(**bars, orientation="h", row=1, col=column)
    figure.update_yaxes(autorange="reversed", type="category")
    figure.update_xaxes(tickformat="~s" if section.is_money else ".1%", title=section.currency)
    title = escape(f"{section.name}: {section.intro()}", quote=False)
    return figure.update_layout(
        title={"text": title, "font_size": 14}, showlegend=False, template="plotly_white"
    )
