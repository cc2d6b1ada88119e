"""What became of a batch of ticks, kept so that one sent again under its key is not applied."""

import re
from collections import Counter

import msgspec
from aiohttp import web

from streams.core.messages import Outputs, Reason, Rejection
from streams.web.replies import reply

KEPT_REJECTIONS = 20


class Receipt(msgspec.Struct, omit_defaults=True):
    accepted: int
    rejected: list[Rejection]
    reasons: dict[Reason, int]
    is_of_another_body: bool = False

    @classmethod
    def of(cls, outputs: Outputs, most: int | None = None) -> "Receipt":
        reasons = Counter(rejection.reason for rejection in outputs.rejections)
        return cls(sum(outputs.accepted.values()), outputs.rejections[:most], dict(reasons))

    def reply(self, bar: str, *, resent: bool = False) -> web.Response:
        counts = {"accepted": self.accepted, "rejected": self.rejected, "reasons": self.reasons}
        status = 422 if self.rejected and not self.accepted else 200
        return reply({**counts, "bar": bar, "resent": resent}, status)


def key_of(request: web.Request) -> str | None:
    key = request.headers.get("Idempotency-Key")
    if key is not None and not re.fullmatch(r"[ -~]{1,200}", key):
        raise web.HTTPBadRequest(text="Idempotency-Key must be 1 to 200 characters of ASCII.")
    return key
