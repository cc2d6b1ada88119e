"""Tables of prices or returns to a tape."""
