"""Parse cells as numbers and times, in whichever format their column uses."""
