"""Backtests of VaR and ES forecasts, comparisons of models, and the report."""
