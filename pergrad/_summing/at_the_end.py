"""The usual way to sum: hold every layer's factors until all the norms are known."""

import jax

from pergrad._backward.run import Pass, measured_grads
from pergrad._gradients.leaf import totals
from pergrad._privacy.coefficients import leaf_coefficients
from pergrad._privacy.rules import Rule
from pergrad._summing.stats import Stats, stats_of


def clipped_sum(pass_: Pass, rule: Rule | None) -> tuple[list[jax.Array], Stats]:
    """Backpropagate, clip, sum."""
    output = measured_grads(pass_)
    coefficients = leaf_coefficients(rule, pass_.params, output.grads, pass_.example_weights)
    return totals(output.grads, coefficients), stats_of(pass_.params, output)
