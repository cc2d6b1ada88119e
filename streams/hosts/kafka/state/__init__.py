"""Store a worker's state in a compacted topic."""
