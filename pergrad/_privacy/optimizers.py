"""The optax transformations. Each goes first in a chain."""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from pergrad._core.messages import warn
from pergrad._core.numerics import real_dtype, widen
from pergrad._core.trial import trial
from pergrad._devices import sharding
from pergrad._gradients import trees
from pergrad._inputs.arrays import is_inexact
from pergrad._privacy import keys, noise
from pergrad._privacy.coefficients import rescaled_totals
from pergrad._privacy.rules import Clip, Rule, check_rule, check_scalar, is_built_in
from pergrad._privacy.updates import Shapes


class NoiseState(NamedTuple):
    """The raw data of the next step's random key.

    Users keep this in their checkpoints, so its field may not change. Raw data, unlike a typed key,
    passes through every serialiser.
    """

    key: jax.Array

    def __repr__(self) -> str:
        """A printed state would give the noise away."""
        is_data = getattr(self.key, "dtype", None) == np.uint32
        return f"NoiseState(key={f'<hidden uint32{list(self.key.shape)}>' if is_data else repr(self.key)})"


# A pickle names the module of a class, so this name is part of the stored format.
NoiseState.__module__ = "pergrad._optax"
sys.modules[NoiseState.__module__] = sys.modules[__name__]


def scale_by_example_norm(rule: Rule) -> optax.GradientTransformationExtraArgs:
    """Rescale each example's gradient by `rule`, and take the mean over the m examples.

    The updates are the factored gradients of `per_example_grads`, or the `[m, ...]` arrays of
    `vmap(grad)`. An example whose gradient is not finite contributes zero, and still counts in m.
    """
    check_rule(rule, "scale_by_example_norm")
    shapes = Shapes("scale_by_example_norm")

    def init(params: Any) -> optax.EmptyState:
        shapes.remember(params)
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        leaves, tree = shapes.per_example(updates, params)
        means = rescaled_totals(rule, leaves, tree, count=max(len(leaves[0].norm), 1))
        return jax.tree.unflatten(tree, trees.in_own_dtypes(means, leaves)), state

    return optax.GradientTransformationExtraArgs(init, update)


def dp_aggregate(
    rule: Rule, *, noise_multiplier: ArrayLike, expected_batch_size: ArrayLike, key: jax.Array
) -> optax.GradientTransformationExtraArgs:
    """DP-SGD's gradient: `(Σ rescaled gradients + noise) / expected_batch_size`.

    The updates are as for `scale_by_example_norm`. Adding or removing one example changes the sum by
    at most `rule.sensitivity(params)`, and each element gets independent Gaussian noise with
    `noise_multiplier` times that as its standard deviation, on an empty batch too.

    Args:
      rule: a rule with a sensitivity, such as `clip(1.0)`.
      noise_multiplier: the value that the privacy accountant is given.
      expected_batch_size: a constant. The actual size of a sampled batch is private.
      key: a `secret_key()`. The guarantee holds only while it is secret, as is the optimiser's state. One
        of JAX's own keys works too, but is short, and its float32 noise ends at 5.4 standard deviations.
    """
    init, add_noise, shapes = _mechanism("dp_aggregate", rule, noise_multiplier, expected_batch_size, key)

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        leaves, tree = shapes.per_example(updates, params)
        if any(leaf.info.is_share for leaf in leaves):
            raise ValueError(f"dp_aggregate: these gradients are shares, from axis_name. {trees.NOT_PRIVATE}")
        if axes := sharding.varying_axes([leaf.norm for leaf in leaves]):
            raise ValueError(
                f"dp_aggregate: the examples are split over the manual axes {sorted(axes)}, so each "
                "device would add noise of its own. Use pergrad.grad(loss_fn, rule), then "
                "jax.lax.psum, then pergrad.add_dp_noise."
            )
        if unchecked := sharding.unchecked_axes():
            warn(
                f"dp_aggregate: it runs once on each device along {unchecked}, under pmap or "
                "check_vma=False. With one key they all add the same noise, which a difference of their "
                "results removes. Use pergrad.grad(loss_fn, rule), then jax.lax.psum, "
                "then pergrad.add_dp_noise with the same key everywhere."
            )
        noisy, state = add_noise(jax.tree.unflatten(tree, rescaled_totals(rule, leaves, tree)), state)
        return jax.tree.unflatten(tree, trees.in_own_dtypes(jax.tree.leaves(noisy), leaves)), state

    return optax.GradientTransformationExtraArgs(init, update)


