"""What the two live hosts share: the host itself, its clocks, and feeding them a tape."""
