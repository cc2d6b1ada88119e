"""Price files in, ticks out."""
