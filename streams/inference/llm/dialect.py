"""Learn from a server's refusals and replies how it must be asked."""

import re
from dataclasses import dataclass, replace
from typing import Any

from forecasters.llm.forecaster import EFFORTS, MOST_CHOICES
from streams.inference.llm.replies import Completion

TOP_TOKENS = 20

# A server trims the tails of its distribution unless it is told not to.
UNTRIMMED = {"top_p": 1, "top_k": 0, "min_p": 0}
SHAPING = ("temperature", *UNTRIMMED)
CONTINUING = {"continue_final_message": True, "add_generation_prompt": False}
EFFORT = "reasoning_effort"
LIMITS = ("max_tokens", "max_completion_tokens")
"""The old name goes first. A server that does not want it says so, whereas Ollama passes over the
new one, and may then write for minutes."""
ROOMS = (32, 256, 2048, 16_384)
"""The limits on a choice's tokens that are tried in turn, for a model that needs room to reason."""
OUT_OF_TOKENS = "output limit was reached"
"""OpenAI may refuse with these words, in place of sending an empty reply."""

_NOT_OPENAIS = ("top_k", "min_p", *CONTINUING)
_OPTIONAL = (*UNTRIMMED, *CONTINUING, "seed", "stop", "temperature")
_TOO_FEW_TOKENS = re.compile(rf"below minimum|at least|>=|greater than|{OUT_OF_TOKENS}")


@dataclass(frozen=True)
class Dialect:
    chat: bool
    choices: int = MOST_CHOICES
    dropped: frozenset[str] = frozenset()
    """The parameters that are not sent. `max_tokens` is replaced by its other name."""
    ignored: frozenset[str] = frozenset()
    """Those that the server takes without complaint, and does not follow."""
    effort: str | None = EFFORTS[0]
    """The least reasoning that the server may accept. The user's own choice wins over it."""
    room: int = 0
    """The least limit on a choice's tokens."""

    def speak(self, wanted: dict[str, Any]) -> dict[str, Any]:
        """Build a request body.

        `limit` in `wanted` becomes this server's name for the token limit.
        """
        body = {key: value for key, value in wanted.items() if key not in self.dropped}
        body[LIMITS[LIMITS[0] in self.dropped]] = max(body.pop("limit"), self.room)
        if (choices := min(body.pop("n", 1), self.choices)) > 1:
            body["n"] = choices
        if self.chat and self.effort:
            body.setdefault(EFFORT, self.effort)
        return body

    def after_refusal(self, wanted: dict[str, Any], complaint: str) -> "Dialect | None":
        """Return the dialect to try next, if the server's error names something that can change."""
        sent = self.speak(wanted)
        named = _named(sent, complaint)
        changed = self._without(*named.intersection(_OPTIONAL))
        if EFFORT in named and EFFORT not in wanted:
            changed = replace(changed, effort=_next_effort(sent[EFFORT], complaint))
        if changed != self:
            return changed
        if "n" in named:
            return replace(self, choices=sent["n"] // 2)
        if any(name in complaint for name in LIMITS) and _TOO_FEW_TOKENS.search(complaint):
            return self._roomier()
        return self._renamed() if LIMITS[0] in named else None

    def after_reply(self, sent: dict[str, Any], got: Completion) -> "Dialect":
        """Note what a reply shows that the server has ignored."""
        learnt, ignored = self, set(self.ignored)
        if got.is_ollamas:
            ignored |= {"n", "top_k", "min_p"}
        if "n" in sent and len(got.draws) == 1:
            ignored.add("n")
            learnt = replace(learnt, choices=1)
        if got.written > 2 * len(got.draws) * limit_of(sent) + ROOMS[0]:
            ignored.update(name for name in LIMITS if name in sent)
            learnt = learnt._renamed() or learnt
        return replace(learnt, ignored=frozenset(ignored))

    def after_silence(self, sent: dict[str, Any], got: Completion) -> "Dialect | None":
        """Return the dialect to try next, when the model's reasoning has left no answer."""
        if got.is_out_of_tokens:
            return self._roomier()
        # A local server also stops at a comma in the reasoning.
        return self._without("stop") if "stop" in sent else None

    def guesses(self) -> list["Dialect"]:
        """List what to try after a vague refusal: the same, each change alone, then all changes.

        A change that is not needed must not stay, since it can cost the tails or many requests.
        """
        plain = replace(self, effort=None) if self.chat else self
        alone = [self._renamed() or self, self._without("seed"), self._without("stop")]
        alone += [self._without(*_NOT_OPENAIS), plain, plain._without(*_NOT_OPENAIS)]
        every = replace(plain._without("seed", "stop", *_NOT_OPENAIS), choices=1)
        listed = [self, *alone, replace(self, choices=1), every, every._renamed() or every]
        return list(dict.fromkeys(listed))

    def _without(self, *keys: str) -> "Dialect":
        return replace(self, dropped=self.dropped.union(keys))

    def _renamed(self) -> "Dialect | None":
        """Only the chat endpoint has a second name for the limit."""
        return self._without(LIMITS[0]) if self.chat and LIMITS[0] not in self.dropped else None

    def _roomier(self) -> "Dialect | None":
        return next((replace(self, room=room) for room in ROOMS if room > self.room), None)


def limit_of(body: dict[str, Any]) -> int:
    """Return the limit on a choice's tokens, under any of its names."""
    return int(next(body[key] for key in ("limit", *LIMITS) if key in body))


def _named(sent: dict[str, Any], complaint: str) -> set[str]:
    """Return the parameters that a complaint is about. It may mention others, as advice."""
    if (field := complaint.partition(": ")[0]) in sent:
        return {field}
    complaint = complaint.partition("Did you mean")[0]
    named = {key for key in sent if re.search(rf"(?<![\w\\]){key}(?!\w)", complaint)}
    if EFFORT in sent and not named and re.search(r"(?i)reasoning|thinking", complaint):
        return {EFFORT}
    return named


def _next_effort(refused: str, complaint: str) -> str | None:
    """Return the least effort that a complaint offers, or None if it is the parameter's."""
    mentioned = [x for x in EFFORTS if re.search(rf"\b{x}\b", complaint)]
    higher = EFFORTS[EFFORTS.index(refused) + 1 :]
    offered = [x for x in higher if x in mentioned]
    return next(iter(offered or (higher if refused in mentioned else ())), None)
