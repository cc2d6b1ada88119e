"""The alarms that only a portfolio has: breaches in money, limits in money, and adjusted splits."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from backtest.verdicts import percent
from forecasters.portfolio import FILTERED
from forecasters.protocol import Ints
from streams.core.alarms.alarm import Alarm, id_of, share, status_of
from streams.core.alarms.breaches import breach_alarm
from streams.core.alarms.evaluator import AlarmEvaluator, BlockAlerts
from streams.core.alarms.limits import RESOLVE_AT
from streams.core.config import Config
from streams.core.messages import Alert, Status
from streams.core.portfolio.records import Loss
from streams.core.portfolio.scenarios import Closed
from streams.core.positions.currencies import show_money
from streams.core.positions.positions import Positions
from streams.core.step import Step
from streams.core.times import AFTER_ALL, format_time, show_time
from streams.core.valuation.figures import Figures
from streams.core.valuation.in_bar import loss_of


class LossWords(NamedTuple):
    """It tells of a portfolio's result in one bar."""

    loss: Loss
    value: float
    currency: str

    def amount(self, fraction: float) -> str:
        is_money = not np.isnan(self.value)
        return show_money(fraction * self.value, self.currency) if is_money else share(fraction)

    def breach(self, alarm: Alarm, status: Status, var: float) -> str:
        used = f"{-self.loss.change / var:.0%} of" if var > 0.0 else "beyond"
        verdict = "within" if status == "withdrawn" else used
        forecast = f"its {percent(alarm.level or 0)} VaR ({alarm.model}: {self.amount(var)})"
        return self.told(alarm.symbol, f"{verdict} {forecast}", is_open=status == "provisional")

    def told(self, name: str, verdict: str, *, is_open: bool) -> str:
        change, bar = self.loss.change, show_time(self.loss.bar)
        move = f"{'down' if change < 0 else 'up'} {self.amount(abs(change))}, {verdict}"
        said = (
            f"is {move}, in the open bar of {bar}" if is_open else f"closed the bar of {bar} {move}"
        )
        losers = ", ".join(f"{symbol} {self.amount(-gain)}" for symbol, gain in self.loss.losers)
        return f"{name} {said}." + f" The largest losses: {losers}." * bool(losers)


