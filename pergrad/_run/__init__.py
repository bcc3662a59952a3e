"""`PrivateRun`: Poisson samples of the records, their clipped sum, its noise, and the budget that they spend.

`run` is the public object. A step goes through `randomness` (its keys), `poisson` (which records), `records`
(reading them), `parts` (fixed shapes on the devices), `step` (the compiled sum, called through `overlap`),
`release` (its noise) and `monitor` (the metrics). `rule` reads the clipping rule.

Before the first step, `preparing` has `review` ask whether a record is what the user means, takes a size from
`sizing`, and finds an earlier run's compiled step. `processes` compares the processes. `accounting` gives
ε, `events` holds what was spent before, `ledger` what is stored, and `statement` what is published.
"""
