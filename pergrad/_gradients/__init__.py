"""Factored gradients, and what can be done with trees of them."""
