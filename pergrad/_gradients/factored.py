"""`Factored`, the leaf that users hold, and everything that guards it against `jax.tree.map`.

To pass through `jit`, the factors have to be leaves of a pytree. So any map reaches them, where doubling
both would give four times the gradient under the old norm. Each guard here keeps one documented behaviour.

- Arithmetic on factored gradients is an error that names the fix. The **seal** is a random key, which
  arithmetic rejects while tracing. JAX's error quotes the key's type, so the advice is that type's name.
- A map that skips keys, and changes all floats, makes the results NaN. The **canary** holds known numbers.
- `nan_to_num` leaves a bad example dropped. The seal's first word records which examples were finite.
- Examples can be sliced, indexed and joined. Shared arrays then lose or repeat their one row. A **weak
  reference** gives a lost row back. The **stamp**, a hash in the seal's second word, tells each example's
  row.
"""

import sys
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl, threefry_prng_impl

from pergrad._core.numerics import leading, one_or_nan
from pergrad._core.shared import Shared, is_shared, map_rows, shared_rows
from pergrad._devices import sharding
from pergrad._factors.block import Terms
from pergrad._gradients.leaf import LeafGrads, of_arrays
from pergrad._inputs.arrays import is_inexact, is_key

_ADVICE = (
    "factored gradients can only be read by pergrad: put its transformation first, as in "
    "optax.chain(pergrad.dp_aggregate(...), wrapper(...)), or give the optimiser the sum from pergrad.grad"
)
_OF_A_KEY = {
    name: getattr(threefry_prng_impl, name)
    for name in ("key_shape", "seed", "split", "random_bits", "fold_in")
}
_SEAL = define_prng_impl(**_OF_A_KEY, name="pergrad_seal", tag=_ADVICE)
# Orbax stores a key's kind by its tag, and looks that up in JAX's table to restore it.
_KINDS_OF_KEY = getattr(sys.modules[type(threefry_prng_impl).__module__], "prngs", {})
_KINDS_OF_KEY[_ADVICE] = getattr(_SEAL, "_impl", None)
_CANARY = np.array([-0.3, 1 + 2**-20, 1e-30, 1e30], np.float32)
_ODD = np.uint32(0x9E3779B1)


class _Advising(type):
    """A wrapper such as `optax.MultiSteps` fails inside JAX, in an error that quotes only this class."""

    def __repr__(cls) -> str:
        return f"<class 'pergrad.{cls.__name__}': {_ADVICE}>"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Factored(metaclass=_Advising):
    """One parameter's gradient for each of m examples, as activations and cotangents.

    `per_example_grads` gives a tree like params with such leaves. They have no public fields. They pass
    through `jit`, `TrainState.apply_gradients` and `nnx.Optimizer.update`. Orbax restores them into a tree
    of the same release, and `materialize` gives arrays to store for longer.

    `weighted_sum`, `materialize`, `dot`, `gram`, `sum_of_squares` and `project` read them, with their
    `example_weights`. Those functions take the `[m, ...]` arrays of `vmap(grad)` too. The last four give
    float32 or wider. Inside `shard_map` they see one device's part.
    """

    canary: jax.Array
    grads: LeafGrads
    seal: jax.Array
    stamp: Shared | None

    def __repr__(self) -> str:
        return f"Factored({self.method}, {self.grads.info.dtype}{list(self.grads.info.shape)})"

    @property
    def method(self) -> str:
        return self.grads.method

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"{self!r} is not an array: {_ADVICE}.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __pow__ = __neg__ = _refuse
    __array__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Factored has no attribute {name!r}, since it is not an array: {_ADVICE}.")


def is_factored(x: Any) -> bool:
    return isinstance(x, Factored)


def sealed(grads: LeafGrads) -> Factored:
    """For a user's hands."""
    rows = shared_rows(grads)
    if not rows:
        canary, seal = _canary_and_seal(grads.norm, grads.example_weights, np.uint32(0))
        return Factored(canary, grads, seal, None)
    stamp = _hash(rows)
    canary, seal = _canary_and_seal(grads.norm, grads.example_weights, stamp)
    return Factored(canary, grads, seal, Shared.of(stamp))


def sliceable(tree: Any) -> Any:
    """Have each shared array in `tree` survive a slice of the examples."""
    return jax.tree.map(lambda x: _Sliceable(x.row) if is_shared(x) else x, tree, is_leaf=is_shared)


