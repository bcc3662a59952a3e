"""Which training examples lie behind a prediction: inner products of gradients in the metric of a Fisher.

`fit` finds the gradients' second moment in Kronecker eigenbases (EK-FAC: George and others, 2018), for every
parameter of any loss. `scores` and `self_scores` divide by it, as influence functions do (Grosse and others,
2023).
"""

from pergrad.attribution._api import fit, scores, self_scores

__all__ = ["fit", "scores", "self_scores"]