class BookAlarms:
    """They are kept with the portfolio's others, in row 0 of its own table."""

    def __init__(self, name: str, config: Config, alarms: AlarmEvaluator) -> None:
        self._name, self._config, self._alarms = name, config, alarms
        self.last_breaches: list[Alert] = []
        """Those that the last bar confirmed, at the alert level."""

    def quiet_band(self, figures: Figures, last: int) -> tuple[float, float]:
        """A return in the open bar that is between these two changes no alarm."""
        own, lowest, highest = self._alarms.symbols[0], [-np.inf], [np.inf]
        lowest += (-var for _, var in self._uncrossed(figures, last + 1))
        for alarm in own.limits.on_loss if figures.value >= 0.0 else ():
            most = (alarm.limit or 0.0) / figures.value if figures.value else np.inf
            if id_of(alarm) in own.firing:
                highest.append(-RESOLVE_AT * most)
            else:
                lowest.append(-most)
        return max(lowest), min(highest)

    def of_open_bar(self, figures: Figures, loss: Loss, occasion: str) -> list[Alert]:
        words = LossWords(loss, figures.value, figures.positions.currency)
        columns, alerts = self._config.columns, []
        for j, var in self._uncrossed(figures, loss.bar):
            if loss.change < -var:
                alarm = breach_alarm(self._name, columns.every_label[j], columns.every_level[j])
                message = words.breach(alarm, "provisional", var)
                alerts.append(alarm.alert("provisional", loss.bar, message, -loss.change, var))
        if np.isnan(figures.by_column[0, self._config.alert_column]):
            alerts = list(map(self._standing_in, alerts))
        self._alarms.breaches.open(0, alerts)
        return alerts + self._of_loss(words, occasion)

    def of_standing(self, bar: int, figures: Figures, occasion: str) -> list[Alert]:
        """The limits on the forecasts that stand after this bar."""
        every = range(len(self._config.models))
        alerts = self._alarms.check_limits(0, every, bar, figures.by_column, occasion)
        return alerts + self._of_forecasts(np.array([bar]), [figures], occasion)

    def before_close(
        self, bars: Ints, figures: list[Figures], score_from: int, last: int, standing: Figures
    ) -> list[Alert]:
        """These `bars` are about to close, with these `figures` after each."""
        # One that a rate alone caused may be of a bar that the portfolio never has.
        open_bars = self._alarms.breaches.state["provisional"]["bar"][0]
        is_due = open_bars <= bars[-1]
        open_bars[is_due] = bars[bars.searchsorted(open_bars[is_due])]
        if (first := int(bars.searchsorted(score_from))) == len(bars):
            return []
        if first or self._alarms.state["is_live"][0]:
            return self._of_forecasts(bars[max(first - 1, 0) :], figures[max(first - 1, 0) :])
        return self._of_forecasts(np.append(last, bars), [standing, *figures])

    def at_close(
        self, step: Step, bars: Ints, closed: Closed, held: Positions, score_from: int
    ) -> BlockAlerts:
        """Put the breaches of these bars into money, and add the alerts of losses and splits."""
        bars, raised = bars[len(bars) - len(closed.returns) :], step.raised

        def words_at(bar: int) -> LossWords:
            row = bars.searchsorted(bar)
            loss = loss_of(held, bar, closed.gains[:, row])
            return LossWords(loss, closed.held.value.item(row), held.currency)

        scored, breaches = bars[bars >= score_from], raised.breaches
        others = [*raised.others, *_split_alerts(self._name, scored, closed, held)]
        for bar in scored.tolist() if self._alarms.symbols[0].limits.on_loss else ():
            others += self._of_loss(words_at(bar))
        self.last_breaches = []
        if not (breaches and step.scored and len(breaches.events)):
            return BlockAlerts(breaches, others)
        by_bar = {bar: words_at(bar) for bar in set(breaches.events["bar"].tolist())}
        breaches = breaches._replace(
            words=lambda alarm, status, bar, var: by_bar[bar].breach(alarm, status, var)
        )
        is_unready = np.isnan(step.scored.forecasts.held[0, :, self._config.alert_column])
        if unready := set(map(format_time, by_bar.keys() & bars[is_unready].tolist())):
            worded = [self._standing_in(x) if x.time in unready else x for x in breaches.alerts()]
            last, raised = worded, BlockAlerts(None, worded + others)
        else:
            of_last = breaches._replace(events=breaches.events[breaches.events["bar"] == bars[-1]])
            last, raised = list(of_last.alerts()), BlockAlerts(breaches, others)
        wanted = "confirmed", format_time(bars.item(-1)), self._config.alert_level
        self.last_breaches = [x for x in last if (x.status, x.time, x.level) == wanted]
        return raised

    def _standing_in(self, breach: Alert) -> Alert:
        """With a short window, the filtered model is primary until `portfolio-auto` is ready."""
        is_primary = (breach.model, breach.level) == (FILTERED, self._config.alert_level)
        is_primary = is_primary and not self._config.portfolios.chosen_model
        return replace(breach, actionable=True) if is_primary else breach

    def _of_loss(self, words: LossWords, occasion: str = "") -> list[Alert]:
        """A loss in the open bar has an `occasion`, and that of a closed bar has none."""
        own, lost, alerts = self._alarms.symbols[0], -words.loss.change * words.value, []
        for alarm in own.limits.on_loss:
            most, is_firing = alarm.limit or 0.0, id_of(alarm) in own.firing
            if lost <= RESOLVE_AT * most if is_firing else lost > most:
                verdict = "back within" if is_firing else f"{lost / most:.0%} of"
                limit = f"{verdict} its loss limit of {show_money(most, words.currency)}"
                message = words.told(self._name, limit, is_open=bool(occasion))
                status = status_of(not is_firing)
                alerts.append(alarm.alert(status, words.loss.bar, message, lost, most, occasion))
        return self._alarms.update_firing(0, alerts) if alerts else []

    def _of_forecasts(
        self, bars: Ints, figures: Sequence[Figures], occasion: str = ""
    ) -> list[Alert]:
        """The limits in money on VaR, ES and stress, after each of these bars."""
        if not (self._config.limits and figures):
            return []
        own, currency = self._alarms.symbols[0], figures[-1].positions.currency
        money = np.stack([x.by_column * x.value for x in figures], axis=1)
        alerts = [
            alert
            for label in self._config.columns.labels
            for alert in own.limits.check(label, bars, money, own.firing, occasion, currency)
        ]
        alerts += own.limits.check_stress(bars, figures, own.firing, occasion)
        return self._alarms.update_firing(0, alerts) if alerts else []

    def _uncrossed(self, figures: Figures, bar: int) -> Iterator[tuple[int, float]]:
        """The column and VaR of each forecast that may yet have a provisional breach."""
        breaches, var = self._alarms.breaches, figures.by_column[0]
        is_free = breaches.state["provisional"]["bar"][0] == AFTER_ALL
        is_free &= breaches.watched & (breaches.state["muted"][0] < bar)
        return ((j, var.item(j)) for j in np.flatnonzero(is_free).tolist() if not np.isnan(var[j]))


def _split_alerts(name: str, bars: Ints, closed: Closed, positions: Positions) -> Iterator[Alert]:
    """Of the quantities that a split has changed, at the close of each of the last `bars`."""
    symbols, first = list(positions.sizes), len(closed.returns) - len(bars)
    after = closed.forecasts.figures[len(closed.forecasts.figures) - len(bars) :]
    for row, (bar, figures) in enumerate(zip(bars.tolist(), after, strict=True), start=first):
        if figures.positions is not positions:
            continue
        for i in np.flatnonzero(
            figures.split_factors != closed.held.split_factors[:, row]
        ).tolist():
            old, new = closed.held.quantities.item(i, row), figures.quantities.item(i)
            message = (
                f"{name}: {symbols[i]} has split, so from the bar of {show_time(bar)} its quantity "
                f"of {old:,.10g} is {new:,.10g}."
            )
            alarm = Alarm("split", "info", name)
            yield alarm.alert("confirmed", bar, message, new, None, symbols[i])
