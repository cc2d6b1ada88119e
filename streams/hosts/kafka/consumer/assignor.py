"""Share the partitions among a group's workers, and tell each worker where the others are.

Kafka leaves this to the group's leader, and carries each member's request and the answers as bytes.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgspec
from aiokafka.coordinator.assignors.abstract import AbstractPartitionAssignor
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)

from streams.hosts.group import Worker


class Claim(msgspec.Struct, frozen=True):
    """A joining worker sends this: its address, and its partitions in its last generation."""

    address: str
    partitions: tuple[int, ...] = ()
    generation: int = -1


class MemberList(NamedTuple):
    """The leader sends this to each worker with its assignment."""

    workers: tuple[Worker, ...]
    you: int
    """This is the recipient's index in `workers`."""


def share_out(claims: Mapping[str, Claim], partitions: int) -> dict[str, list[int]]:
    """Balance the partitions, moving as few as possible. The later generation wins a conflict."""
    free, shares = set(range(partitions)), dict[str, list[int]]()
    for member in sorted(claims, key=lambda member: (-claims[member].generation, member)):
        shares[member] = sorted(free.intersection(claims[member].partitions))
        free.difference_update(shares[member])
    least, spare = divmod(partitions, len(claims))
    largest_first = sorted(shares, key=lambda member: (-len(shares[member]), member))
    quotas = {member: least + (rank < spare) for rank, member in enumerate(largest_first)}
    for member, quota in quotas.items():
        free.update(shares[member][quota:])
        del shares[member][quota:]
    unowned = iter(sorted(free))
    for member, quota in quotas.items():
        shares[member] += [next(unowned) for _ in range(quota - len(shares[member]))]
    return {member: sorted(share) for member, share in shares.items()}


class Assignor(AbstractPartitionAssignor):  # type: ignore[misc]
    """A sticky assignor. A broker admits to a group only members with the same assignor `name`."""

    name = "tailgauge"

    def __init__(self, topic: str, partitions: int, address: str) -> None:
        self._topic, self._partitions = topic, partitions
        self.claim = Claim(address)
        self.member_list = MemberList((), 0)

    def metadata(self, topics: Iterable[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, sorted(topics), msgspec.json.encode(self.claim))

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> dict[str, Any]:
        """Assign by our own count of partitions, since `cluster` may not yet show a new topic."""
        claims = {
            m: msgspec.json.decode(metadata.user_data, type=Claim)
            for m, metadata in members.items()
        }
        shares = share_out(claims, self._partitions)
        workers = tuple(Worker(claims[m].address, tuple(share)) for m, share in shares.items())
        return {
            member: ConsumerProtocolMemberAssignment(
                0, [(self._topic, share)], msgspec.json.encode(MemberList(workers, i))
            )
            for i, (member, share) in enumerate(shares.items())
        }

    def on_assignment(self, assignment: Any) -> None:
        self.member_list = msgspec.json.decode(assignment.user_data, type=MemberList)
