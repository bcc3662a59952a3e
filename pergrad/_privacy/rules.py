"""Rules that rescale each example's gradient by its norm."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pergrad._core.numerics import joint_norm, one_or_nan, safe_sqrt, whole_norm, widen
from pergrad._inputs.parameters import trainable
from pergrad._inputs.prefix import assign, entries_of_python_floats, floating_only


class Rule(Protocol):
    """What a rule of your own has to be: a function from squared norms to factors.

    It is given the squared norms of the weighted gradients, shaped like `Stats.squared`. It returns the
    factors `[m]`, or a prefix of params with such leaves. A stack may have the factors `[m, L]`.

    For private training a rule also needs a `sensitivity`, the largest norm that one example can add. That
    is a number, or a function of zeros like params. The built-in rules have `rule.sensitivity(params)`.

    Example:
      >>> import pergrad
      >>> def soft_clip(squared):
      ...     return jax.lax.rsqrt(1 + sum(jax.tree.leaves(squared)))
      >>> soft_clip.sensitivity = 1.0
      >>> print(pergrad.grad(lambda w, x: x @ w, soft_clip)(jnp.ones(3), jnp.ones((1, 3)))[0])
      [0.5 0.5 0.5]
    """

    def __call__(self, squared: Any, /) -> Any: ...


class NormRule(ABC):
    """A rule that works from norms and weights, so no square or product of them has to fit a float."""

    def __call__(self, squared: Any) -> Any:
        """The coefficients for gradients whose leaves have the given squared norms."""
        norms = jax.tree.map(lambda s: safe_sqrt(widen(jnp.asarray(s))), squared)
        return self.coefficients(norms, jnp.ones_like(whole_norm(jax.tree.leaves(norms)[:1])))

    @abstractmethod
    def coefficients(self, norms: Any, example_weights: jax.Array) -> Any:
        """`example_weights` times the coefficients for the weighted gradients."""

    @abstractmethod
    def sensitivity(self, params: Any) -> ArrayLike:
        """The largest norm that one example can contribute."""


@dataclass(frozen=True, eq=False)
class Clip(NormRule):
    max_norm: ArrayLike

    def coefficients(self, norms: Any, example_weights: jax.Array) -> jax.Array:
        return _clipped(whole_norm(jax.tree.leaves(norms)), example_weights, self.max_norm)

    def sensitivity(self, params: Any = None) -> ArrayLike:
        return self.max_norm


class Group(NamedTuple):
    """Leaves that are clipped together, by their numbers, and their bound: a scalar, or `[L]`."""

    leaves: list[int]
    bound: ArrayLike


@dataclass(frozen=True, eq=False)
class ClipPerLayer(NormRule):
    bounds: Any

    def groups(self, norms: Any) -> list[Group]:
        """`norms` is a tree like `Stats.squared`, of which only the shapes are read."""
        bounds, numbers = assign(self.bounds, norms, "clip_per_layer: bounds")
        groups: dict[int, Group] = {}
        for leaf, (path, norm) in enumerate(jax.tree.leaves_with_path(norms)):
            group = groups.setdefault(numbers[leaf], Group([], bounds[numbers[leaf]]))
            group.leaves.append(leaf)
            if jnp.shape(group.bound) not in ((), norm.shape[1:]):
                found = f"a stack of {norm.shape[1]}" if norm.ndim > 1 else "no stack"
                raise ValueError(
                    f"clip_per_layer: params{jax.tree_util.keystr(path)} has {jnp.size(group.bound)} bounds, "
                    f"but is {found}. Pass stacks to grad or per_example_grads, as in "
                    "stacks={'embed': None, 'layers': 0}, and give one bound for each layer on that axis."
                )
        return list(groups.values())

    def coefficients(self, norms: Any, example_weights: jax.Array) -> Any:
        leaves, tree = jax.tree.flatten(norms)
        of_leaves = {}
        for group in self.groups(norms):
            own = [leaves[i] for i in group.leaves]
            if jnp.ndim(group.bound):
                clipped = _clipped(joint_norm(own), example_weights[:, None], jnp.asarray(group.bound)[None])
            else:
                clipped = _clipped(whole_norm(own), example_weights, group.bound)
            of_leaves.update(dict.fromkeys(group.leaves, clipped))
        return jax.tree.unflatten(tree, [of_leaves[i] for i in range(len(leaves))])

    def sensitivity(self, params: Any) -> jax.Array:
        """A Python float counts if it has a bound, since `jit` would make it a parameter."""
        params = trainable(params)
        bounds, numbers = assign(self.bounds, floating_only(params), "clip_per_layer: bounds")
        numbers += entries_of_python_floats(self.bounds, params)
        with jax.ensure_compile_time_eval():
            used = [bounds[number] for number in dict.fromkeys(numbers)]
            norms = [whole_norm([jnp.asarray(x, float)[None]])[0] if np.ndim(x) else x for x in used]
            # NumPy joins thousands of numbers at once, where JAX would compile a program for that.
            is_traced = any(isinstance(x, jax.core.Tracer) for x in norms)
            return whole_norm([jnp.asarray(norms if is_traced else np.array(norms, float), float)[None]])[0]


@dataclass(frozen=True, eq=False)
class _Normalize(NormRule):
    eps: ArrayLike

    def coefficients(self, norms: Any, example_weights: jax.Array) -> jax.Array:
        # w / (|w|·norm + eps), divided through by |w| if that is large.
        norm = whole_norm(jax.tree.leaves(norms))
        example_weights, eps = example_weights.astype(norm.dtype), _or_nan(self.eps, norm.dtype)
        large = jnp.maximum(abs(example_weights), 1)
        example_weights = jnp.where(large > 1, jnp.sign(example_weights), example_weights)
        divisor = abs(example_weights) * norm + eps / large
        return jnp.where(divisor == 0, 0, example_weights / jnp.where(divisor == 0, 1, divisor))

    def sensitivity(self, params: Any = None) -> float:
        return 1.0


def _clipped(norm: jax.Array, example_weights: jax.Array, bound: ArrayLike) -> jax.Array:
    """`w · min(1, bound / (|w|·norm))`."""
    example_weights, bound = example_weights.astype(norm.dtype), _or_nan(bound, norm.dtype)
    within = (abs(example_weights) * norm <= bound) & ((bound > 0) | (norm == 0))
    limit = jnp.where(within, 0, bound) / jnp.where(within, 1, norm)
    return jnp.where(within, example_weights, jnp.sign(example_weights) * limit)


def _or_nan(bound: ArrayLike, dtype: Any) -> jax.Array:
    """A traced bound cannot be refused, so a negative one gives NaN."""
    bound = jnp.asarray(bound, dtype)
    return bound * one_or_nan(bound >= 0, dtype)


def clip(max_norm: ArrayLike) -> Clip:
    """Multiply each example's gradient by `min(1, max_norm / norm)`. The sensitivity is `max_norm`.

    Example:
      >>> print(clip(1.0)({"w": jnp.array([16.0, 0.25])}))
      [0.25 1.  ]
    """
    return Clip(check_scalar(max_norm, "clip: max_norm"))


def clip_per_layer(bounds: Any) -> ClipPerLayer:
    """Clip each leaf or subtree to its own bound.

    Args:
      bounds: a tree like params, or a prefix of it. A number that stands for a subtree bounds the
        norm of that subtree as a whole. For leaves that `stacks` names, a bound may be an array `[L]`:
        element l bounds layer l of all the leaves under it, together. The sensitivity is the root of
        the sum of the squares of all elements.
    """
    for path, bound in jax.tree.leaves_with_path(bounds):
        check_bounds(bound, f"clip_per_layer: bounds{jax.tree_util.keystr(path)}")
    return ClipPerLayer(bounds)


def normalize(eps: ArrayLike) -> _Normalize:
    """Multiply each example's gradient by `1 / (norm + eps)`. The sensitivity is 1."""
    return _Normalize(check_scalar(eps, "normalize: eps"))


