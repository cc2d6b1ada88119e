"""Goel et al.'s TimesFM VaR: the network, its deciles, and a fine-tuned tail head."""
