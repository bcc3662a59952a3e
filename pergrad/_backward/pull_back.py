"""Carry per-example gradients from derived weights back to the parameters: `g_j = Jᵀ G_j`.

The pull-back of the derivation is traced once, and read step by step with networks in place of arrays.
There every function of a weight is a product with a shared array, so no idiom has to be recognised. A
parameter behind a step that this cannot read, such as a backward rule that is not linear, is chunked.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations_with_replacement
from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._backward.linear_rules import LINEAR_RULES, Sum, as_array, bind_shared
from pergrad._backward.plan import Index
from pergrad._core.numerics import wide_dtype
from pergrad._core.shared import Shared
from pergrad._devices import sharding
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors import block, linear, network
from pergrad._factors.chunked import Chunked
from pergrad._factors.contraction import EXAMPLE
from pergrad._factors.convolution import Convolution
from pergrad._factors.direct import Formed
from pergrad._factors.methods import Block, derived_block
from pergrad._gradients.factored import LeafInfo
from pergrad._tracing.derivation import Derivation
from pergrad._tracing.program import Body, Step, Value, evaluate, from_jaxpr, needed_for, signature


class Derived:
    """The weights that a derivation makes, and the way back from their factors.

    Attributes:
      arrays: the derived weights.
      residuals: what the pull-back reads.
      leaves: for each parameter that weights are derived from, its one block.
    """

    def __init__(
        self,
        derivation: Derivation,
        params: Sequence[jax.Array],
        infos: Sequence[LeafInfo],
        behind: Sequence[int],
    ) -> None:
        """`infos` is for `params` and then for the derived weights, which come from the params `behind`."""
        origins = {i: frozenset([i]) for i in behind} | {
            len(params) + k: each for k, (_, each) in enumerate(derivation.origins)
        }
        self._origins, self._infos = origins, infos
        self._sources = [i for i in origins if infos[i].blocks]
        self.leaves = {}
        for i in behind:
            if blocks := [b for k in self._sources if i in origins[k] for b in infos[k].blocks]:
                whole = derived_block(infos[i].shape, infos[i].dtype, blocks)
                self.leaves[i] = infos[i]._replace(blocks=(whole,))
        self.arrays: list[jax.Array] = []
        self.residuals: list[Any] | None = None
        if not behind:
            return
        behind = list(self.leaves)

        def derive(moving: Sequence[jax.Array]) -> Any:
            given = dict(zip(behind, moving, strict=True))
            leaves = [given.get(i, x) for i, x in enumerate(params)]
            weights = [*leaves, *derivation(leaves)]
            return [weights[i] for i in self._sources], weights[len(params) :]

        trees = []

        def forward(moving: Sequence[jax.Array]) -> Any:
            _, pull_back, arrays = jax.vjp(derive, moving, has_aux=True)
            residuals, tree = jax.tree.flatten(pull_back)
            trees.append(tree)
            return arrays, residuals

        moving, count = [params[i] for i in behind], len(derivation.inputs)
        first = from_jaxpr(jax.make_jaxpr(forward)(moving))
        given = dict(zip(first.inputs, moving, strict=True))
        results = evaluate(first.steps, given, first.outputs, partial(bind_shared, Step.bind))
        self.arrays, self.residuals = list(map(as_array, results[:count])), results[count:]
        types = [value.aval for value in first.outputs[count:]]
        sources = [jax.typeof([*params, *self.arrays][i]) for i in self._sources]
        jaxpr = jax.make_jaxpr(lambda saved, z: jax.tree.unflatten(trees[0], saved)(z)[0])(types, sources)
        self._program, count = from_jaxpr(jaxpr), len(self.residuals)
        self._residuals, self._cotangents = self._program.inputs[:count], self._program.inputs[count:]

    def pull_back(self, factors: dict[Index, Any], residuals: Sequence[Any] | None) -> dict[Index, Any]:
        """Replace the factors of derived weights by their parameters' gradients, networks or chunks."""
        if residuals is None or not self.leaves:
            return factors
        m, blocks = len(jax.tree.leaves(factors)[0]), [info.blocks[0] for info in self.leaves.values()]
        own = max((b.arithmetic for b in blocks), key=lambda arithmetic: arithmetic.three_passes)
        terms = [
            [self._terms(i, b, factors[i, j]) for j, b in enumerate(self._infos[i].blocks)]
            for i in self._sources
        ]
        values: dict[Value, Any] = dict(zip(self._residuals, residuals, strict=True))
        values.update(
            zip(self._cotangents, map(_as_sum, [self._infos[i] for i in self._sources], terms), strict=True)
        )
        sums = evaluate(self._program.steps, values, self._program.outputs, partial(_read_step, own, m))
        results = {index: x for index, x in factors.items() if index[0] not in self._origins}
        for i, x, output, planned in zip(self.leaves, sums, self._program.outputs, blocks, strict=True):
            chosen = _choose(_lift(x, m), planned)
            results[i, 0] = (
                self._chunked(output, planned, values, terms).measured(own, m) if chosen is None else chosen
            )
        return results

    def _terms(self, source: int, planned: Block, factors: Any) -> tuple[block.Term, ...]:
        if not planned.uses:
            return (Formed(factors, planned.box),)
        terms = block.from_factors(planned._replace(method="direct"), factors)
        # An adapter is far smaller than the weight that it is merged into, which is not worth forming.
        as_large = any(2 * prod(self._infos[i].shape) >= planned.layout.size for i in self._origins[source])
        return (
            (Formed(block.gradients(planned, terms), planned.box),)
            if planned.method == "direct" and as_large
            else terms
        )

    def _chunked(
        self, output: Value, planned: Block, values: dict[Value, Any], terms: Sequence[Any]
    ) -> Chunked:
        steps = needed_for(self._program.steps, [output])
        read = {output, *(value for step in steps for value in step.operands)}
        residuals = [value for value in self._residuals if value in read]
        used = [k for k, value in enumerate(self._cotangents) if value in read]
        body = Body(residuals + [self._cotangents[k] for k in used], steps, [output])
        form = _Form(body, tuple(self._infos[self._sources[k]] for k in used))
        data = [Shared.of(as_array(values[value])) for value in residuals], [terms[k] for k in used]
        width = max(prod(value.shape) for value in read)
        return Chunked(data, None, form, planned.box, width)


