"""What every request passes through: access, limits, and the pace of slow clients."""
