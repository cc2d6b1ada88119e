"""The command, which signals itself at the step that the file `trap` in its folder names.

With a file `unchecked` there, a symbol applies whatever it is given, whatever its offset.
"""

import os
import signal
from pathlib import Path

from streams.core import router
from streams.core.messages import Outputs
from streams.hosts.embedded.store import Store
from streams.hosts.kafka.consumer import faust_fixes
from streams.hosts.kafka.outbox import Outbox
from streams.hosts.kafka.state.changelog import Changelog
from streams.hosts.kafka.state.compacted import StateTopic
from tailgauge.cli import main

KAFKA_STEPS = (
    *("applied", "amid outputs", "outputs sent", "before symbols", "amid symbols"),
    *("symbols stored", "ledger stored", "committed"),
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
    async def _(send, outbox, outputs, partition):
        if outputs.risk:
            reach("applied")
        if outputs.alerts and is_set("amid outputs"):
            (first := Outputs()).add(outputs.risk)
            await send(outbox, first, partition)
            reach("amid outputs")
        await send(outbox, outputs, partition)
        if outputs.risk:
            reach("outputs sent")

    @wrap(Changelog, "write")
    async def _(write, changelog, records):
        are_symbols, is_claim = "ledger" not in records, not hasattr(changelog, "claimed")
        changelog.claimed = True
        if are_symbols and records:
            reach("before symbols")
        if are_symbols and len(records) > 1 and is_set("amid symbols"):
            await write(changelog, dict([min(records.items())]))
            reach("amid symbols")
        await write(changelog, records)
        if records:
            reach("claimed" if is_claim else "symbols stored" if are_symbols else "ledger stored")

    @wrap(StateTopic, "write")
    async def _(write, table, partition, records):
        if any(value is None and "/symbol/" in key for key, value in records.items()):
            reach("before deleting")
        await write(table, partition, records)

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


def remove_the_offset_check():
    @wrap(router, "_group")
    def _(group, *arguments):
        *lines, applied, rows = arguments
        return group(*lines, applied * 0 - 1, rows)


def set_trap(folder, step, number=signal.SIGKILL):
    (folder / "new").write_text(f"{step}:{int(number)}")
    return (folder / "new").rename(folder / TRAP)


if __name__ == "__main__":
    rig_kafka()
    rig_embedded()
    if Path("unchecked").exists():
        remove_the_offset_check()
    main()
