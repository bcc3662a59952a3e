"""The transforms over a loss, and the set-up of one call."""
