"""Read tables of prices or returns as a tape."""
