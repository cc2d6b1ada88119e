"""Learn from a server's refusals which parameters it accepts."""

import re
from dataclasses import dataclass, replace
from typing import Any

MOST_CHOICES = 128
TOP_TOKENS = 20

# A server trims the tails of its distribution unless it is told not to.
UNTRIMMED = {"top_p": 1, "top_k": 0, "min_p": 0}
SHAPING = ("temperature", *UNTRIMMED)
CONTINUING = {"continue_final_message": True, "add_generation_prompt": False}
_GUESSES = (("limit",), ("seed",), ("stop",), ("top_k", "min_p", *CONTINUING))
_OPTIONAL = (*UNTRIMMED, *CONTINUING, "seed", "stop", "temperature")
_LIMITS = ("max_completion_tokens", "max_tokens")


@dataclass(frozen=True)
class Dialect:
    chat: bool
    choices: int = MOST_CHOICES
    dropped: frozenset[str] = frozenset()

    def speak(self, wanted: dict[str, Any]) -> dict[str, Any]:
        """Build a request body.

        `limit` in `wanted` becomes this server's name for the token limit.
        """
        body = {key: value for key, value in wanted.items() if key not in self.dropped}
        body.pop("limit", None)
        body[_LIMITS[not self.chat or "limit" in self.dropped]] = wanted["limit"]
        if (choices := min(body.pop("n", 1), self.choices)) > 1:
            body["n"] = choices
        return body

    def without_named(self, sent: dict[str, Any], complaint: str) -> "Dialect | None":
        """Return the dialect to try next, if the server's error names a parameter that can go."""
        named = {key for key in sent if re.search(rf"(?<![\w\\]){key}(?!\w)", complaint)}
        if optional := named.intersection(_OPTIONAL):
            return replace(self, dropped=self.dropped | optional)
        if "n" in named:
            return replace(self, choices=sent["n"] // 2)
        if _LIMITS[0] in named:
            return replace(self, dropped=self.dropped | {"limit"})
        return None

    def guesses(self) -> list["Dialect"]:
        """List what to try after a vague refusal: the same, each change alone, then all changes.

        A change that is not needed must not stay, since it can cost the tails or many requests.
        """
        alone = [replace(self, dropped=self.dropped.union(guess)) for guess in _GUESSES]
        every = replace(self, choices=1, dropped=self.dropped.union(*_GUESSES))
        return list(dict.fromkeys([self, *alone, replace(self, choices=1), every]))
