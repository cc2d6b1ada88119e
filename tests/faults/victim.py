"""The command, which signals itself at the step that the file `trap` in its folder names.

It takes a snapshot every few bars, so that a short run has many. With a file `unchecked` in its
folder, it stores each ledger before the records that the ledger leads to.
"""

import os
import signal
from pathlib import Path

from streams.core.partition import Partition
from streams.core.state import bar_log
from streams.hosts.embedded.store import Store
from streams.hosts.kafka.consumer import faust_fixes
from streams.hosts.kafka.outbox import Outbox
from streams.hosts.kafka.state.changelog import Changelog
from streams.hosts.kafka.state.compacted import StateTopic
from tailgauge.cli import main

KAFKA_STEPS = (
    *("applied", "amid outputs", "outputs sent", "before records", "amid records"),
    *("records stored", "ledger stored", "committed", "before deleting obsolete"),
)
TAKEOVER_STEPS = ("claimed", "before deleting")
EMBEDDED_STEPS = (
    "journalled",
    "applied",
    "published",
    "before state",
    "amid state",
    "state stored",
)
TRAP = Path("trap")


def is_set(step):
    return TRAP.exists() and TRAP.read_text().partition(":")[0] == step


def reach(step):
    if is_set(step):
        number = int(TRAP.read_text().partition(":")[2])
        TRAP.unlink()
        os.kill(os.getpid(), number)


def wrap(owner, name):
    def replace(wrapper):
        original = getattr(owner, name)
        setattr(owner, name, lambda *arguments: wrapper(original, *arguments))

    return replace


def rig_kafka():
    @wrap(Outbox, "outputs")
    async def _(send, outbox, made):
        if risk := [message for outputs in made.values() for message in outputs.risk]:
            reach("applied")
        if any(outputs.alerts for outputs in made.values()) and is_set("amid outputs"):
            await outbox._risk(risk)
            reach("amid outputs")
        await send(outbox, made)
        if risk:
            reach("outputs sent")

    @wrap(Changelog, "write")
    async def _(write, changelog, records):
        are_records, is_claim = "ledger" not in records, not hasattr(changelog, "claimed")
        changelog.claimed = True
        if are_records and records:
            reach("before records")
        if are_records and len(records) > 1 and is_set("amid records"):
            await write(changelog, dict([min(records.items())]))
            reach("amid records")
        await write(changelog, records)
        if records:
            reach("claimed" if is_claim else "records stored" if are_records else "ledger stored")

    @wrap(StateTopic, "write")
    async def _(write, table, partition, records):
        if any(value is None and key.endswith("/ledger") for key, value in records.items()):
            reach("before deleting")
        return await write(table, partition, records)

    @wrap(Changelog, "delete")
    async def _(delete, changelog, names):
        reach("before deleting obsolete")
        await delete(changelog, names)

    @wrap(faust_fixes, "commit")
    async def _(commit, *arguments):
        taken = await commit(*arguments)
        reach("committed")
        return taken


def rig_embedded():
    @wrap(Store, "append")
    def _(append, *arguments):
        message = append(*arguments)
        reach("journalled")
        return message

    @wrap(Store, "publish")
    def _(publish, *arguments):
        reach("applied")
        publish(*arguments)
        reach("published")

    @wrap(Store, "save")
    def _(save, store, *arguments):
        reach("before state")
        # By its first deletion, the transaction has written the state and is still open.
        store._db.set_trace_callback(lambda sql: sql.startswith("DELETE") and reach("amid state"))
        save(store, *arguments)
        store._db.set_trace_callback(None)
        reach("state stored")


def store_the_ledger_first():
    def checkpoint(partition, *, is_final, sound=Partition.checkpoint):
        for each in sound(partition, is_final=is_final):
            yield (
                each._replace(records=each.ledger, ledger=each.records)
                if each.ledger and each.records
                else each
            )

    Partition.checkpoint = checkpoint


def set_trap(folder, step, number=signal.SIGKILL):
    (folder / "new").write_text(f"{step}:{int(number)}")
    return (folder / "new").rename(folder / TRAP)


if __name__ == "__main__":
    bar_log.SNAPSHOT_BARS, bar_log.SYMBOL_REACH, bar_log.PORTFOLIO_REACH = 5, 10, 10
    rig_kafka()
    rig_embedded()
    if Path("unchecked").exists():
        store_the_ledger_first()
    main()
