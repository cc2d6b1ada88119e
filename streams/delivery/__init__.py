"""Deliver alerts to subscribers: the alert log, filters, grouping and channels."""
