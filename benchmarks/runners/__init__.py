"""Each file times something on this machine, and gives a table."""
