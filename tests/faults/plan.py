"""Which faults a run does, and in what order."""

import os
import random
import time

FAULTS, SEED = int(os.environ.get("FAULTS") or 0), int(os.environ.get("SEED") or 0)


def planned(faults, short=None):
    """Each kind comes once before any again. A short run has all, or the first `short`."""
    order, names, began = random.Random(SEED), [], time.monotonic()
    kinds = list(faults)[: None if FAULTS else short]
    while len(names) < (FAULTS or len(kinds)):
        names += order.sample(kinds, len(kinds))
    for number, name in enumerate(names[: FAULTS or None], start=1):
        print(
            f"Seed {SEED}, at {time.monotonic() - began:.0f} s, fault {number}: {name}", flush=True
        )
        yield faults[name]
