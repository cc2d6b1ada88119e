"""GARCH(1,1): the forecaster, its likelihood, and the search for the likelihood's maximum."""
