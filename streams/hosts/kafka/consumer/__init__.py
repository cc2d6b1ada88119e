"""Ticks in: membership of the consumer group, fetching, and offsets."""
