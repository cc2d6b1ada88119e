"""From cells to numbers and times, in whatever way a column spells them."""
