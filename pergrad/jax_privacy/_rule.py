"""JAX Privacy's clipping, as a rule."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._core.numerics import whole_norm
from pergrad._inputs.prefix import assign
from pergrad._privacy.rules import Clip, NormRule


@dataclass(frozen=True, eq=False)
class Clipping(NormRule):
    """For a list of leaves, each of which is clipped with its group to that group's bound.

    Unlike `clip_per_layer`, it takes a negative bound for 0, and can rescale to norm 1, as JAX Privacy does.
    """

    bounds: list[Any]
    groups: list[int]
    to_unit_norm: bool
    divisor: float

    @staticmethod
    def of(bounds: Any, gradient: Any, to_unit_norm: bool, divisor: float) -> "Clipping":
        values, groups = assign(bounds, gradient, "clipped_grad: l2_clip_norm")
        for bound in values:
            if isinstance(bound, Real) and bound < 0:
                raise ValueError(f"clipped_grad: l2_clip_norm must be non-negative, but it is {bound}.")
            if jnp.ndim(bound):
                raise ValueError(
                    f"clipped_grad: l2_clip_norm has shape {jnp.shape(bound)}. Pass one number, or a tree of "
                    "numbers. A bound for each example would not give the sensitivity that is stated."
                )
        return Clipping(list(values), list(groups), to_unit_norm, divisor)

    def group_norms(self, norms: list[jax.Array]) -> dict[int, jax.Array]:
        members: dict[int, list[jax.Array]] = {}
        for group, norm in zip(self.groups, norms, strict=True):
            members.setdefault(group, []).append(norm)
        return {group: whole_norm(own) for group, own in members.items()}

    def coefficients(self, norms: list[jax.Array], example_weights: jax.Array) -> Any:
        """The example weights are 1, or 0 for padding."""
        of_groups = {}
        for group, norm in self.group_norms(norms).items():
            bound = jnp.maximum(jnp.asarray(self.bounds[group], norm.dtype), 0)
            if self.to_unit_norm:
                larger = jnp.where(norm == 0, jnp.inf, jnp.maximum(norm, bound))
                of_groups[group] = example_weights.astype(norm.dtype) / larger / self.divisor
            else:
                of_groups[group] = Clip(bound).coefficients(norm, example_weights) / self.divisor
        return [of_groups[group] for group in self.groups]

    def sensitivity(self, params: Any = None) -> jax.Array:
        bounds = [1.0 if self.to_unit_norm else bound for bound in self.bounds]
        return jnp.linalg.norm(jnp.asarray(bounds, float)) / self.divisor
