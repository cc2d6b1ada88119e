"""Format the tests' results as table cells, for the report and the terminal."""

from typing import Literal, NamedTuple

from backtest.basel import show_day
from backtest.battery import ResultRow, reasons_of
from backtest.verdicts import SIGNIFICANCE, is_long_enough, show_p

Outcome = Literal["pass", "reject", "untested", "figure", "green", "amber", "red"]


class DisplayedTest(NamedTuple):
    label: str
    test: str
    """The test's name in `untested`."""
    p: str
    """The summary's column for its p-value."""
    statistic: str | None
    """The column for its statistic, if that is shown."""
    question: str


class Cell(NamedTuple):
    text: str
    outcome: Outcome = "figure"
    detail: str = ""


_DISPLAYED = (
    ("Kupiec", "kupiec", "kupiec_p", None, "Is the number of breaches right?"),
    ("Binomial", "binomial", "binomial_p", "binomial_z", "The same, by a normal z-score."),
    ("Independence", "independence", "independence_p", None, "Does one breach bring another?"),
    ("Christoffersen", "christoffersen", "christoffersen_p", None, "Number and independence."),
    ("DQ", "dq", "dq_p", "dq", "Can breaches be predicted from VaR and past breaches?"),
    ("TUFF", "tuff", "tuff_p", "tuff", "Did the first breach come too soon or too late?"),
    ("TBFI", "tbf", "tbfi_simulated_p", "tbfi", "Are the gaps between breaches as expected?"),
    ("TBF", "tbf", "tbf_simulated_p", "tbf", "Gaps and number."),
    ("Duration", "duration", "duration_simulated_p", "duration", "Do the gaps have memory?"),
    ("Z2", "z2", "z2_p", "z2", "Are breaches more frequent or larger than ES says?"),
    ("Z3", "z3", "z3_p", "z3", "Is the forecast distribution's tail too thin?"),
    ("McNeil-Frey", "mcneil_frey", "mcneil_frey_bootstrap_p", None, "Do breaches exceed ES?"),
    ("Calibration", "calibration", "calibration_p", None, "Are VaR and ES jointly right?"),
)
DISPLAYED_TESTS = tuple(map(DisplayedTest._make, _DISPLAYED))


def zone_cell(row: ResultRow, *, with_multiplier: bool = True) -> Cell:
    """The row has the regulator's tests."""
    details = [f"{row['exceptions']} exception{'s' * (row['exceptions'] != 1)}"]
    if row["multiplier"] is None:
        details[0] += f" in {row['days']} days"
    details[0] += f", to {show_day(row['last'])}"
    if row["exceptions_actual"] is not None:
        details += [
            f"{row['exceptions_actual']} actual, {row['exceptions_hypothetical']} hypothetical"
        ]
    details += [f"{row['missing']} with a figure missing"] * bool(row["missing"])
    if row["zone"] is None:
        return Cell("not tested", "untested", "\n".join(details))
    multiplier = f", {row['multiplier']:.2f}" if with_multiplier and row["multiplier"] else ""
    return Cell(row["zone"] + multiplier, row["zone"], "\n".join(details))


def cells(row: ResultRow) -> dict[str, Cell]:
    """Format one row of the summary as cells, keyed by label.

    On too few bars a test can reject, but not pass. The same holds for Christoffersen's test when
    there is no breach.
    """
    reasons = reasons_of(row["untested"])
    enough = is_long_enough(row["observations"], row["level"])
    too_few = "too few bars for a pass to mean anything"

    def absent(test: str) -> Cell:
        return Cell("not tested", "untested", reasons.get(test) or reasons.get("all", ""))

    def figure(column: str, form: str, test: str = "") -> Cell:
        return absent(test) if row[column] is None else Cell(format(row[column], form))

    expected, zone = row["observations"] * (1.0 - row["level"]), row["traffic_light"]
    shown = {
        "Bars": Cell(f"{row['observations']:,}"),
        "Breaches": Cell(f"{row['breaches']:,}", detail=f"{expected:,.1f} expected"),
        "A/E": figure("ae", ".2f"),
        "Traffic light": absent("") if zone is None else Cell(zone, zone, "over all bars"),
    }
    if row["observations"]:
        alarms = row["drift_alarms"]
        shown["Drift alarms"] = Cell(f"{alarms:,}", "reject") if alarms else Cell("0")
    if row.get("missed"):
        shown["Missed"] = Cell(f"{row['missed']:,}", detail="bars, at any level")
    if zone == "green" and not enough:
        shown["Traffic light"] = Cell("not tested", "untested", too_few)
    if row.get("days"):
        shown["Last 250 days"] = zone_cell(row, with_multiplier=False)
        shown["Basel multiplier"] = figure("multiplier", ".2f", "basel_multiplier")
    elif row["level"] == 0.99:
        shown["Basel multiplier"] = figure("basel_multiplier", ".2f", "basel_multiplier")
        if row["basel_multiplier"] is not None:
            shown["Basel multiplier"] = shown["Basel multiplier"]._replace(detail="last 250 bars")
    for test in DISPLAYED_TESTS:
        if (p := row[test.p]) is None:
            shown[test.label] = absent(test.test)
        elif p >= SIGNIFICANCE and not enough:
            shown[test.label] = Cell("not tested", "untested", too_few)
        elif p >= SIGNIFICANCE and test.test == "christoffersen" and row["independence_p"] is None:
            shown[test.label] = absent("independence")
        else:
            outcome: Outcome = "reject" if p < SIGNIFICANCE else "pass"
            statistic = f"statistic {row[test.statistic]:.4g}" if test.statistic else ""
            shown[test.label] = Cell(f"{outcome}, p {show_p(p)}", outcome, statistic)
    if row.get("z2_pele") is not None:
        shown["Z2 of Pele et al."] = figure("z2_pele", ".3f")
    gaps = [row[f"gap_{part}"] for part in ("min", "q1", "median", "q3", "max")]
    quartiles = " / ".join(f"{gap:g}" for gap in gaps if gap is not None)
    shown["Gap quartiles"] = Cell(quartiles) if quartiles else absent("tbf")
    shown["Quantile score"] = figure("quantile_score", ".4g")
    shown["FZ0"] = figure("fz0", ".4f", "fz0")
    return shown
