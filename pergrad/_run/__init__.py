"""`PrivateRun`: Poisson samples of the records, their clipped sum, its noise, and the budget that they spend.

`run` is the public object. A step goes through `poisson` (which records), `records` (reading them), `parts`
(fixed shapes on the devices) and `step` (the compiled sum and noise). `accounting` gives ε, and `ledger`
holds what is stored and published.
"""
