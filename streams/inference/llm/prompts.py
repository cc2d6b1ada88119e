"""Build the requests to a language model. A change here invalidates every cached reply."""

import zlib
from typing import Any

from forecasters.llm.forecaster import MOST_CHOICES, LlmOptions
from streams.inference.llm.dialect import CONTINUING, EFFORT, TOP_TOKENS, UNTRIMMED

DRAW_TOKENS = 6
INSTRUCTIONS = {
    "sample": "Continue the user's series of whole numbers. Reply with the next number alone.",
    "logprobs": "Continue the user's series of two-digit numbers. Reply with the next one alone.",
}


def runs(options: LlmOptions) -> list[tuple[int, int]]:
    """Return the first draw and the number of draws of each request of a forecast."""
    total = options.samples
    return [(first, min(MOST_CHOICES, total - first)) for first in range(0, total, MOST_CHOICES)]


def for_draws(options: LlmOptions, series: str, first: int, count: int) -> dict[str, Any]:
    """Request `count` draws, starting from draw number `first`.

    llama.cpp gives choice j the seed plus j, so seeds any closer than this would repeat draws.
    """
    return {
        **_text(options, series, ""),
        **UNTRIMMED,
        "temperature": options.temperature,
        "seed": (zlib.crc32(series.encode()) >> 2) + first,
        "n": count,
        "stop": [","],
        "limit": DRAW_TOKENS,
    }


def for_top_tokens(options: LlmOptions, series: str, prefix: str) -> dict[str, Any]:
    """Request the probabilities of the token that follows `prefix` of the answer."""
    asks: dict[str, Any] = {"logprobs": TOP_TOKENS}
    if options.api == "chat":
        asks = {"logprobs": True, "top_logprobs": TOP_TOKENS, **(CONTINUING if prefix else {})}
    return {**_text(options, series, prefix), **UNTRIMMED, **asks, "temperature": 1, "limit": 1}


def _text(options: LlmOptions, series: str, prefix: str) -> dict[str, Any]:
    if options.api == "completions":
        return {"prompt": series + prefix}
    turns = {"system": INSTRUCTIONS[options.method], "user": series, "assistant": prefix}
    messages = [{"role": role, "content": text} for role, text in turns.items() if text]
    effort = {EFFORT: options.reasoning_effort} if options.reasoning_effort else {}
    return {"messages": messages, **effort}
