"""The morning run: risk at one close of a tape, with no state and no backtest."""
