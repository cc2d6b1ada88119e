"""Read tables as prices, positions and forecasts."""
