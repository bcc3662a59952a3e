"""From what the taps of one scope emit to the terms of its blocks, and on to their norms or sums."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax

from pergrad._backward.plan import Index, Plan, Scope, Source
from pergrad._core.uses import Factors
from pergrad._devices import sharding
from pergrad._factors import repair
from pergrad._factors.block import Terms, held_terms
from pergrad._factors.measure import measure
from pergrad._factors.methods import Block
from pergrad._tracing.program import Value

Given = Mapping[Index, Any]
"""What a reduction is told about some blocks, such as their bounds: trees of floats `[m, *loops]`."""
Reduction = Callable[[Mapping[Index, Block], Mapping[Index, Terms], Given], dict[Index, Any]]
"""`(the blocks of one scope, their terms, what was given) -> a result for each`, for a whole batch.

An array of a result has a row for each example, unless it is `Shared`. In a scan it sees one step.
"""


def to_norms(blocks: Mapping[Index, Block], terms: Mapping[Index, Terms], given: Given) -> dict[Index, Any]:
    """The usual reduction, which gives each block's `BlockGrads`: its norms, and its terms as they are."""
    return {index: measure(blocks[index], terms[index]) for index in terms}


def to_repaired_norms(
    blocks: Mapping[Index, Block], terms: Mapping[Index, Terms], given: Given
) -> dict[Index, Any]:
    """`to_norms` with an exit of its own, for a caller that does not keep the terms."""
    measured = list(to_norms(blocks, terms, given).values())
    return dict(zip(terms, repair.norms(list(blocks.values()), measured, are_held=False), strict=True))


def reduce_scope(
    plan: Plan,
    scope: Scope,
    reduction: Reduction,
    formed: Mapping[int, jax.Array],
    example_spec: jax.P,
    read: Sequence[Any],
    given: Given,
    emissions: Mapping[int, Any],
) -> dict[Index, Any]:
    """`formed` has the gradients that backpropagation formed, and `read` the arrays for `scope.reads`."""
    factors: dict[Source, Any] = {}
    for (i, j), planned in {**scope.blocks, **scope.to_pull_back}.items():
        emitted = [emissions[number] for number in scope.taps[i, j]]
        if planned.uses:
            pairs = zip(emitted, planned.uses, strict=True)
            factors[i, j] = [Factors(h, z, scales[use.number]) for (h, z, scales), use in pairs]
        else:
            factors[i, j] = emitted[0] if emitted else formed[i]
    took = [emissions[number] > 0 for number in scope.branch_taps]
    residuals = scope.pull_back.residuals(read) if scope.pull_back else []
    reduce = sharding.automatic_rows(partial(_reduce_factors, plan, scope, reduction), example_spec)
    return reduce(factors, took, residuals, given)


def _reduce_factors(
    plan: Plan,
    scope: Scope,
    reduction: Reduction,
    factors: Mapping[Source, Any],
    took: Sequence[jax.Array],
    residuals: Sequence[Any],
    given: Given,
) -> dict[Index, Any]:
    terms = {index: held_terms(planned.block, factors[index]) for index, planned in scope.blocks.items()}
    if scope.pull_back is not None:
        by_weight: dict[Value, list[Any]] = {}
        for i, j in scope.to_pull_back:
            by_weight.setdefault(plan.weights[i].value, []).append(factors[i, j])
        for i, pulled_back in scope.pull_back(by_weight, took, residuals).items():
            terms[i, 0] = pulled_back
    for i, leaf in () if scope.loops else plan.sliced.items():
        assert leaf.stack is not None
        formed = leaf.gradients([terms.pop((i, j)) for j in range(len(leaf.blocks))])
        terms[i, 0] = held_terms(plan.leaves[i].blocks[0], leaf.stack.slices(formed))
    return reduction({(i, j): plan.leaves[i].blocks[j] for i, j in terms}, terms, given)
