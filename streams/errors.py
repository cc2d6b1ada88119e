"""The error that is the user's to fix, as opposed to a fault in the program."""


class TailgaugeError(Exception):
    """An error that the user can fix, such as a wrong setting or an unreadable file.

    Its message is one line: what was wrong, where, and what to do.

    Example:
        >>> import tailgauge
        >>> try:
        ...     tailgauge.Monitor(returns="percent")
        ... except tailgauge.TailgaugeError as error:
        ...     print(error)
        Arguments: returns cannot be 'percent'. Choose log or simple.
    """


class StoreError(TailgaugeError):
    """The embedded host's file could not be read or written. The transaction was rolled back."""


class DamagedStateError(TailgaugeError):
    """A stored record is missing, or is not what was written."""


class UnreadableStateError(TailgaugeError):
    """The disk or the broker would not give a stored record. No symbol is to blame."""
