"""What each command does. `tailgauge.cli` imports one only when it is run."""
