"""What portfolios hold: their instruments, currencies and trees, and how those change."""