def add_dp_noise(
    rule: Rule, *, noise_multiplier: ArrayLike, expected_batch_size: ArrayLike, key: jax.Array
) -> optax.GradientTransformationExtraArgs:
    """`(sum + noise) / expected_batch_size`, for a sum that `grad(loss_fn, rule)` has already rescaled.

    The arguments are those of `dp_aggregate`. Only the rule's sensitivity is used, so the guarantee
    holds only if `grad` had the same rule.
    """
    init, add_noise, shapes = _mechanism("add_dp_noise", rule, noise_multiplier, expected_batch_size, key)

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        shapes.check_summed(updates, params)
        if coarse := [x.dtype for x in jax.tree.leaves(updates) if is_inexact(x) and x.dtype.itemsize < 4]:
            warn(
                f"add_dp_noise: the sum was rounded to {coarse[0]} before the noise, so one example can move "
                "it by several times the sensitivity. Pass dtype=jnp.float32 to pergrad.grad."
            )
        if (unchecked := sharding.unchecked_axes()) and shapes.is_a_part(updates, params):
            warn(
                f"add_dp_noise: each device along {unchecked} has a part of the sum, under pmap or "
                "check_vma=False. With one key the parts all get the same noise, which a difference of them "
                "removes. Add the noise to the whole sum before you split it, or use jax.shard_map with "
                "check_vma=True, where each part gets its own."
            )
        noisy, state = add_noise(updates, state)
        return jax.tree.map(lambda x, like: x.astype(jnp.result_type(like)), noisy, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _mechanism(
    caller: str, rule: Any, multiplier: Any, batch_size: Any, key: Any
) -> tuple[Callable[..., NoiseState], Callable[[Any, NoiseState], tuple[Any, NoiseState]], Shapes]:
    check_mechanism(rule, multiplier, caller)
    check_scalar(batch_size, f"{caller}: expected_batch_size", positive=True)
    key, shapes = keys.as_key(key, caller), Shapes(caller)
    if math.prod(keys.data_shape(key)) < 2:
        warn(
            f"{caller}: a key of type {key.dtype} has only 32 bits, so some steps and parameters will get "
            "the same noise. Use pergrad.secret_key()."
        )

    def init(params: Any) -> NoiseState:
        shapes.remember(params)
        return NoiseState(jnp.array(jax.random.key_data(keys.warn_if_compiled_in(key, caller))))

    def add_noise(summed: Any, state: NoiseState) -> tuple[Any, NoiseState]:
        sensitivity = sensitivity_of(rule, summed, multiplier, caller)
        if any(map(_is_masked, jax.tree.leaves(summed, is_leaf=_is_masked))) or shapes.is_one_of_several(
            summed
        ):
            warn(
                f"{caller}: it sees only a part of the parameters, as in optax.masked or multi_transform. "
                "Each part then spends the sensitivity again, and parts with one key get the same noise. "
                f"Put one {caller} first, as in optax.chain({caller}(...), optax.multi_transform(...))."
            )
        leaves, tree = jax.tree.flatten(summed)
        leaves = [widen(jnp.asarray(x)) for x in leaves]
        drawn, next_key = noise.draw(keys.restored(state.key, key, caller), leaves)
        noisy = [
            _noisy_mean(x, z, multiplier, sensitivity, batch_size) for x, z in zip(leaves, drawn, strict=True)
        ]
        return jax.tree.unflatten(tree, noisy), NoiseState(jax.random.key_data(next_key))

    return init, add_noise, shapes


def check_mechanism(rule: Any, multiplier: Any, caller: str) -> None:
    """Refuse a rule and a multiplier that together give no finite deviation for the noise."""
    check_rule(rule, caller)
    if getattr(rule, "sensitivity", None) is None:
        raise TypeError(
            f"{caller}: the rule has no sensitivity, so no amount of noise is known to hide an example. "
            "Use pergrad.clip, or give your rule a method sensitivity(params)."
        )
    check_scalar(multiplier, f"{caller}: noise_multiplier")
    _check_finite(caller, multiplier, rule.max_norm if isinstance(rule, Clip) else 1)


def sensitivity_of(rule: Any, summed: Any, multiplier: Any, caller: str) -> ArrayLike:
    """The rule sees zeros of the sum's shapes and types, so that no record can set the scale of the noise."""
    sensitivity = rule.sensitivity
    if is_built_in(rule):  # These read the tree's structure alone.
        sensitivity = sensitivity(summed)
    elif callable(sensitivity):
        sensitivity = _at_zeros(sensitivity, summed)
    check_scalar(sensitivity, f"{caller}: the rule's sensitivity")
    if (
        not is_built_in(rule)
        and not isinstance(sensitivity, jax.core.Tracer)
        and np.asarray(sensitivity) == 0
    ):
        warn(
            f"{caller}: the rule's sensitivity is 0, so no noise is added. sensitivity(params) is given "
            "zeros, since the noise may not depend on the records. Compute it from the shapes alone."
        )
    _check_finite(caller, multiplier, sensitivity)
    return sensitivity


def _at_zeros(function: Callable[[Any], Any], like: Any) -> Any:
    """The zeros are made only for a function that reads them, since they are as large as the model."""
    known = []

    def of_shapes(tracers: Any) -> None:
        with jax.ensure_compile_time_eval():
            if not isinstance(result := function(tracers), jax.core.Tracer):
                known.append(result)

    trial(jax.eval_shape, of_shapes, like)
    with jax.ensure_compile_time_eval():
        return known[0] if known else function(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like))


def _is_masked(x: Any) -> bool:
    return isinstance(x, optax.MaskedNode)


def _check_finite(caller: str, multiplier: Any, sensitivity: Any) -> None:
    known = not any(isinstance(x, jax.core.Tracer) for x in (multiplier, sensitivity))
    if (
        known
        and np.asarray(multiplier) != 0
        and not np.isfinite([float(multiplier), float(sensitivity)]).all()
    ):
        raise ValueError(
            f"{caller}: noise_multiplier is {multiplier} and the rule's sensitivity {sensitivity}, so the "
            "noise would be infinite. Pass a finite bound and multiplier, or noise_multiplier=0."
        )


def _noisy_mean(summed: jax.Array, drawn: jax.Array, *scalars: ArrayLike) -> jax.Array:
    multiplier, sensitivity, batch_size = (jnp.asarray(x, real_dtype(summed.dtype)) for x in scalars)
    deviation = jnp.where(multiplier == 0, 0, multiplier * sensitivity).astype(summed.dtype)
    return (summed + deviation * drawn) / batch_size.astype(summed.dtype)
