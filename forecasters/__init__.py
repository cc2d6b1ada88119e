"""Returns in, Value at Risk and Expected Shortfall out."""
