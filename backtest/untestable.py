"""The error that a test raises when it cannot be computed."""


class UntestableError(Exception):
    """Its message is the reason, as a phrase: "there is no breach". It never counts as a pass."""