def check_scalar(value: Any, what: str, *, positive: bool = False) -> Any:
    """Refuse anything but one real number that is not negative. A traced value has only its type checked."""
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{what} is {value!r}. Pass a real number.")
    if array.shape != ():
        raise ValueError(f"{what} has shape {array.shape}. Pass a single number.")
    if not traced and not (array > 0 if positive else array >= 0):
        raise ValueError(
            f"{what} is {value}. Pass a number that is {'above 0' if positive else '0 or more'}."
        )
    return value


def check_bounds(value: Any, what: str, *, positive: bool = False) -> None:
    """`check_scalar`, for one number or one for each layer."""
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{what} has shape {array.shape}. Pass a single number, or one for each layer.")
    check_scalar(array.min() if array.ndim else value, what, positive=positive)


def check_share(value: Any, what: str) -> None:
    if not isinstance(check_scalar(value, what), jax.core.Tracer) and np.asarray(value) > 1:
        raise ValueError(f"{what} is {value}. Pass a number from 0 to 1.")


def check_rule(rule: Any, caller: str) -> None:
    if not callable(rule) or rule in (clip, clip_per_layer, normalize):
        raise TypeError(
            f"{caller}: {getattr(rule, '__name__', repr(rule))} is not a rule. Pass one such as "
            "pergrad.clip(1.0), or a function from Stats.squared to per-example factors."
        )


def is_built_in(rule: Any) -> bool:
    return type(rule) in (Clip, ClipPerLayer, _Normalize)


def is_ours(rule: Rule | None) -> bool:
    """Whether the rule is known to treat each example apart. A user's may look across the batch."""
    return rule is None or isinstance(rule, NormRule)
