"""Run the slow, batched models outside the core and the event loop."""
