"""Stress tests: what positions would gain or lose in a past episode, or under given shocks."""
