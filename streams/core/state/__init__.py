"""The stored state: its records and their encoding."""
