"""Property tests draw the same examples on every run. EXAMPLES in the environment asks for more."""

import os

from hypothesis import HealthCheck, settings


def seeded(examples):
    return settings(
        max_examples=int(os.environ.get("EXAMPLES") or examples),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )
