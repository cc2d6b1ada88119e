"""The model set, and the windows of returns that it is given."""
