"""Load TimesFM's weights and heads, fine-tune a head, and run the network on a thread."""
