"""Read what a header such as `GARCH VaR 99% (USD)` says: its figure, model, level and unit."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from streams.core.positions.currencies import CURRENCY_CODES

USUAL_LEVELS = (0.9, 0.95, 0.975, 0.99, 0.995, 0.999)


def _word(pattern: str) -> str:
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


# A percent sign after a number belongs to a level.
_UNIT = re.compile(rf"{_word('|'.join(CURRENCY_CODES))}|[$€£]|(?<!\d)(?<!\d )%", re.IGNORECASE)
_SCALE = re.compile(r"(?i)['\u2019]?(?<![\d.,])000'?s?\b|thousands|millions|\b(k|m[mn]?)(?=\))")
_FILLER = re.compile(_word(r"(?<![\d.])1[ _-]?d(ay)?|daily|forecast|in|at"), re.IGNORECASE)
_KINDS = {
    "es": re.compile(
        rf"(?i){_word('c[ _-]?var|expected[ _-]?shortfall|etl|e[.]?s|^e')}|(?-i:CVaR)"
    ),
    # rugarch heads its VaR `alpha(1%)`.
    "var": re.compile(
        rf"(?i){_word('v[ .]?a[ .]?r|value[ _-]?at[ _-]?risk|^q')}|(?-i:VaR)"
        r"|^(alpha|quantile)(?=[\W_]*\d)"
    ),
}
_NUMBER = re.compile(r"(?<![\d.])((?:0|9\d)_\d+|\d+(?:[.,]\d+)?)(?!\d|[a-z]\b) ?(%?)")
_BARE_TAIL = re.compile(r"(?i)(var|es)[ _]?(1|2[._]5|5|10)$")
_ROUNDED = re.compile(r"alpha\(([023])%\)")
"""rugarch rounds its tails to whole percent, so 2.5% becomes 2 or 3, and 0.5% or less 0."""


class Figure(NamedTuple):
    name: str
    kind: str | None
    """It is "var" or "es", if the header says so."""
    model: str
    level: float | None
    is_unclear: bool = False
    """Its header has a number that may be a level, and that is none of those asked for."""

    @classmethod
    def of(cls, name: str, asked: Sequence[float] = ()) -> "Figure":
        """A number beside a model's name may be its decay, unless it is a usual level or in %."""
        rest = re.sub(r"^alpha\.([\d.]+)\.\.$", r"alpha(\1%)", name)  # As R respells it.
        if rounded := _ROUNDED.fullmatch(rest):
            gaps = {x: round(abs(100 * (1 - x) - int(rounded[1])), 9) for x in asked}
            level = min((x for x in asked if gaps[x] <= 0.5), key=gaps.__getitem__, default=None)
            return cls(name, "var", "", level, level is None)
        rest = _UNIT.sub(" ", _SCALE.sub(" ", rest))
        kind = next((kind for kind, words in _KINDS.items() if words.search(rest)), None)
        rest = _FILLER.sub(" ", _KINDS[kind].sub(" ", rest, count=1) if kind else rest)
        for number in sorted(_NUMBER.finditer(rest), key=lambda x: (not x[2], -x.start())):
            model = _tidy(f"{rest[: number.start()]} {rest[number.end() :]}")
            is_alone = bool(kind) and (not model or bool(_BARE_TAIL.search(name)))
            level = _level(number[1], asked if is_alone else (), is_percent=bool(number[2]))
            if level and (is_alone or (kind and number[2]) or level in (*USUAL_LEVELS, *asked)):
                return cls(name, kind, model, level)
        return cls(name, kind, _tidy(rest), None, bool(kind and _BARE_TAIL.search(name)))


def unit_of(name: str) -> str:
    """The currency or the percent sign that a header states."""
    unit = found[0].upper() if (found := _UNIT.search(name)) else ""
    return {"$": "USD", "€": "EUR", "£": "GBP"}.get(unit, unit)


def level_of(probability: float) -> float:
    """It is a confidence or a tail, as a fraction or in percent."""
    fraction = probability / (1000 if probability > 100 else 100 if probability >= 1 else 1)
    return round(max(fraction, 1 - fraction), 9)


def _level(text: str, asked: Sequence[float], *, is_percent: bool) -> float | None:
    """The 10 of `VaR10` may be a horizon, so it is a level only if that level is asked for."""
    value = float(re.sub("[_,]", ".", text))
    for level in asked:
        if any(math.isclose(value, x) for x in (100 * level, 100 * (1 - level))):
            return level
    if re.fullmatch(r"0\d+", text):
        return level_of(float(f"0.{text}"))
    if is_percent or re.match(r"0[._,]|9\d", text):
        return level_of(value / 100 if is_percent else value) if 0 < value < 1000 else None
    return None


def _tidy(text: str) -> str:
    text = re.sub(r"[(\[][\s,]*[)\]]", " ", text)
    text = " ".join(text.replace("_ _", "_").split()).strip(" _-.:,")
    return text[1:-1].strip(" ,") if re.fullmatch(r"\([^()]*\)", text) else text
