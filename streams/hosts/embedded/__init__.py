"""The live host that needs no broker: ticks over HTTP, state in SQLite."""
