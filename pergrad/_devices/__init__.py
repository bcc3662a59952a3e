"""Meshes, shardings, and all that is tuned for a kind of device."""
