"""`PrivateRun`: Poisson samples of the records, their clipped sum, its noise, and the budget that they spend.

`run` is the public object. A step goes through `randomness` (its keys), `poisson` (which records), `records`
(reading them), `parts` (fixed shapes on the devices, of a size from `sizing`) and `step` (the compiled sum
and noise, called through `overlap`). `rule` reads the clipping rule, `review` asks whether a record is what
the user means, and `processes` compares the processes. `accounting` gives ε, and `ledger` holds what is
stored and published.
"""
