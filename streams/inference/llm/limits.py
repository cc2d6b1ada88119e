"""Carry the bound on the cache to the engines, beside their other settings."""

from streams.inference.engine import Limits

CACHE_MEGABYTES = 1000


class LlmLimits(Limits):
    cache_megabytes = CACHE_MEGABYTES


def cache_bytes(limits: Limits) -> int:
    return 10**6 * (limits.cache_megabytes if isinstance(limits, LlmLimits) else CACHE_MEGABYTES)
