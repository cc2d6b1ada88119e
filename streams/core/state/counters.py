"""How far the input has been applied, and what became of it."""

from collections import Counter

import msgspec

from streams.core.messages import Reason, Rejection


class Counters(msgspec.Struct, frozen=True, gc=False):
    offset: int = -1
    accepted: int = 0
    repeated: int = 0
    out_of_order: int = 0
    """These two are among the accepted."""
    rejected: dict[Reason, int] = {}

    def count(self, offset: int, rejections: list[Rejection]) -> "Counters":
        rejected = self.rejected
        if rejections:
            rejected = dict(Counter(rejected) + Counter(each.reason for each in rejections))
        return Counters(offset, self.accepted, self.repeated, self.out_of_order, rejected)

    def using(self, accepted: int, repeated: int, out_of_order: int) -> "Counters":
        irregular = self.repeated + repeated, self.out_of_order + out_of_order
        return Counters(self.offset, self.accepted + accepted, *irregular, self.rejected)
