"""TimesFM's files, and the thread that runs it."""
