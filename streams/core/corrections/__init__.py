"""Corrections: change bars that have closed, and recompute all that followed from them."""
