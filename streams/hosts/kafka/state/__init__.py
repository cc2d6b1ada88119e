"""State in a compacted topic."""
