"""The GARCH models: the forecasters, their likelihood, and the search for its maximum."""
