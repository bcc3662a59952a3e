"""Time and memory beside `jax.grad` and other libraries.

`python -m benchmarks` times the `models` by the `runners`, `with_pergrad` and by its `peers`.
`python -m benchmarks.device` does so for models of the size that people train on a GPU.
`python -m benchmarks.h100` and `python -m benchmarks.v5e` give `estimates` from an accelerator's compiler.
"""
