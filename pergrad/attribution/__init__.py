"""Which training examples lie behind a prediction: inner products of gradients in the metric of a Fisher.

`fit` finds the gradients' second moment in Kronecker eigenbases, for every parameter of any loss. The bases
are those of Shampoo (Gupta and others, 2018), and the eigenvalues are corrected as in EK-FAC (George and
others, 2018). `scores` and `self_scores` divide by it, as influence functions do (Grosse and others, 2023).
`embed` gives an index whose inner products estimate the scores.
"""

from pergrad.attribution._api import embed, fit, scores, self_scores

__all__ = ["fit", "scores", "self_scores", "embed"]
