"""Record the outcome of a batch of ticks, so a resend with its idempotency key is not applied."""

from collections import Counter

import msgspec

from streams.core.messages import Outputs, Reason, Rejection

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
