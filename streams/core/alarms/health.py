"""A model that is failing on a symbol: errors, missed bars, failed fits, or no answer."""

from collections.abc import Iterator

import msgspec

from forecasters.protocol import Flags, Ints
from streams.core.alarms.alarm import Alarm
from streams.core.messages import Alert

LOOK_BACK = 10
MOST_MISSES = 2
"""Of the last `LOOK_BACK` bars. One more, and it fires."""
MOST_FAILED_FITS = 2
"""In a row."""
SOUND_BARS = 5
"""It resolves once this many in a row had a forecast, and the last fit was good."""


class HealthState(msgspec.Struct):
    misses: int = 0
    """A bit for each of the last bars, the latest lowest."""
    failed_fits: int = 0
    firing: bool = False


_CALM = HealthState()


class HealthAlarm:
    def __init__(self, symbol: str, model: str) -> None:
        self._alarm = Alarm("model_failing", "warning", symbol, model)
        self._who, self.state = f"{symbol}: {model}", HealthState()

    @property
    def is_calm(self) -> bool:
        return self.state == _CALM

    def check(
        self, time: Ints, missed: Flags, fits: Ints, errors: list[str | None], unscored: int
    ) -> Iterator[Alert]:
        """Each has an entry for each bar, though `errors` is empty if there are none."""
        state = self.state
        if state == _CALM and not any(errors) and not missed.any() and fits.min() >= 0:
            return
        for bar, (miss, fit) in enumerate(zip(missed.tolist(), fits.tolist(), strict=True)):
            state.misses = (2 * state.misses + miss) % 2**LOOK_BACK
            state.failed_fits = 0 if fit > 0 else state.failed_fits - fit
            if bar < unscored:
                continue
            error = errors[bar] if errors else None
            if state.firing and self._is_sound() and not error:
                yield self._resolved(time.item(bar), "")
            elif not state.firing and (fault := self._fault(error)):
                state.firing = True
                yield self._alarm.alert("firing", time.item(bar), f"{self._who} {fault}")

    def unreachable(self, time: int, cause: str) -> list[Alert]:
        """The host cannot get a batched model's forecast. The alarm need not wait for a close."""
        if self.state.firing:
            return []
        self.state.firing = True
        message = f"{self._who} is not answering, so the open bar has no forecast from it. {cause}"
        return [self._alarm.alert("firing", time, message, occasion="answer")]

    def answered(self, time: int) -> list[Alert]:
        return [self._resolved(time, "answer")] if self.state.firing and self._is_sound() else []

    def _fault(self, error: str | None) -> str | None:
        if error:
            return f"has no forecast, after this error: {error}."
        if (misses := self.state.misses.bit_count()) > MOST_MISSES:
            cause = " It cannot be fitted." if self.state.failed_fits else ""
            return f"had no forecast, at one level or more, for {misses} of its last bars.{cause}"
        if self.state.failed_fits > MOST_FAILED_FITS:
            return (
                f"has failed its last {self.state.failed_fits} fits, so its forecasts rest on old "
                "parameters. A fit fails if it does not converge, or if the price seldom moves."
            )
        return None

    def _is_sound(self) -> bool:
        return self.state.misses % 2**SOUND_BARS == 0 and self.state.failed_fits == 0

    def _resolved(self, time: int, occasion: str) -> Alert:
        self.state.firing, self.state.misses = False, 0
        message = f"{self._who} is forecasting normally again."
        return self._alarm.alert("resolved", time, message, occasion=occasion)
