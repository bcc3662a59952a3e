"""One backward pass over a batch, with a tap at every site."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from pergrad._backward.plan import BlockSites, Index, formed_plan, plan_leaves
from pergrad._backward.probes import decode, result_types, zeros
from pergrad._backward.pull_back import Derived
from pergrad._backward.replay import Replay, StackTap, Tap
from pergrad._core.numerics import shrink
from pergrad._core.shared import map_rows
from pergrad._core.uses import Factors
from pergrad._devices import sharding
from pergrad._factors.block import BlockGrads
from pergrad._factors.measure import measure
from pergrad._factors.methods import Block, Goal
from pergrad._factors.total import totals
from pergrad._gradients.factored import Factored, LeafInfo, sealed
from pergrad._inputs.parameters import Params
from pergrad._tracing.follow import find_sites
from pergrad._tracing.loss import Traced
from pergrad._tracing.program import Step

Reduction = Callable[[Sequence[Block], Sequence[Any], Sequence[Any]], list[Any]]
"""`(blocks, their factors or formed gradients, what was given for them) -> results`, for a whole batch."""


class PassOutput(NamedTuple):
    loss: jax.Array
    aux: Any
    grads: list[Factored]


class Backward:
    """The per-example gradients of a traced loss, for any batch of examples like the traced one.

    If the loss has an obstacle, the user's own function is differentiated one example at a time, and
    every leaf takes the direct method.
    """

    def __init__(self, traced: Traced, params: Params, goal: Goal) -> None:
        self.traced, count = traced, len(params.leaves)
        derivation = traced.derivation
        weights = [*traced.leaves, *derivation.inputs]
        self.sites, self._varying = find_sites(traced.program, weights, traced.example)
        behind = sorted({i for _, leaves in derivation.origins for i in leaves})
        pulled_back = [*behind, *range(count, len(weights))]
        self.plans = (
            plan_leaves(weights, self.sites, goal, pulled_back)
            if traced.obstacle is None
            else [formed_plan(leaf, traced.obstacle) for leaf in weights]
        )
        infos = [
            LeafInfo(x.shape, x.aval.dtype, x.aval.sharding.spec, tuple(each.block for each in plan.blocks))
            for x, plan in zip(weights, self.plans, strict=True)
        ]
        self.derived = Derived(derivation, params.leaves, infos, behind)
        self.leaves = [self.derived.leaves.get(i, info) for i, info in enumerate(infos[:count])]
        self._weights = [*params.leaves, *self.derived.arrays]
        # The blocks that each nest of scans reduces, and under () those that wait for the end.
        self._scopes: dict[tuple[Step, ...], dict[Index, BlockSites]] = {(): {}}
        self._taps: dict[Tap, int] = {}
        for i, plan in enumerate(self.plans):
            for j, each in enumerate(plan.blocks):
                self._scopes.setdefault(each.loops, {})[i, j] = each
                for site, _ in each.sources:
                    self._taps.setdefault(Tap(site, len(each.loops)), len(self._taps))

    def factored(self, columns: Sequence[jax.Array], weights: jax.Array) -> PassOutput:
        if len(weights) == 0:
            return _for_no_examples(self.factored, columns, weights)
        loss, aux, held = self._run(columns, _hold, {}, summed=False)
        grads = [
            sealed(leaf, [held[i, j] for j in range(len(leaf.blocks))], weights, sharding.shard_axes(x, loss))
            for i, (leaf, x) in enumerate(zip(self.leaves, self._weights, strict=False))
        ]
        return PassOutput(loss, aux, grads)

    def recomputed_totals(
        self, columns: Sequence[jax.Array], first: Sequence[Factored], coefficients: Sequence[jax.Array]
    ) -> list[jax.Array]:
        """`Σ_j c_j g_j` from a second pass, which sums each layer as soon as it reaches it.

        Of `first`, only the norms are read. Reweighting the loss instead would allow one coefficient
        per example, would let it underflow in half precision, and would go through the user's custom
        backward rules, which need not be linear.
        """
        given = {
            (i, j): (
                jnp.broadcast_to(c.reshape(-1, *[1] * (held.norm.ndim - 1)), held.norm.shape),
                held.limit,
            )
            for i, (grads, c) in enumerate(zip(first, coefficients, strict=True))
            for j, held in enumerate(grads.held)
        }
        second_pass = jax.jit(lambda: self._run(columns, _hold_and_sum, given, summed=True)[2])
        types = result_types(second_pass)
        # The branch is always taken. Without it XLA would merge the passes and keep the first one's
        # factors, and even behind a barrier it would allocate the second one's buffers at the start.
        sums = jax.lax.cond(jnp.any(first[0].norm < 0), lambda: zeros(types), second_pass)
        return [
            sharding.automatic(leaf.assemble, leaf.spec)([sums[i, j] for j in range(len(leaf.blocks))])
            for i, leaf in enumerate(self.leaves)
        ]

    def _run(
        self, columns: Sequence[jax.Array], reduction: Reduction, given: Mapping[Index, Any], summed: bool
    ) -> tuple[jax.Array, Any, dict[Index, Any]]:
        """The losses, `aux`, and what `reduction` makes of every block."""
        spec = jax.P() if summed else sharding.example_spec(columns[0])

        # 1. Tap every site. A stack is reduced inside its scan, by one more tap at the top of the body.
        taps: list[Tap | StackTap] = list(self._taps)
        for_stacks: dict[int, dict[Index, Any]] = {}
        for loops, blocks in self._scopes.items():
            if loops:
                inner = {self._taps[Tap(s, len(loops))] for each in blocks.values() for s, _ in each.sources}
                reduce = _batchwise(partial(self._reduce, reduction, blocks, {}), summed, spec)
                for_stacks[len(taps)] = {index: given.get(index) for index in blocks}
                taps.append(StackTap(loops, sorted(inner), reduce))

        # 2. Backpropagate. Each tap emits an activation h and a cotangent z̄.
        ones = sharding.automatic(lambda x: jnp.ones(len(x), jnp.float32), sharding.example_spec(columns[0]))
        inputs = columns, ones(columns[0])
        one = partial(
            self._backpropagate, Replay(self.traced.program, self._varying, self.traced.alone, taps)
        )
        if self.traced.obstacle is None:
            outputs = jax.vmap(one, out_axes=(0, None if summed else 0))(inputs, for_stacks)
        else:
            outputs = jax.lax.map(partial(one, for_stacks={}), inputs)
        (loss, aux, formed, emitted), of_stacks = outputs

        # 3. Reduce the other blocks' h and z̄, to norms or to a sum.
        results = self._reduce(reduction, self._scopes[()], formed, spec, given, decode(emitted))
        for reduced in of_stacks.values():
            results |= decode(reduced.unpack())
        return loss, jax.tree.unflatten(self.traced.aux_tree, aux), results

    def _backpropagate(self, replay: Replay, inputs: Any, for_stacks: dict[int, Any]) -> Any:
        """For one example: its loss, `aux`, formed gradients and emissions, and then the stacks' results."""
        example, one = inputs

        def loss(formed: dict[int, jax.Array], probes: dict[int, Any]) -> Any:
            leaves = [formed.get(i, x) for i, x in enumerate(self._weights)]
            if self.traced.obstacle is None:
                value, *aux = replay([*leaves, *example], probes, for_stacks)
            else:
                value, *aux = self.traced.call(leaves, example)
            return value, aux

        formed = {i: x for i, x in enumerate(self._weights) if self.plans[i].formed}
        value, pull_back, aux = jax.vjp(loss, formed, replay.probes(for_stacks), has_aux=True)
        # Each example has a 1 of its own, so that `vmap` reaches even a layer that ignores the example.
        formed, emitted = pull_back(one.astype(value.dtype) * jnp.ones_like(value))
        of_stacks = {key: emitted.pop(key) for key in for_stacks}
        return (value, aux, formed, emitted), of_stacks

    def _reduce(
        self,
        reduction: Reduction,
        blocks: Mapping[Index, BlockSites],
        formed: Mapping[int, jax.Array],
        spec: jax.P,
        given: Mapping[Index, Any],
        emissions: Mapping[int, Any],
    ) -> dict[Index, Any]:
        factors: dict[Index, Any] = {}
        for index, each in blocks.items():
            found = [(emissions[self._taps[Tap(site, len(each.loops))]], i) for site, i in each.sources]
            factors[index] = [Factors(h, z, scales[i]) for (h, z, scales), i in found] or formed[index[0]]

        def reduce(factors: dict[Index, Any], residuals: Any, given: Mapping[Index, Any]) -> dict[Index, Any]:
            factors = self.derived.pull_back(factors, residuals)
            planned = [self.leaves[i].blocks[j] for i, j in factors]
            return dict(
                zip(
                    factors,
                    reduction(planned, list(factors.values()), list(map(given.get, factors))),
                    strict=True,
                )
            )

        in_stack = any(each.loops for each in blocks.values())
        return sharding.automatic_rows(reduce, spec)(
            factors, None if in_stack else self.derived.residuals, given
        )