def unsealed(x: Factored, what: str) -> LeafGrads:
    """Gradients that have been in a user's hands. `what` names them in errors."""
    canary_is_whole = is_inexact(x.canary) and x.canary.dtype == jnp.float32 and x.canary.ndim == 2
    if not (is_key(x.seal) and canary_is_whole):
        raise TypeError(
            f"{what} was changed by a map over its factors, or has an extra axis from vmap. Apply "
            "pergrad's functions first, inside any vmap, and map over their result."
        )
    was_finite, stamps = jnp.unstack(jax.random.key_data(x.seal), axis=1)
    grads: LeafGrads = map_rows(lambda rows: rows, x.grads)
    intact = (x.canary == _CANARY[None]).all(1)
    if x.stamp is not None:
        if any(len(row) == 0 for row in shared_rows(x)):
            raise ValueError(
                f"{what} has lost what its examples share. Select examples with jax.tree.map, or give the "
                "others weight 0."
            )
        matches = stamps[:, None] == x.stamp.row[None]
        intact &= matches.any(1)
        if len(x.stamp.row) > 1:
            grads = _formed_apart(grads, matches.argmax(1))
    cleaned = leading(was_finite == 0, grads.norm_to_clip.ndim) & jnp.isfinite(grads.norm_to_clip)
    norm_to_clip = grads.norm_to_clip * one_or_nan(~cleaned, grads.norm_to_clip.dtype)
    return replace(grads, norm_to_clip=norm_to_clip, intact=intact)


@partial(jax.jit, inline=True)
def _canary_and_seal(norm: jax.Array, weight: jax.Array, stamp: jax.Array) -> tuple[jax.Array, jax.Array]:
    canary = jnp.ones_like(weight, jnp.float32)[:, None] * _CANARY[None]
    finite = jnp.isfinite(norm).astype(jnp.uint32)
    words = jnp.stack([finite, jnp.zeros_like(finite) + stamp], 1)
    return canary, jax.random.wrap_key_data(words, impl=_SEAL)


@jax.jit
def _hash(rows: list[jax.Array]) -> jax.Array:
    stamp = jnp.uint32(0)
    for row in lax.stop_gradient(rows):
        if is_key(row):
            row = jax.random.key_data(row)
        for part in (row.real, row.imag) if jnp.iscomplexobj(row) else (row,):
            bits = lax.bitcast_convert_type(part.astype(jnp.float32), jnp.uint32)
            for axis in range(bits.ndim):
                bits = (bits ^ (bits >> 15)) * _ODD + lax.broadcasted_iota(jnp.uint32, bits.shape, axis)
            bits *= _ODD
            stamp = stamp * _ODD + (bits ^ (bits >> 15)).sum(dtype=jnp.uint32)
    return jnp.asarray(stamp)


def _formed_apart(grads: LeafGrads, sources: jax.Array) -> LeafGrads:
    """Examples that were joined may come from different parameters.

    Form each with its row of what is shared.
    """

    def form(terms: Sequence[Terms], sources: jax.Array) -> jax.Array:
        def one_example(j: jax.Array) -> jax.Array:
            own = map_rows(lambda x: jnp.asarray(x)[j], terms, lambda x: jnp.asarray(x)[sources[j]])
            return grads.info.gradients(own)[0]

        return lax.map(one_example, jnp.arange(len(sources))[:, None])

    spec = sharding.prepend(sharding.example_spec(grads.norm), grads.info.spec)
    formed = of_arrays(sharding.automatic(form, spec)(grads.terms, sources), grads.info.stack)
    return replace(
        formed,
        example_weights=grads.example_weights,
        info=formed.info._replace(dtype=grads.info.dtype, is_share=grads.info.is_share),
    )


@dataclass(frozen=True)
class _Before:
    """The row that a map is about to change. It counts for nothing in the tree's structure."""

    row: Callable[[], Any] = field(compare=False, repr=False)


@jax.tree_util.register_pytree_node_class
class _Sliceable(Shared):
    """A slice that starts after the first example leaves no row. This then takes the old one back."""

    def tree_flatten(self) -> tuple[tuple[jax.Array], _Before]:
        return (self.row,), _Before(weakref.ref(self.row) if _is_array(self.row) else lambda: None)

    @classmethod
    def tree_unflatten(cls, before: _Before, children: Any) -> "_Sliceable":
        (row,), old = children, before.row()
        was_lost = old is not None and _is_array(row) and row.shape == (0, *old.shape[1:])
        return cls(old if was_lost else row)


def _is_array(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray)
