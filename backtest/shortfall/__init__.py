"""Tests of Expected Shortfall. VaR and ES are positive losses, and `tail` is 1 - level."""