def _hold(blocks: Sequence[Block], factors: Sequence[Any], given: Sequence[None]) -> list[BlockGrads]:
    return measure(blocks, factors)


def _hold_and_sum(blocks: Sequence[Block], factors: Sequence[Any], given: Sequence[Any]) -> list[jax.Array]:
    """A second pass may round otherwise, so keep each example within the norm that the rule saw."""
    held, coefficients = [], []
    for x, (coefficient, limit) in zip(measure(blocks, factors, mend=False), given, strict=True):
        coefficients.append(coefficient * shrink(x.limit, limit).astype(coefficient.dtype))
        if x.repaired is not None:
            x = x._replace(norm=jnp.where(x.repaired, limit, x.norm), repaired=x.repaired & (limit != 0))
        held.append(x)
    return totals(blocks, held, coefficients)


def _batchwise(function: Callable[..., Any], summed: bool, spec: jax.P) -> Callable[..., Any]:
    """A function of one example that, under `vmap`, calls `function(spec, ...)` once on the whole batch.

    Its branches then stay real ones, where `vmap` would run both sides for every example.
    """

    @custom_vmap
    def one(*args: Any) -> Any:
        result = function(jax.P(), *jax.tree.map(lambda x: x[None], args))
        return result if summed else jax.tree.map(lambda x: x[0], result)

    @one.def_vmap
    def many(m: int, batched: Any, *args: Any) -> Any:
        result = function(
            spec, *jax.tree.map(lambda b, x: x if b else jax.lax.broadcast(x, (m,)), tuple(batched), args)
        )
        return result, jax.tree.map(lambda _: not summed, result)

    return one


def _for_no_examples(function: Callable[..., PassOutput], *args: Any) -> PassOutput:
    one = jax.tree.map(lambda x: sharding.with_axis(sharding.one_example(x), 0, 1), args)
    types = map_rows(
        lambda x: sharding.with_axis(sharding.one_example(x), 0, 0), jax.eval_shape(function, *one)
    )
    return PassOutput(
        *jax.tree.map(lambda x: sharding.vary(jnp.zeros(x.shape, x.dtype), sharding.varying_axes(x)), types)
    )
