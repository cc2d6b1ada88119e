"""What positions are worth and may lose: at a close, within a bar, and after a trial trade."""
