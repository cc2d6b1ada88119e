"""Build the few kinds of panel and variable that the dashboards use."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = kinds.DataSourceRef(type_val="prometheus", uid="prometheus")
SHARE = "percentunit"
LABELS = (
    *("symbol", "child", "position", "scenario", "subscriber"),
    *("alarm", "status", "measure", "model", "level", "window", "state"),
)
"""In the order of a table's columns. Left to itself, Grafana puts them in that of the alphabet."""

Steps = Sequence[tuple[float | None, str]]
"""Each step is a threshold, and the colour that applies from it upwards."""


class Column(NamedTuple):
    title: str
    query: str
    unit: str = "none"
    decimals: int | None = None
    colours: Steps = ()
    words: Sequence[str] = ()
    """These are shown in place of the values 0, 1, 2 and so on."""


def board(
    uid: str, title: str, variables: Sequence[Any], panels: Sequence[Any]
) -> dashboard.Dashboard:
    """Build a dashboard. A string among the panels is the heading of those that follow it."""
    others = dashboard.DashboardLink("tailgauge").type(models.DashboardLinkType.DASHBOARDS)
    others.build().placement = None  # The builder's default would hide them in a menu.
    made = (
        dashboard.Dashboard(title)
        .uid(f"tailgauge-{uid}")
        .tags(["tailgauge"])
        .timezone("utc")
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .link(others.tags(["tailgauge"]).keep_time(True))
    )
    for each in variables:
        made.with_variable(each)
    for number, panel in enumerate(panels, start=1):
        if isinstance(panel, str):
            made.with_row(dashboard.Row(panel).id(number))
        else:
            made.with_panel(panel.id(number).datasource(SOURCE))
    return made


def variable(
    name: str, metric: str, *, several: bool = False, label: str = ""
) -> dashboard.QueryVariable:
    """Build a dashboard variable.

    Match one that takes `several` with =~, since Grafana escapes its values, and any other with =.
    """
    query = f"label_values({metric}, {label or name})"
    made = _query_variable(name, query).sort(models.VariableSort.ALPHABETICAL_ASC)
    if several:
        everything = models.VariableOption(text="All", value="$__all")
        made.multi(True).include_all(True).all_value(".*").current(everything)
    return made


def ranked_variable(name: str, label: str, query: str) -> dashboard.QueryVariable:
    """Build a variable that opens on the `label` of the query's highest series.

    Grafana opens on the first option, and keeps the query's order if it is told not to sort.
    """
    made = _query_variable(name, f"query_result(sort_desc({query}))")
    return made.regex(f'/{label}="(.*)"/').sort(models.VariableSort.DISABLED)


def figure(column: Column, about: str, span: int = 4) -> stat.Panel:
    """Build a stat panel.

    Its query is instant, so a monitor that has gone shows no data, and not its last good value.
    """
    panel = (
        stat.Panel()
        .title(column.title)
        .description(about)
        .span(span)
        .height(4)
        .unit(column.unit)
        .with_target(prometheus.Dataquery().ref_id("A").expr(column.query).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .color_mode(kinds.BigValueColorMode.VALUE)
        .thresholds(_thresholds([(None, "text"), *column.colours]))
    )
    return panel if column.decimals is None else panel.decimals(column.decimals)


def chart(
    title: str,
    about: str,
    queries: Mapping[str, str],
    unit: str = "none",
    *,
    span: int = 12,
    line_at: float | None = None,
) -> timeseries.Panel:
    """Build a time series panel. `queries` maps each legend to its query."""
    panel = (
        timeseries.Panel()
        .title(title)
        .description(about)
        .span(span)
        .height(9)
        .unit(unit)
        .line_interpolation(kinds.LineInterpolation.STEP_AFTER)
        .show_points(kinds.VisibilityMode.NEVER)
        .legend(common.VizLegendOptions().show_legend(True).placement(kinds.LegendPlacement.BOTTOM))
    )
    for index, (legend, query) in enumerate(queries.items()):
        target = prometheus.Dataquery().ref_id(_letter(index)).expr(query).legend_format(legend)
        panel.with_target(target.range())
    if line_at is not None:
        dashed = common.GraphThresholdsStyleConfig().mode(kinds.GraphThresholdsStyleMode.DASHED)
        panel.thresholds(_thresholds([(None, "text"), (line_at, "red")])).thresholds_style(dashed)
    return panel


def listing(
    title: str,
    about: str,
    columns: Sequence[Column],
    *,
    span: int = 12,
    height: int = 10,
    of: str = "Symbol",
) -> table.Panel:
    """Build a table with a row for each set of labels, sorted by the first column.

    The columns' queries must all have the same labels. `of` is the heading of the label `symbol`.
    """
    names = {f"Value #{_letter(i)}": column.title for i, column in enumerate(columns)}
    names |= {label: label.capitalize() for label in LABELS} | {"symbol": of}
    # Grafana numbers the value fields only when several queries gave data. If just one of several
    # did, nothing says which, so its figure is hidden and not shown under another's title.
    tidy = {
        "excludeByName": {"Time": True, "Value": len(columns) > 1},
        "indexByName": {label: index for index, label in enumerate(LABELS)},
        "renameByName": names | {"Value": columns[0].title},
    }
    panel = (
        table.Panel()
        .title(title)
        .description(about)
        .span(span)
        .height(height)
        .no_value("-")
        .filterable(True)
        .sort_by([common.TableSortByFieldState().display_name(columns[0].title).desc(True)])
        .with_transformation(models.DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(models.DataTransformerConfig(id_val="organize", options=tidy))
    )
    for index, column in enumerate(columns):
        target = prometheus.Dataquery().ref_id(_letter(index)).expr(column.query)
        panel.with_target(target.instant().format(PromQueryFormat.TABLE))
        panel.override_by_name(column.title, _style(column))
    return panel


def _query_variable(name: str, query: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.replace("_", " ").capitalize())
        .datasource(SOURCE)
        .query(query)
        .definition(query)
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )


def _style(column: Column) -> list[models.DynamicConfigValue]:
    style: dict[str, object] = {"unit": column.unit}
    if column.decimals is not None:
        style["decimals"] = column.decimals
    if column.colours:
        style["thresholds"] = _thresholds(column.colours).build()
        style["color"] = {"mode": "thresholds"}
        style["custom.cellOptions"] = {"type": "color-text"}
    if column.words:
        words = {str(i): models.ValueMappingResult(text=w) for i, w in enumerate(column.words)}
        style["mappings"] = [models.ValueMap(words)]
    return [models.DynamicConfigValue(key, value) for key, value in style.items()]


def _thresholds(steps: Steps) -> dashboard.ThresholdsConfig:
    config = dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE)
    return config.steps([models.Threshold(value, colour) for value, colour in steps])


def _letter(index: int) -> str:
    return chr(ord("A") + index)
