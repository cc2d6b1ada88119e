"""The local parametric approach: GARCH on the longest recent window that shows no break."""
