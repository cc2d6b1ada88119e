"""Patterns that choose symbols and models: `*` is any text, `?` a character, `!` first excludes."""

import fnmatch
import re
from functools import lru_cache


def matches(patterns: tuple[str, ...], name: str) -> bool:
    """With no patterns, or only exclusions, all else matches. Letter case counts."""
    wanted, unwanted = _compiled(patterns)
    return (not wanted or bool(wanted.match(name))) and not (unwanted and unwanted.match(name))


@lru_cache(maxsize=1024)
def _compiled(patterns: tuple[str, ...]) -> tuple[re.Pattern[str] | None, re.Pattern[str] | None]:
    def any_of(globs: list[str]) -> re.Pattern[str] | None:
        # Brackets occur in symbols, so they stand for themselves.
        parts = [fnmatch.translate(glob.replace("[", "[[]")) for glob in globs]
        return re.compile("|".join(parts)) if parts else None

    wanted = [pattern for pattern in patterns if not pattern.startswith("!")]
    return any_of(wanted), any_of([p[1:] for p in patterns if p.startswith("!")])
