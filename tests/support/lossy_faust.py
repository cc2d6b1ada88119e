"""The command, with a Faust that loses every third fetch of ticks on its way to the agent."""

import itertools

from streams.hosts.kafka.consumer.member import Member
from tailgauge.cli import main

turns = itertools.count()


async def take(member, fetches, sound=Member._take):
    await sound(member, [fetch for fetch in fetches if not fetch.records or next(turns) % 3])


if __name__ == "__main__":
    Member._take = take
    main()
