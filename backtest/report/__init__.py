"""Render a backtest's findings as report.html, a single page that needs no network."""
