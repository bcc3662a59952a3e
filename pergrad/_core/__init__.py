"""The tap, the vocabulary that the stages share, numerics, and versions of JAX."""
