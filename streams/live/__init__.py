"""What the two live hosts share: HTTP, metrics, the idle clock, and feeding them a tape."""
