"""Ticks to bars and their returns, by the clock or by an exchange's sessions."""
