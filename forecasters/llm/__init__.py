"""Pele et al.'s LLM-VaR and LLM-ES: returns to text, and answers to a distribution."""
