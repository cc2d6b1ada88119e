"""Ticks to bars to returns to forecasts and alarms, on event time alone, with no I/O."""
