"""JAX Privacy's way to call a loss, taken apart into parameters, examples and what they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._devices import sharding


def as_tuple(argnums: int | Sequence[int]) -> tuple[int, ...]:
    return (argnums,) if isinstance(argnums, int) else tuple(argnums)


def _is_jax_array(x: Any) -> bool:
    return isinstance(x, jax.Array)


@dataclass(frozen=True)
class Arguments:
    """One call. As in `jax.vmap`, keyword arguments have a row for each example."""

    args: Sequence[Any]
    kwargs: dict[str, Any]
    argnums: int | Sequence[int]
    batch_argnums: tuple[int, ...]
    prng_argnum: int | None
    keep_batch_dim: bool

    def size(self) -> int | None:
        """The number of examples, or None if the batch does not tell."""
        if max(self.batch_argnums) >= len(self.args):
            return None
        rows = {jnp.shape(x)[:1] for x in jax.tree.leaves([self.args[i] for i in self.batch_argnums])}
        return rows.pop()[0] if len(rows) == 1 and () not in rows else None

    def params(self) -> Any:
        chosen = jax.tree.map(jnp.asarray, tuple(self.args[i] for i in as_tuple(self.argnums)))
        return chosen[0] if isinstance(self.argnums, int) else chosen

    def with_params_on_each_device(self, is_padding_example: Any) -> "Arguments":
        """Inside `shard_map`, JAX would sum a replicated parameter's gradient over the devices' examples.

        So the parameters and the batch are made to vary wherever any other argument does.
        """
        others = [x for i, x in enumerate(self.args) if i not in as_tuple(self.argnums)]
        arrays = filter(_is_jax_array, jax.tree.leaves((others, self.kwargs, is_padding_example)))
        args, devices = list(self.args), sharding.varying_axes(list(arrays))
        for i in (*as_tuple(self.argnums), *self.batch_argnums) if devices else ():
            args[i] = jax.tree.map(lambda x: sharding.vary(jnp.asarray(x), devices), args[i])
        return replace(self, args=args)

    def examples(self, size: int) -> Any:
        """A tree whose arrays have a row for each example."""
        positional = {i: self.args[i] for i in self.batch_argnums}
        if self.prng_argnum is not None:
            keys = jax.tree.map(lambda key: jax.random.split(key, size), self.args[self.prng_argnum])
            positional[self.prng_argnum % len(self.args)] = keys
        return jax.tree.map(jnp.asarray, (positional, self.kwargs))

    def shared(self) -> list[Any]:
        """The JAX arrays among the other arguments. The loss may read a NumPy array as a static value."""
        return list(filter(_is_jax_array, jax.tree.leaves(self._others())))

    def rebuild(self, params: Any, example: Any, shared: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        """The arguments of the loss for one example."""
        arrays = iter(shared)

        def refill(argument: Any) -> Any:
            if not any(map(_is_jax_array, jax.tree.leaves(argument))):
                return argument
            return jax.tree.map(lambda x: next(arrays) if _is_jax_array(x) else x, argument)

        positional, kwargs = example
        args = {i: refill(x) for i, x in self._others().items()} | positional
        if self.keep_batch_dim:
            args.update({i: jax.tree.map(lambda x: x[None], positional[i]) for i in self.batch_argnums})
        args.update(
            zip(as_tuple(self.argnums), [params] if isinstance(self.argnums, int) else params, strict=True)
        )
        return [args[i] for i in range(len(self.args))], kwargs

    def _others(self) -> dict[int, Any]:
        keys = () if self.prng_argnum is None else (self.prng_argnum % len(self.args),)
        taken = {*as_tuple(self.argnums), *self.batch_argnums, *keys}
        return {i: x for i, x in enumerate(self.args) if i not in taken}
