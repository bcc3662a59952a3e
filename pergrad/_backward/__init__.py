"""The one tapped backward pass."""
