"""One call of the function that `clipped_grad` gives."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax_privacy import clipping

from pergrad._core.messages import warn
from pergrad._core.numerics import as_kind_of, common_dtype, safe_sqrt
from pergrad._core.trial import trial
from pergrad._devices import sharding
from pergrad._factors import repair
from pergrad._inputs.arrays import is_key
from pergrad._summing.stats import Stats
from pergrad._transforms.api import grad, grad_norms
from pergrad.jax_privacy._arguments import Arguments, as_tuple
from pergrad.jax_privacy._rule import Clipping
from pergrad.jax_privacy._transform import Variables, change_of_variables, unchanged, with_derivative_of


@dataclass(frozen=True, eq=False)
class ClippedGrad:
    """`original` is JAX Privacy's `clipped_grad`, and the other fields are its arguments.

    `spmd_axis_name` changes no value, and pergrad leaves the examples on their devices without it.
    """

    fun: Callable[..., Any]
    original: Callable[..., Any]
    argnums: int | Sequence[int]
    has_aux: bool
    l2_clip_norm: Any
    rescale_to_unit_norm: bool
    normalize_by: float
    batch_argnums: int | Sequence[int]
    keep_batch_dim: bool
    return_values: bool
    return_grad_norms: bool
    pre_clipping_transform: Callable[[Any], Any]
    microbatch_size: int | None
    nan_safe: bool
    dtype: Any
    prng_argnum: int | None
    spmd_axis_name: str | None

    def __call__(self, *args: Any, is_padding_example: Any = None, **kwargs: Any) -> Any:
        def by_jax_privacy() -> Any:
            padding = {} if is_padding_example is None else {"is_padding_example": is_padding_example}
            return self._theirs()(*call.args, **kwargs, **padding)

        batch_argnums = as_tuple(self.batch_argnums)
        call = Arguments(args, kwargs, self.argnums, batch_argnums, self.prng_argnum, self.keep_batch_dim)
        size = call.size()
        if size is None or not _is_differentiable(call.params()):
            return by_jax_privacy()  # It raises the error that its users know.
        call = call.with_params_on_each_device(is_padding_example)
        examples = call.examples(size)
        is_real = jnp.ones(size, bool) if is_padding_example is None else jnp.logical_not(is_padding_example)

        def before_the_transform() -> Stats:
            return self._run(grad_norms, call, unchanged(call.params()), examples, is_real)

        if (variables := change_of_variables(self.pre_clipping_transform, call.params())) is None:
            warn(
                "pergrad.jax_privacy.clipped_grad cannot show that pre_clipping_transform is linear, so it "
                "holds a gradient for each example. The result is exact. Pass microbatch_size to save "
                "memory, or only scale, mask, add, multiply and rearrange the gradient."
            )
            if not (self._has_many_bounds and self.return_grad_norms):
                return by_jax_privacy()
            summed, aux = by_jax_privacy()
            return summed, aux._replace(grad_norms=self._norms(before_the_transform(), call.params()))

        rule = Clipping.of(self.l2_clip_norm, variables.point, self.rescale_to_unit_norm, self.normalize_by)
        sums, stats = self._run(
            grad, call, variables, examples, is_real, rescale=rule, dtype=_real(self.dtype)
        )
        summed = jax.tree.unflatten(jax.tree.structure(variables.point), sums)
        summed = self._add_bad_examples(call, examples, is_real & ~jnp.isfinite(stats.norm), summed)
        summed = jax.tree.map(self._in_their_type, summed)
        if not (self.has_aux or self.return_values or self.return_grad_norms):
            return summed

        norms = None
        if self.return_grad_norms:
            norms = self._norms(stats if variables.is_identity else before_the_transform(), call.params())
        aux = jax.tree.map(_without_batch_of_one, stats.aux) if self.keep_batch_dim else stats.aux
        return summed, clipping.AuxiliaryOutput(stats.loss if self.return_values else None, norms, aux)

    def _in_their_type(self, summed: jax.Array) -> jax.Array:
        """They cast to `dtype`, and then divide by `normalize_by`, which promotes if it is NumPy's."""
        dtype = summed.dtype if self.dtype is None else self.dtype
        if self.normalize_by != 1.0:
            dtype = jax.eval_shape(lambda: jnp.zeros((), dtype) / self.normalize_by).dtype
        return summed.astype(dtype)

    def _theirs(self, **changed: Any) -> Callable[..., Any]:
        options = vars(self) | changed
        if self._has_many_bounds and _takes_one_bound():  # The transform clips instead.
            options.update(pre_clipping_transform=self._clip_subtrees)
            options.update(l2_clip_norm=math.inf, rescale_to_unit_norm=False)
        return options.pop("original")(**options)

    @property
    def _has_many_bounds(self) -> bool:
        return not jax.tree_util.all_leaves([self.l2_clip_norm])

    def _clip_subtrees(self, gradient: Any) -> Any:
        def clip(bound: Any, subtree: Any) -> Any:
            return clipping.clip_pytree(subtree, bound, self.rescale_to_unit_norm, self.nan_safe)[0]

        return jax.tree.map(clip, self.l2_clip_norm, self.pre_clipping_transform(gradient))

    def _run(
        self,
        transform: Any,
        call: Arguments,
        variables: Variables,
        examples: Any,
        weights: Any,
        **options: Any,
    ) -> Any:
        def loss(leaves: Sequence[jax.Array], example: Any, *shared: Any) -> Any:
            args, kwargs = call.rebuild(variables.to_params(leaves), example, shared)
            return self.fun(*args, **kwargs)

        shared = call.shared()
        transformed = transform(
            loss,
            in_axes=(0, *[None] * len(shared)),
            keep_batch_dim=False,
            has_aux=self.has_aux,
            microbatch_size=self.microbatch_size,
            **options,
        )
        return transformed(jax.tree.leaves(variables.point), examples, *shared, example_weights=weights)

    def _norms(self, stats: Stats, params: Any) -> Any:
        dtype = jnp.finfo(common_dtype(*jax.tree.leaves(params))).dtype
        if not self._has_many_bounds:
            return stats.norm.astype(dtype)
        rule = Clipping.of(self.l2_clip_norm, params, self.rescale_to_unit_norm, self.normalize_by)
        norms = rule.group_norms(list(map(safe_sqrt, stats.squared)))
        bounds, tree = jax.tree.flatten(self.l2_clip_norm)
        each = [norms.get(i, jnp.zeros_like(stats.norm)).astype(dtype) for i in range(len(bounds))]
        return jax.tree.unflatten(tree, each)

    def _add_bad_examples(self, call: Arguments, examples: Any, is_bad: jax.Array, summed: Any) -> Any:
        """pergrad drops an example that is not finite, where JAX Privacy may keep its finite elements.

        So its own function takes those examples, one at a time. If it cannot run the loss, they stay dropped.
        """
        if not isinstance(is_bad, jax.core.Tracer) and not is_bad.any():
            return summed
        params, examples, shared = jax.tree.map(_constant, (call.params(), examples, call.shared()))
        layout = dict(
            argnums=0, batch_argnums=1, keep_batch_dim=False, prng_argnum=None, microbatch_size=None
        )
        no_aux = dict(has_aux=False, return_values=False, return_grad_norms=False, spmd_axis_name=None)

        def add_all(is_bad: jax.Array, summed: Any, params: Any, examples: Any, shared: Any) -> Any:
            def loss(params: Any, example: Any) -> Any:
                args, kwargs = call.rebuild(params, _as_given(example), _as_given(shared))
                return self.fun(*args, **kwargs)[0] if self.has_aux else self.fun(*args, **kwargs)

            def add(j: jax.Array, total: Any) -> Any:
                clipped = self._theirs(fun=loss, **layout, **no_aux)(params, repair.example(examples, j))
                return jax.tree.map(
                    lambda x, more: x + as_kind_of(x.dtype, _constant(more)).astype(x.dtype), total, clipped
                )

            return repair.for_each(is_bad, add, summed)

        # One example cannot be sharded like the batch, so on an explicit mesh the compiler places it.
        operands = is_bad, jax.tree.map(_constant, summed), params, _as_data(examples), _as_data(shared)
        with_them = trial(sharding.automatic(add_all, jax.tree.map(sharding.spec_of, summed)), *operands)
        if with_them is None:
            return summed
        # A loop of unknown length cannot be differentiated.
        return jax.tree.map(with_derivative_of, with_them, summed)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _KeyData:
    """A key travels as its data, so that a second pass over an example does not count as reusing it."""

    data: jax.Array
    kind: Any = jax.tree.static()


def _as_data(tree: Any) -> Any:
    return jax.tree.map(
        lambda x: _KeyData(jax.random.key_data(x), jax.random.key_impl(x)) if is_key(x) else x, tree
    )


def _as_given(tree: Any) -> Any:
    def is_data(x: Any) -> bool:
        return isinstance(x, _KeyData)

    return jax.tree.map(
        lambda x: jax.random.wrap_key_data(x.data, impl=x.kind) if is_data(x) else x, tree, is_leaf=is_data
    )


def _takes_one_bound() -> bool:
    """JAX Privacy 2.0 does. Later versions take a tree, and their `clip_pytree` has no `nan_safe`."""
    return "nan_safe" in inspect.signature(clipping.clip_pytree).parameters


def _real(dtype: Any) -> Any:
    return (
        jnp.finfo(dtype).dtype if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating) else dtype
    )


def _is_differentiable(params: Any) -> bool:
    leaves = jax.tree.leaves(params)
    return bool(leaves) and all(jnp.issubdtype(x.dtype, jnp.inexact) for x in leaves)


def _constant(x: Any) -> Any:
    return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


def _without_batch_of_one(x: jax.Array) -> jax.Array:
    return x[:, 0] if x.shape[1:2] == (1,) else x
