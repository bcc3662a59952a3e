"""Rules, coefficients and noise: all that the bound rests on.

The claim is that adding or removing one example changes the sum by at most the rule's sensitivity, and
that noise in proportion to it is added once. It has five premises. `tests/privacy/test_bound.py` has a
section for each, and `test_neighbours.py` tests the claim itself.

1. An example's gradient depends on that example alone.
   `_backward/run` differentiates one example under `vmap`. Where batching could spread a NaN,
   `_devices/convolve.isolated` stops it, and `_factors/coefficients` masks a dropped example's factors.
   `_tracing/batching` knows the steps that `vmap` would mix, which then take the examples in turn.
   `_tracing/effects` refuses what would carry one example into another. `_inputs/examples`,
   `_inputs/sparse` and `_tracing/loss` look for data of the examples that would be shared.
2. The norm that the rule sees is no smaller than that of what is added.
   Each term gives its Gram sum with its error, `_factors/measure` doubts it, and an exit forms it.
   `measure` also allows for the rounding of `c ⊙ Z̄`, in `rounded_norm`, and `_factors/rounding` checks that.
   `_gradients/factored` notices a map over the factors.
3. The coefficient that is applied is the one that the rule gave.
   `coefficients` drops one that left the range, and minds each leaf's own weights.
   `_factors/coefficients` shares it between two factors so that neither overflows.
4. Nothing rounds the sum to a coarse type before the noise.
   `_factors/total` sums in float32 or wider, and `add_dp_noise` warns of a sum that was rounded since.
5. The noise is drawn once, apart for each element, at the stated deviation.
   `noise` derives a key for each step and shard, and `gaussian` uses no block of the cipher twice.
   `optimizers` warns where it runs more than once.
"""
