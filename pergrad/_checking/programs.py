"""The two programs that `check` compares: pergrad's sum, and `jax.grad` of one example."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._checking.parts import Parts
from pergrad._core import compat
from pergrad._core.numerics import widen
from pergrad._core.trial import trial
from pergrad._devices import meshes, sharding
from pergrad._inputs.arrays import is_inexact
from pergrad._inputs.examples import Batch
from pergrad._transforms.inputs import Arguments, Inputs, on_its_mesh
from pergrad._transforms.options import Options

_ODD = np.uint32(0x9E3779B1)


class Compiled:
    """A jitted function of one array. What it closes over is in `arrays`, and is passed as arguments.

    `jax.jit` alone would copy a whole model into the program as constants.
    """

    def __init__(self, function: Callable[[jax.Array], Any], like: jax.Array) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(like)
        self.closed, self._tree = closed, jax.tree.structure(shapes)
        jaxpr, self.arrays = compat.open_jaxpr(closed)
        self._run = jax.jit(partial(compat.evaluate, jaxpr))

    def __call__(self, argument: jax.Array, arrays: Sequence[Any] | None = None) -> Any:
        results = self._run(self.arrays if arrays is None else arrays, [argument])
        return jax.tree.unflatten(self._tree, results)


class Reference(NamedTuple):
    """`jax.grad` of one example. It is `independent` unless the loss runs only with pergrad's help."""

    gradient: Compiled
    independent: bool


def reference_for(options: Options, arguments: Arguments, parts: Parts, batch: Batch) -> Reference:
    """The user's loss runs as JAX runs it, if JAX can run it on one example.

    It cannot if it shards its batch. Then it runs as pergrad traces it, with none of pergrad's backward pass.
    """
    loss = options.loss

    def as_jax_does(index: jax.Array) -> list[jax.Array]:
        of_leaves = partial(loss.on_one_example, parts.params, batch, example=_example(batch.columns, index))
        return parts.of_gradients(jax.grad(of_leaves)(parts.params.leaves))

    def share(index: jax.Array) -> list[jax.Array]:
        each = jax.vmap(partial(loss.on_one_example, parts.params, batch), axis_name=options.axis_name)
        arrays = sharding.align(
            [*batch.columns, *(lax.broadcast(x, (batch.size,)) for x in parts.params.leaves)]
        )
        columns, copies = arrays[: len(batch.columns)], arrays[len(batch.columns) :]
        shares = jax.grad(lambda copies: each(copies, columns).sum())(copies)
        return parts.of_gradients(_example(shares, index))

    def as_traced(index: jax.Array, options: Options, inputs: Inputs) -> list[jax.Array]:
        if jax.sharding.get_abstract_mesh().explicit_axes:
            index = meshes.move(index)
        traced, example = loss.trace(inputs.params, inputs.batch), _example(inputs.batch.columns, index)
        gradient = jax.grad(lambda leaves: traced.call(leaves, example)[0])
        return inputs.home.gradients(gradient(inputs.params.leaves))

    def with_help(index: jax.Array) -> list[jax.Array]:
        return parts.of_gradients(on_its_mesh(partial(as_traced, index), options, arguments))

    if options.axis_name is not None:
        return Reference(Compiled(share, jnp.int32(0)), True)
    if (gradient := trial(Compiled, as_jax_does, jnp.int32(0))) is not None:
        return Reference(gradient, True)
    return Reference(Compiled(with_help, jnp.int32(0)), False)


def _example(columns: Sequence[jax.Array], index: jax.Array) -> list[jax.Array]:
    return [sharding.automatic(_row, jax.P(*tuple(sharding.spec_of(x))[1:]))(x, index) for x in columns]


def _row(column: jax.Array, index: jax.Array) -> jax.Array:
    return column[index]


def nudged(arrays: Sequence[Any], params: Sequence[Any], seed: int, size: float) -> list[Any]:
    """Change each element by the share `±size`, as another order of rounding might.

    All of `params` change. Of the other arrays only matrices do, as the operands of products: a vector may
    hold frequencies or times. Their whole numbers stay too, since they may be labels, masks or indices.
    """
    is_param = {i: any(x is y for y in params) for i, x in enumerate(arrays)}
    floats = {i: x for i, x in enumerate(arrays) if is_inexact(x) and (x.ndim > 1 or is_param[i])}
    changed = _nudge_all(floats, {i: is_param[i] for i in floats}, np.uint32(seed), np.float32(size))
    return [changed.get(i, x) for i, x in enumerate(arrays)]


@jax.jit
def _nudge_all(
    arrays: dict[int, jax.Array], is_param: Any, seed: jax.Array, size: jax.Array
) -> dict[int, jax.Array]:
    return {
        i: jnp.where((x == jnp.round(x)) & ~is_param[i], x, _nudge(x, seed, size)) for i, x in arrays.items()
    }


def _nudge(x: jax.Array, seed: jax.Array, size: jax.Array) -> jax.Array:
    wide = widen(x)
    # A hash of each element gives its sign. That compiles far sooner than a random draw, and needs no mesh.
    hashed = lax.bitcast_convert_type(wide.real.astype(jnp.float32), jnp.uint32) + seed * _ODD
    for _ in range(2):
        hashed = (hashed ^ (hashed >> 15)) * _ODD
    signs = 1 - 2 * (hashed >> 31).astype(jnp.float32)
    return (wide + wide * (size * signs).astype(wide.dtype)).astype(x.dtype)
