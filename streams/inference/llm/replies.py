"""Parse a server's reply, in any of its forms, down to the part that is used and cached."""

import math
from typing import Annotated, NamedTuple

import msgspec

from forecasters.llm.samples import Draw


class Reply(msgspec.Struct):
    draws: list[Draw]
    top_tokens: dict[str, float] | None
    """These are the probabilities of the likeliest first tokens."""
    prompt_tokens: int | None
    refused: list[str]
    """The server used its own values for these parameters, which shape the distribution."""
    ignored: list[str] | None = None
    """The server was seen to ignore these. None in a reply cached by the first release."""
    tokens: int | None = None
    """What it was billed."""


class Completion(NamedTuple):
    """A reply as it came, with what it shows of the server."""

    draws: list[Draw]
    top_tokens: dict[str, float] | None
    prompt_tokens: int | None
    tokens: int | None
    written: int
    """The tokens of all its choices, with their reasoning. Zero if it does not say."""
    has_reasoned: bool
    is_ollamas: bool

    @property
    def is_out_of_tokens(self) -> bool:
        return any(map(is_cut_off, self.draws))

    @property
    def is_silent(self) -> bool:
        """Whether reasoning has left a choice with no answer. Not every server shows reasoning."""
        return self.is_out_of_tokens or (self.has_reasoned and not any(x.text for x in self.draws))


def is_cut_off(draw: Draw) -> bool:
    """Return whether the limit on tokens came before any text."""
    return not (draw.text or draw.finished)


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
    reasoning: object = None
    reasoning_content: object = None


class _Choice(msgspec.Struct):
    text: str | None = None
    message: _Message | None = None
    finish_reason: str | None = None
    logprobs: _Logprobs | None = None


_Count = Annotated[int, msgspec.Meta(ge=0)] | None


class _Details(msgspec.Struct):
    reasoning_tokens: _Count = None


class _Usage(msgspec.Struct):
    prompt_tokens: _Count = None
    completion_tokens: _Count = None
    total_tokens: _Count = None
    completion_tokens_details: _Details | None = None


class _Body(msgspec.Struct):
    choices: Annotated[list[_Choice], msgspec.Meta(min_length=1)]
    usage: _Usage | None = None
    system_fingerprint: object = None


def read_reply(content: bytes) -> Completion:
    """Raise msgspec.DecodeError if it is malformed."""
    body = msgspec.json.decode(content, type=_Body)
    draws = [
        # A number has at most four characters. The rest is of no use, so it is not kept.
        Draw(
            ((choice.message.content if choice.message else choice.text) or "")[:12],
            choice.finish_reason != "length",
        )
        for choice in body.choices
    ]
    usage, messages = body.usage or _Usage(), [x.message for x in body.choices if x.message]
    hidden = (usage.completion_tokens_details or _Details()).reasoning_tokens
    return Completion(
        draws,
        _top_tokens(body.choices[0].logprobs),
        usage.prompt_tokens,
        usage.total_tokens or None,
        usage.completion_tokens or 0,
        has_reasoned=bool(hidden) or any(x.reasoning or x.reasoning_content for x in messages),
        is_ollamas=body.system_fingerprint == "fp_ollama",
    )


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
