"""The parameters that a server accepts, learned from its refusals."""

import re
from dataclasses import dataclass, replace
from typing import Any

MOST_CHOICES = 128
TOP_TOKENS = 20

# A server trims the tails of its distribution unless it is told not to.
UNTRIMMED = {"top_p": 1, "top_k": 0, "min_p": 0}
CONTINUING = {"continue_final_message": True, "add_generation_prompt": False}
# For a refusal that names nothing, in the order of what is least missed.
_GUESSES = (("top_k", "min_p", *CONTINUING), ("n",), ("seed", "stop", "top_p"), ("limit",))
_OPTIONAL = (*UNTRIMMED, *CONTINUING, "seed", "stop", "temperature")
_LIMITS = ("max_completion_tokens", "max_tokens")


@dataclass(frozen=True)
class Dialect:
    chat: bool
    choices: int = MOST_CHOICES
    dropped: frozenset[str] = frozenset()

    def speak(self, wanted: dict[str, Any]) -> dict[str, Any]:
        """`wanted` has `limit` for the most tokens of a reply, under whichever name."""
        body = {key: value for key, value in wanted.items() if key not in self.dropped}
        body.pop("limit", None)
        body[_LIMITS[not self.chat or "limit" in self.dropped]] = wanted["limit"]
        if (choices := min(body.pop("n", 1), self.choices)) > 1:
            body["n"] = choices
        return body

    def after_refusal(self, sent: dict[str, Any], complaint: str) -> "Dialect | None":
        """What to try next, or None if nothing is left to give up."""
        named = {key for key in sent if re.search(rf"(?<![\w\\]){key}(?!\w)", complaint)}
        if optional := named.intersection(_OPTIONAL):
            return replace(self, dropped=self.dropped | optional)
        if "n" in named:
            return replace(self, choices=sent["n"] // 2)
        if _LIMITS[0] in named:
            return replace(self, dropped=self.dropped | {"limit"})
        if named & {"logprobs", "top_logprobs"}:
            return None
        for guess in _GUESSES:
            if guess == ("n",) and "n" in sent:
                return replace(self, choices=1)
            if sent.keys() & {_LIMITS[0] if key == "limit" else key for key in guess}:
                return replace(self, dropped=self.dropped.union(guess))
        return None
