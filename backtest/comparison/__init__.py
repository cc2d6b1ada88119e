"""Which model is better, always on the bars that all of them forecast."""
