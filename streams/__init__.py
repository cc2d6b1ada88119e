"""Ticks in, risk out: the pure core, and the hosts that feed it."""
