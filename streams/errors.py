"""The error that is the user's to fix, as opposed to a fault in the program."""


class TailgaugeError(Exception):
    """Its message is one line: what was wrong, where, and what to do."""


class StoreError(TailgaugeError):
    """The embedded host's file could not be read or written. The transaction was rolled back."""
