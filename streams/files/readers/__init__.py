"""Tables to prices, positions and forecasts."""
