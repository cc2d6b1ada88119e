"""Pele et al.'s LLM-VaR and LLM-ES: encode returns as text, and read answers as a distribution."""
