"""The same clipped sum without pergrad."""
