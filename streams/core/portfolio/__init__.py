"""Portfolios. Each lives on one partition, and is sent the closes of its symbols by theirs."""
