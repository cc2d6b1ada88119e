"""Each kind of alarm: when it fires and resolves, and its alerts in words."""
