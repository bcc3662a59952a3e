"""One backward pass over a batch, with a tap at every site."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from pergrad._backward import transport
from pergrad._backward.plan import Feed, formed_plan, plan_leaves
from pergrad._backward.replay import Collector, Emission, Replay, Tap
from pergrad._core.uses import Factors
from pergrad._devices import sharding
from pergrad._factors import block, repair
from pergrad._factors.block import Held
from pergrad._factors.methods import Block
from pergrad._gradients.factored import Factored, Leaf, sealed
from pergrad._inputs.parameters import Params
from pergrad._tracing.follow import find_sites
from pergrad._tracing.loss import Traced
from pergrad._tracing.program import Step

Index = tuple[int, int]
"""A leaf, and one of its blocks."""
Reduction = Callable[[Block, Any, Any], Any]
"""`(block, its factors or formed gradients, what was given for it) -> result`, for a whole batch."""


class Result(NamedTuple):
    loss: jax.Array
    aux: Any
    grads: list[Factored]


class Backward:
    """The per-example gradients of a traced loss, for any batch of examples like the traced one.

    `obstacle` is a step that cannot be replayed under `vmap`. The user's own function is then
    differentiated one example at a time, and every leaf takes the direct method.
    """

    def __init__(self, traced: Traced, params: Params, obstacle: Step | None = None) -> None:
        self._traced, self._params, self._obstacle = traced, params, obstacle
        self.usage = find_sites(traced.program, traced.leaves, traced.example)
        self.plans = (
            plan_leaves(traced.leaves, self.usage.sites)
            if obstacle is None
            else [formed_plan(leaf, obstacle) for leaf in traced.leaves]
        )
        self.leaves = [
            Leaf(x.shape, x.dtype, sharding.spec_of(x), tuple(feed.block for feed in plan.feeds))
            for x, plan in zip(params.leaves, self.plans, strict=True)
        ]
        self._formed = [i for i, plan in enumerate(self.plans) if plan.formed]
        self._scopes: dict[tuple[Step, ...], dict[Index, Feed]] = {(): {}}
        self._taps: dict[Tap, int] = {}
        for i, plan in enumerate(self.plans):
            for j, feed in enumerate(() if plan.formed else plan.feeds):
                self._scopes.setdefault(feed.loops, {})[i, j] = feed
                for site, _ in feed.sources:
                    self._taps.setdefault(Tap(site, len(feed.loops)), len(self._taps))

    def factored(self, columns: Sequence[jax.Array], weights: jax.Array) -> Result:
        if len(weights) == 0:
            return _for_no_examples(self.factored, columns, weights)
        loss, aux, held = self._run(columns, _hold, {}, summed=False)
        grads = [
            sealed(leaf, [held[i, j] for j in range(len(leaf.blocks))], weights, sharding.shard_axes(x, loss))
            for i, (leaf, x) in enumerate(zip(self.leaves, self._params.leaves, strict=True))
        ]
        return Result(loss, aux, grads)

    def recomputed_totals(
        self, columns: Sequence[jax.Array], first: Sequence[Factored], coefficients: Sequence[jax.Array]
    ) -> list[jax.Array]:
        """`Σ_j c_j g_j` from a second pass, which sums each layer as soon as it reaches it.

        Of `first`, only the norms are read. Reweighting the loss instead would allow one coefficient
        per example, would let it underflow in half precision, and would go through the user's custom
        backward rules, which need not be linear.
        """
        given = {
            (i, j): (jnp.broadcast_to(c.reshape(-1, *[1] * (held.norm.ndim - 1)), held.norm.shape), held.norm)
            for i, (grads, c) in enumerate(zip(first, coefficients, strict=True))
            for j, held in enumerate(grads.held)
        }
        second_pass = jax.jit(lambda: self._run(columns, _hold_and_sum, given, summed=True)[2])
        types = transport.result_types(second_pass)
        # The branch is always taken. Without it XLA would merge the passes and keep the first one's
        # factors, and even behind a barrier it would allocate the second one's buffers at the start.
        totals = jax.lax.cond(jnp.any(first[0].norm < 0), lambda: transport.zeros(types), second_pass)
        return [
            sharding.automatic(leaf.assemble, leaf.spec)([totals[i, j] for j in range(len(leaf.blocks))])
            for i, leaf in enumerate(self.leaves)
        ]

    def _run(
        self, columns: Sequence[jax.Array], reduction: Reduction, given: Mapping[Index, Any], summed: bool
    ) -> tuple[jax.Array, Any, dict[Index, Any]]:
        """Apply `reduction` to every block: in its scans if it is a stack, and otherwise at the end."""
        spec = jax.P() if summed else sharding.example_spec(columns[0])

        def reduce(
            feeds: Mapping[Index, Feed],
            spec: jax.P,
            given: Mapping[Index, Any],
            emissions: Mapping[int, Emission],
        ) -> Any:
            return {
                index: sharding.automatic(partial(reduction, feed.block), spec)(
                    self._factors(feed, emissions), given.get(index)
                )
                for index, feed in feeds.items()
            }

        listeners: list[Tap | Collector] = list(self._taps)
        stacks: dict[int, dict[Index, Any]] = {}
        for loops, feeds in self._scopes.items():
            if loops:
                taps = {self._taps[Tap(s.site, len(loops))] for feed in feeds.values() for s in feed.sources}
                stacks[len(listeners)] = {index: given.get(index) for index in feeds}
                listeners.append(
                    Collector(loops, sorted(taps), _batchwise(partial(reduce, feeds), summed, spec))
                )
        replay = Replay(self._traced.program, self.usage.varying, listeners)

        def backpropagate(example: Sequence[jax.Array], stacks: dict[int, Any]) -> Any:
            def loss(formed: dict[int, jax.Array], probes: dict[int, Any]) -> Any:
                leaves = [formed.get(i, x) for i, x in enumerate(self._params.leaves)]
                if self._obstacle is None:
                    value, *aux = replay([*leaves, *example], probes, stacks)
                else:
                    value, *aux = self._traced.call(leaves, example)
                return value, aux

            formed = {i: self._params.leaves[i] for i in self._formed}
            (value, aux), (formed, emitted) = jax.value_and_grad(loss, (0, 1), has_aux=True)(
                formed, replay.probes(stacks)
            )
            collected = {key: emitted.pop(key) for key in stacks}
            return (value, aux, formed, emitted), collected

        if self._obstacle is None:
            outputs = jax.vmap(backpropagate, out_axes=(0, None if summed else 0))(columns, stacks)
        else:
            outputs = jax.lax.map(partial(backpropagate, stacks={}), columns)
        (loss, aux, formed, emitted), collected = outputs
        results = reduce(self._scopes[()], spec, given, transport.decode(emitted))
        for reduced in transport.decode(collected).values():
            results |= reduced
        for i, values in formed.items():
            whole = partial(reduction, self.leaves[i].blocks[0])
            results[i, 0] = sharding.automatic(whole, spec)(values, given.get((i, 0)))
        return loss, jax.tree.unflatten(self._traced.aux_tree, aux), results

    def _factors(self, feed: Feed, emissions: Mapping[int, Emission]) -> list[Factors]:
        found = [(emissions[self._taps[Tap(site, len(feed.loops))]], piece) for site, piece in feed.sources]
        return [Factors(e.activation, e.cotangent, e.scales[piece]) for e, piece in found]


def _hold(planned: Block, factors: Any, given: None = None) -> Held:
    return block.hold(planned, factors) if planned.terms else block.hold_formed(planned, factors)


def _hold_and_sum(planned: Block, factors: Any, given: tuple[jax.Array, jax.Array]) -> jax.Array:
    held, (coefficient, limit) = _hold(planned, factors), given
    return block.total(planned, held, coefficient * repair.shrink(held.norm, limit).astype(coefficient.dtype))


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


def _for_no_examples(function: Callable[..., Result], *args: Any) -> Result:
    one = jax.tree.map(lambda x: sharding.with_axis(sharding.one_example(x), 0, 1), args)
    types = jax.tree.map(
        lambda x: sharding.with_axis(sharding.one_example(x), 0, 0), jax.eval_shape(function, *one)
    )
    return Result(
        *jax.tree.map(lambda x: sharding.vary(jnp.zeros(x.shape, x.dtype), sharding.varying_axes(x)), types)
    )
