"""Time and memory beside `jax.grad` and other libraries. Run `python -m benchmarks`."""
