"""Consume ticks: membership of the consumer group, fetching, and offsets."""