@dataclass(frozen=True)
class _Form:
    """Forms the gradients of derived weights and pulls them back, from `(residuals, each weight's terms)`.

    Two calls of one loss give equal ones, so their factored gradients have the same tree structure.
    """

    body: Body = field(hash=False)
    infos: tuple[LeafInfo, ...]

    def __call__(self, data: Any) -> jax.Array:
        (residuals, terms), inputs = data, self.body.inputs

        def one(formed: Sequence[jax.Array]) -> jax.Array:
            given = dict(zip(inputs, [*(x.value for x in residuals), *formed], strict=True))
            return jnp.asarray(evaluate(self.body.steps, given, self.body.outputs, _bind)[0])

        sources = zip(self.infos, terms, inputs[len(residuals) :], strict=True)
        return jax.vmap(one)([info.gradients(x).astype(v.aval.dtype) for info, x, v in sources])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and self._described == other._described

    @cached_property
    def _described(self) -> Any:
        return self.infos, signature(self.body)


def _as_sum(info: LeafInfo, terms: Sequence[Sequence[block.Term]]) -> Sum | None:
    (first, *others), shape = info.blocks, info.shape
    if others or first.layout.size != prod(shape):
        return None
    unfolded: list[Any] = [term.as_product() if isinstance(term, Convolution) else term for term in terms[0]]
    networks = linear.every([linear.reshape(linear.from_term(term, first.box), shape) for term in unfolded])
    held = sum(x.size // len(x) for x in jax.tree.leaves(unfolded))
    return None if networks is None else Sum(networks, held, first.positions * prod(shape))


def _lift(x: Any, m: int) -> Sum | None:
    """An array that all examples share, as a sum like any other."""
    if x is None or isinstance(x, Sum):
        return x
    x = as_array(x)
    ones = linear.rearrange(linear.from_array(jnp.ones(m, jnp.float32)), [None] * x.ndim, x.shape)
    return Sum([linear.multiply(ones, x, range(x.ndim))], 1, x.size)


def _read_step(own: Arithmetic, m: int, step: Step, operands: list[Any]) -> list[Any]:
    """Operands and results are shared arrays, sums of networks, or None for what could not be followed."""
    sums = [x for x in operands if isinstance(x, Sum)]
    if any(x is None for x in operands):
        return [None] * len(step.outputs)
    if not sums:
        return bind_shared(_bind, step, operands)
    room, work = max(x.room for x in sums), max(x.work for x in sums)
    small = all(prod(value.shape) <= room for value in step.operands + step.outputs)
    rule = LINEAR_RULES.get(step.primitive)
    if (
        not (small and all(x.is_formed for x in sums))
        and rule
        and (networks := rule(step, operands, partial(_lift, m=m))) is not None
    ):
        return [Sum(linear.merge([linear.simplify(x, own) for x in networks]), room, work)]
    if not small or not all(_fits(x, own) for x in sums):
        return [None] * len(step.outputs)
    arrays = [
        x.form(own, value.aval.dtype) if isinstance(x, Sum) else as_array(x)
        for x, value in zip(operands, step.operands, strict=True)
    ]
    results = jax.vmap(partial(_bind, step), ([0 if isinstance(x, Sum) else None for x in operands],))(arrays)
    return [
        Sum([linear.from_array(x)], room, work) if jnp.issubdtype(x.dtype, jnp.inexact) else None
        for x in results
    ]


def _bind(step: Step, operands: Sequence[Any]) -> list[Any]:
    return sharding.as_traced(step.bind, *([v.aval for v in each] for each in (step.operands, step.outputs)))(
        operands
    )


def _fits(x: Sum, own: Arithmetic) -> bool:
    """Whether forming it passes through nothing much larger than its result or the factors."""
    return all(
        network.forming_cost(n, own).peak <= 4 * EXAMPLE.size * max(x.room, prod(n.box.shape))
        for n in x.networks
    )


def _choose(x: Sum | None, planned: Block) -> Any:
    """Formed gradients where they are small, or else networks whose norm is cheap, or else None."""
    if x is None:
        return None
    own, size = planned.arithmetic, planned.layout.size
    holds = sum(operand.size for n in x.networks for operand in n.operands if EXAMPLE in operand.labels)
    if size * EXAMPLE.size > holds and (aligned := linear.align(x.networks)):
        cost = network.pairing_cost(combinations_with_replacement(aligned, 2), own)
        if (
            cost.peak <= max(4 * holds, EXAMPLE.size * size // 8)
            and cost.multiplications <= 4 * (1 + len(aligned)) * EXAMPLE.size * x.work
        ):
            return aligned
    small = size * EXAMPLE.size <= holds or 8 * size * planned.positions <= x.work
    return x.form(own, wide_dtype(planned.dtype)) if small and _fits(x, own) else None
