"""Read portfolios from files and frames."""
