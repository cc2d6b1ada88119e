"""Read prices, positions and forecasts from files and data frames."""
