"""Comparisons of models. Each uses only the bars that all the models forecast."""
