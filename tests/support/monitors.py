"""Everything that a partition shows, so that two which should agree can be compared."""

import msgspec
import numpy as np

from streams.core.scoring.reading import readings
from streams.core.times import AFTER_ALL, BEFORE_ALL


def history(partition, name, *fields):
    """As bytes by bar, in which NaN equals NaN. The forecasts of a warm-up are not kept."""
    fields = fields or ("price", "change", "is_scored")
    return {
        int(entry["bar"]): [
            *(np.nan_to_num(entry[field], nan=-1).tolist() for field in fields),
            np.nan_to_num(entry["held"], nan=-1).tolist() if entry["is_scored"] else None,
        ]
        for _, entries in partition.history(name, BEFORE_ALL, AFTER_ALL)
        for entry in entries
    }


def shown(partition):
    found = {}
    for name in partition.names():
        view = partition.view(name)
        found[name] = {
            "readings": msgspec.to_builtins(list(readings(view))),
            "chart": [np.nan_to_num(x, nan=-1).tolist() for x in view.history],
            "models": [(x.drift, x.missed, x.refit_failures, x.errors) for x in view.models],
            "firing": {x.alarm_id: x.kind == "breach" or (x.time, x.message) for x in view.firing},
            "last": view.last_bar,
            "positions": view.book and view.book.figures.holdings(),
            "history": history(partition, name),
        }
    return found


def assert_same(ours, theirs):
    """It names what differs, where pytest would print both whole."""
    ours, theirs = shown(ours), shown(theirs)
    assert sorted(ours) == sorted(theirs)
    differing = [(x, key) for x in ours for key in ours[x] if ours[x][key] != theirs[x][key]]
    assert not differing, differing
