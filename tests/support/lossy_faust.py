"""The command, with a Faust that loses every third run of ticks on its way to the agent."""

import itertools

from streams.hosts.kafka.consumer.member import Member
from tailgauge.cli import main

turns = itertools.count()


async def take(member, run, sound=Member._take):
    if not run.records or next(turns) % 3:
        await sound(member, run)


if __name__ == "__main__":
    Member._take = take
    main()
