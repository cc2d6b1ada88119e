"""Forecasts and outcomes in, verdicts out."""
