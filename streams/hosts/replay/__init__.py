"""The host that runs a tape through the core and keeps every scored forecast."""
