"""What answers the requests of batched models, away from the core and the event loop."""
