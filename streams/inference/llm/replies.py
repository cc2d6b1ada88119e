"""Parse a server's reply, in any of its forms, down to the part that is used and cached."""

import math
from typing import Annotated

import msgspec

from forecasters.llm.samples import Draw


class Reply(msgspec.Struct):
    draws: list[Draw]
    top_tokens: dict[str, float] | None
    """These are the probabilities of the likeliest first tokens."""
    prompt_tokens: int | None
    refused: list[str]
    """The server used its own values for these parameters, which shape the distribution."""


class _Candidate(msgspec.Struct):
    token: str
    logprob: float | None


class _Position(msgspec.Struct):
    top_logprobs: list[_Candidate] = []


class _Logprobs(msgspec.Struct):
    """Accepts both forms, since llama.cpp uses the chat form for a completion too."""

    content: list[_Position] | None = None
    top_logprobs: list[dict[str, float | None] | None] | None = None


class _Message(msgspec.Struct):
    content: str | None = None


class _Choice(msgspec.Struct):
    text: str | None = None
    message: _Message | None = None
    finish_reason: str | None = None
    logprobs: _Logprobs | None = None


class _Usage(msgspec.Struct):
    prompt_tokens: Annotated[int, msgspec.Meta(ge=0)] | None = None
    total_tokens: Annotated[int, msgspec.Meta(ge=0)] | None = None


class _Body(msgspec.Struct):
    choices: Annotated[list[_Choice], msgspec.Meta(min_length=1)]
    usage: _Usage | None = None


def read_reply(content: bytes, refused: list[str]) -> tuple[Reply, int | None]:
    """Return the reply and its cost in tokens, if stated.

    Raise msgspec.DecodeError if malformed.
    """
    body = msgspec.json.decode(content, type=_Body)
    draws = [
        # A number has at most four characters. The rest is of no use, so it is not kept.
        Draw(
            ((choice.message.content if choice.message else choice.text) or "")[:12],
            choice.finish_reason != "length",
        )
        for choice in body.choices
    ]
    usage, top = body.usage or _Usage(), _top_tokens(body.choices[0].logprobs)
    return Reply(draws, top, usage.prompt_tokens, refused), usage.total_tokens or None


def _top_tokens(logprobs: _Logprobs | None) -> dict[str, float] | None:
    if logprobs is None:
        return None
    listed = [
        (one.token, one.logprob) for p in (logprobs.content or [])[:1] for one in p.top_logprobs
    ]
    listed += [pair for p in (logprobs.top_logprobs or [])[:1] for pair in (p or {}).items()]
    tokens: dict[str, float] = {}
    for token, logprob in listed:
        chance = 0.0 if logprob is None else math.exp(min(logprob, 0.0))
        tokens[token] = tokens.get(token, 0.0) + chance
    return tokens
