"""The ways from a plan to the clipped sum `Σ_j c_j g_j`.

`schedule` chooses a way and a microbatch. Each way is a file with a function `clipped_sum`: `at_the_end`,
`by_layer` or `recompute`. `microbatch` runs it on a few examples at a time.
"""
