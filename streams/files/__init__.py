"""Files and frames in; prices, positions and forecasts out."""
