"""Each forecast against its return: the running backtests and the forecast history."""
