"""Trace the user's loss on one example, and check what it returns."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core import canary, compat, intercept
from pergrad._core.messages import warn
from pergrad._core.trial import trial
from pergrad._devices import sharding
from pergrad._inputs import flax_nnx
from pergrad._inputs.examples import Batch, old_style_key_advice
from pergrad._inputs.parameters import Params
from pergrad._tracing import (
    custom,
    effects,
    flow,
    mixing,
    named_axis,
    obstacles,
    perturbed,
    randomness,
    repeats,
)
from pergrad._tracing.program import Body, Step, Value, from_jaxpr, user_line


class BatchMixingWarning(UserWarning):
    """The loss lets examples influence each other, so it means something else on one example alone."""


class Traced(NamedTuple):
    """The loss of one example.

    Attributes:
      program: from the parameters and then the example, to the loss and then the leaves of `aux`.
      leaves: the parameters among its inputs.
      dependence: which of its values depend on what.
      aux_tree: the structure of `aux`.
      call: the user's own function, from `(leaves, example)` to the same results.
      alone: the steps that take one example at a time.
      obstacle: a step that does not replay at all, or None.
      original: the loss as it was written, with every call inlined.
      batch_axes: the mesh axes over which it shards its batch.
      axis_name: the user's name for the axis of the examples, or None.
    """

    program: Body
    leaves: list[Value]
    dependence: flow.Dependence
    aux_tree: Any
    call: Callable[[Sequence[Any], Sequence[Any]], list[Any]]
    alone: set[Step]
    obstacle: Step | None
    original: Body
    batch_axes: frozenset[Any]
    axis_name: Hashable | None


@dataclass(frozen=True)
class Loss:
    """A loss function, and how to call it. `caller` names the transform in messages."""

    function: Callable[..., Any]
    keep_batch_dim: bool
    has_aux: bool
    caller: str
    axis_name: Hashable | None

    def on_one_example(
        self, params: Params, batch: Batch, leaves: Sequence[Any], example: Sequence[Any]
    ) -> jax.Array:
        """The user's function as it is, for `check`."""
        model, args, kwargs = self._arguments(params, batch, leaves, example)
        return self._scalar(self._split_aux(self.function(model, *args, **kwargs))[0])

    def _arguments(
        self, params: Params, batch: Batch, leaves: Sequence[Any], example: Sequence[Any]
    ) -> tuple[Any, Any, Any]:
        if self.keep_batch_dim:
            example = [*map(jnp.expand_dims, example, batch.axes), *example[len(batch.axes) :]]
        return params.rebuild(leaves), *batch.rebuild(example)

    def trace(self, params: Params, batch: Batch) -> Traced:
        canary.warn_of_blind_guards(self.caller)
        params.warn_of_state(self.caller)
        if self.axis_name is None:
            return self._trace(params, batch)
        return named_axis.binding(self.axis_name, batch.size, partial(self._trace, params, batch))

    def _trace(self, params: Params, batch: Batch) -> Traced:
        own_keys: list[Any] = []
        traces: list[Any] = []
        returned: list[bool] = []

        def call(leaves: Sequence[Any], example: Sequence[Any]) -> tuple[jax.Array, Any]:
            model, args, kwargs = self._arguments(params, batch, leaves, example)
            traces.append(compat.trace_of(leaves[0]))
            held = flax_nnx.own_keys(model, (args, kwargs))
            own_keys.extend(key for key in held if not compat.belongs_to(key, traces[-1]))
            result = self.function(model, *args, **kwargs)
            returned.append(True)
            loss, aux = self._split_aux(result)
            return self._scalar(loss), aux

        example = [sharding.one_example(column) for column in batch.columns]
        try:
            jaxpr, (_, aux) = jax.make_jaxpr(call, return_shape=True)(params.leaves, example)
        except Exception as error:
            is_the_users = self.keep_batch_dim and not returned and batch.size > 1
            if is_the_users and self._trace_batch(params, batch, batch.size):
                error.add_note(self._why_one_example(batch.size))
            if isinstance(error, NameError) and "unbound axis name" in str(error):
                error.add_note(f"{self.caller}: if that is the axis of the examples, pass it as axis_name.")
            if batch.old_style_keys and isinstance(error, TypeError | ValueError | IndexError):
                raise TypeError(
                    f"{error}\n{self.caller}: {old_style_key_advice(batch.old_style_keys)}"
                ) from error
            raise
        if perturbed.has_rules(jaxpr):
            with intercept.fresh_caches():
                jaxpr = jax.make_jaxpr(call)(params.leaves, example)
        trace = traces[-1]
        program, count = from_jaxpr(jaxpr), len(params.leaves)
        values = from_jaxpr(jaxpr, values_only=True)
        randomness.check(values, values.inputs[count:], own_keys, batch, self.caller)
        effects.refuse_writes(program, jaxpr.effects, self.caller)
        safe_axes = effects.safe_axes(program.outputs[0], params.leaves, batch.columns)
        if self.axis_name is None:
            effects.refuse_collectives(jaxpr, safe_axes, self.caller)
        for doubt in batch.doubts:
            warn(f"{self.caller}: {doubt}", BatchMixingWarning)
        batch_axes = frozenset[Any]()
        if self.keep_batch_dim and not batch.doubts:
            batch_axes = self._check_mixing(params, batch, values)
        leaves, inputs = program.inputs[:count], program.inputs[count:]
        collectives = [] if self.axis_name is None else named_axis.collectives(program, {})
        on_example = flow.downstream(program, [*inputs, *collectives])
        repeats.merge(program, on_example)
        on_params = perturbed.learned(program, leaves)
        perturbed.pin(program, on_params)
        custom.mark_unused_weights(program, on_params, on_example)
        reaches_loss = flow.reached_by_cotangent(program, program.outputs[0])
        dependence = flow.Dependence(on_params, on_example, reaches_loss)
        alone, obstacle, derivatives = obstacles.find(program, dependence, trace)
        if obstacle is not None:  # Its derivative cannot be had apart, so read that of the whole loss.
            derivatives = {obstacle: jax.make_jaxpr(jax.grad(call, has_aux=True))(params.leaves, example)}
        if self.axis_name is None:
            for step, derivative in derivatives.items():
                effects.refuse_collectives(derivative, safe_axes, self.caller, rule_of=step)
        else:  # Only now are the collectives in backward rules known. Such a step is never merged above.
            collectives = named_axis.collectives(program, derivatives)
            dependence = dependence._replace(on_example=flow.downstream(program, [*inputs, *collectives]))
            apart = alone if obstacle is None else set(program.walk())
            named_axis.refuse_apart(program, inputs, collectives, apart, self.axis_name, self.caller)
        return Traced(
            program=program,
            leaves=leaves,
            dependence=dependence,
            aux_tree=jax.tree.structure(aux),
            call=lambda *arrays: jax.tree.leaves(call(*arrays)),
            alone=alone,
            obstacle=obstacle,
            original=values,
            batch_axes=batch_axes,
            axis_name=self.axis_name,
        )

    def _split_aux(self, result: Any) -> tuple[Any, Any]:
        if not self.has_aux:
            return result, None
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(
                f"{self.caller}: has_aux=True needs a loss that returns a pair (loss, aux), but it "
                f"returned {_describe(result)}. Return a pair, or leave has_aux out."
            )
        return result[0], result[1]

    def _scalar(self, loss: Any) -> jax.Array:
        if loss is None or not jax.tree_util.all_leaves([loss]):
            advice = "Put the loss first." if self.has_aux else "Pass has_aux=True if it returns (loss, aux)."
            raise TypeError(
                f"{self.caller}: the loss must be a number, but it is {_describe(loss)}. {advice}"
            )
        loss = jnp.asarray(loss)
        if loss.size != 1:
            raise ValueError(
                f"{self.caller}: the loss must be one number per example, but for one example it has "
                f"shape {loss.shape}. Reduce it with .sum() or .mean()."
            )
        if not jnp.issubdtype(loss.dtype, jnp.floating):
            raise TypeError(
                f"{self.caller}: the loss has dtype {loss.dtype}. Return a real floating-point number."
            )
        # The sum makes a loss that is itself a parameter an ordinary use of it.
        return loss.reshape(1).sum()

    def _why_one_example(self, size: int) -> str:
        note = (
            f"{self.caller}: the loss runs on all {size} examples, but pergrad calls it on a batch of one, "
            "since each example's gradient is that of its own loss. Take the batch size from an array, as in "
            "x.reshape(-1, d) or len(x), and not from a configuration. Or set that to 1 for this loss. "
            "Remove any assertion that the batch divides over the devices."
        )
        if not intercept.is_available():
            note += f" A shard_map that splits the batch is not supported on JAX {jax.__version__}."
        return note

    def _trace_batch(self, params: Params, batch: Batch, size: int) -> Body | None:
        """The loss on `size` examples at once, or None if it does not take that many."""

        def call(leaves: Sequence[Any], examples: Sequence[Any]) -> Any:
            args, kwargs = batch.rebuild(examples)
            return self._split_aux(self.function(params.rebuild(leaves), *args, **kwargs))[0]

        examples = [sharding.one_example(column) for column in batch.columns]
        for i, axis in enumerate(batch.axes):
            examples[i] = sharding.with_axis(examples[i], axis, size)
        interceptor = intercept.current()
        with intercept.intercepting(interceptor and interceptor.with_batch_of(size)):
            jaxpr = trial(jax.make_jaxpr(call), params.leaves, examples)
        return None if jaxpr is None else from_jaxpr(jaxpr, values_only=True)

    def _check_mixing(self, params: Params, batch: Batch, for_one: Body) -> frozenset[Any]:
        """Warn if examples meet. The same trace tells over which mesh axes the loss shards them."""

        def where_they_meet(program: Body, size: int) -> Step | None:
            leaves, inputs = program.inputs[: len(params.leaves)], program.inputs[len(params.leaves) :]
            return mixing.find_mixing(program, leaves, inputs[: len(batch.axes)], size, self.axis_name)

        size, other_size = islice(mixing.marker_sizes(for_one), 2)
        if (program := self._trace_batch(params, batch, size)) is None:
            # A loss need not accept every size of batch. But one that takes 1 and m broadcasts m rows.
            has_rows = batch.size > 1 and mixing.has_rows(for_one, batch.size)
            if has_rows and self._trace_batch(params, batch, batch.size):
                warn(
                    f"{self.caller}: the loss takes a batch of 1 or of {batch.size}, but not of {size}, and "
                    f"it reads an array with {batch.size} rows that all examples share. If that holds data "
                    "of the examples, such as labels, one example changes the gradients of all. Pass it "
                    "positionally with an example axis in in_axes, and not in a closure.",
                    BatchMixingWarning,
                )
            return frozenset()
        step = where_they_meet(program, size)
        # What shows at one size alone is a coincidence, such as `x[:4]` on five examples.
        if step is not None and (other := self._trace_batch(params, batch, other_size)):
            step = where_they_meet(other, other_size)
        if step is not None:
            warn(
                f"{self.caller}: the loss mixes examples at {user_line(step)} ({step.primitive.name}), as "
                "training-mode batch normalisation and in-batch negatives do. Each example runs alone "
                "here, so this is not the loss of the whole batch. Without privacy, pass axis_name, and "
                "pmean or all_gather over it, as BatchNorm(axis_name=...) does. With privacy, use LayerNorm, "
                "GroupNorm or running statistics, or put the negatives inside each example or in a shared "
                "argument (in_axes=None).",
                BatchMixingWarning,
            )
        return mixing.mesh_axes_of_batch(program, size)


def _describe(result: Any) -> str:
    if hasattr(result, "shape"):
        return f"an array of shape {result.shape}"
    return f"a {type(result).__name__}" + (f" of {len(result)}" if isinstance(result, tuple | list) else "")
