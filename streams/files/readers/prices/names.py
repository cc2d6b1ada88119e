"""Name a series after its file, when its table does not name it."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath

_PERIOD = (
    r"(?:^|[-_. ])(?:(?:19|20)\d\d(?:[-_.]?[01]\d(?:[-_.]?[0-3]\d)?|[-_]?Q[1-4])?)(?=$|[-_. ])"
)
_GENERIC = (
    r"(?i)(part|data|prices?|ticks?|trades|quotes|history|chunk)?([-_. ]?\d[-_.\da-f]*)?(\.\w+)*"
)


def name_series(files: Sequence[tuple[PurePath, str]]) -> list[str]:
    """Return a name for each path and stem. Files that split one series by date get one name."""
    if len(files) == 1:
        return [files[0][1]]
    names = [_name_of_file(path, stem, files) for path, stem in files]
    bases = [re.sub(_PERIOD, "", name).strip("-_. ") for name in names]
    counts = Counter(bases)
    return [
        base
        if re.search(r"[^\W\d_]", base) and counts[base] > 1 and not name[:1].isdigit()
        else name
        for name, base in zip(names, bases, strict=True)
    ]


def _name_of_file(path: PurePath, stem: str, files: Sequence[tuple[PurePath, str]]) -> str:
    """Use the file's stem, or its folder if the stem is only a date or a word like `data`."""
    for part in reversed(path.parts[:-1]):
        if match := re.fullmatch(r"(?i)(?:symbol|ticker|instrument)=(.+)", part):
            return match[1]
    # 2002 and 2020 can be tickers, as in Tokyo, but then not every name is a year.
    is_dated = re.fullmatch(_PERIOD, stem) and (
        len(stem) > 4 or all(re.fullmatch(_PERIOD, other) for _, other in files)
    )
    if not is_dated and (stem[:1].isdigit() or not re.fullmatch(_GENERIC, stem)):
        return stem
    folders = (
        part
        for part in reversed(path.parts[:-1])
        if not re.fullmatch(rf"{_PERIOD}|\w+=.*|\.+|\d\d", part)
    )
    return re.sub(r"(?i)\.zip$", "", next(folders, "series"))
