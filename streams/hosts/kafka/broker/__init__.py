"""Reaching the brokers: connections, security, topics and the producer."""
