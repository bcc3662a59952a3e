"""Random numbers that would be the same for every example."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._core import compat
from pergrad._core.messages import warn
from pergrad._inputs.examples import Batch
from pergrad._tracing import flow
from pergrad._tracing.program import Body, Step, Value, user_line

_NNX_FIX = "nnx.reseed(model, dropout=key)"


def check(
    program: Body, example: Sequence[Value], own_keys: Sequence[Any], batch: Batch, caller: str
) -> None:
    """Refuse a draw from an NNX module's `own_keys`, and warn of one from any other key that is not split."""
    draws = [step for step in program.walk() if _draws(step)]
    if not draws:
        return
    used = flow.upstream(program, program.outputs[:1])

    def constants(arrays: Sequence[Any]) -> list[Value]:
        wanted = set(map(id, arrays))
        return [node for node in used if isinstance(node, Value) and id(node.constant) in wanted]

    if constants(own_keys):
        raise ValueError(
            f"{caller}: the loss draws from a random key that an NNX module holds, so every example and "
            "every step would get the same dropout mask. Give the loss a key, which pergrad splits for each "
            "example:\n"
            "    def loss_fn(model, x, y, key):\n"
            f"        {_NNX_FIX}  # If it was built with nnx.Rngs(0), write default=key.\n"
            "or call model(x, rngs=nnx.Rngs(key)). Outside a PrivateRun, pass a new jax.random.key at each "
            "step. To turn dropout off, call model.eval()."
        )
    if any(example[column] in used for column in batch.module_keys):
        warn(
            f"{caller}: the loss draws from the random key of an NNX module among its arguments. No call "
            "advances that key, so every step gets the same dropout masks. Pass an nnx.Rngs as an argument "
            "of its own and call module(x, rngs=rngs), or pass a new jax.random.key at each step and call "
            f"{_NNX_FIX} in the loss."
        )
    known = flow.downstream(program, [*example, *constants(batch.shared_on_purpose)])
    shared = (s for s in draws if s in used and not any(v in known for v in s.inputs if _is_key(v)))
    if step := next(shared, None):
        warn(
            f"{caller}: the loss draws random numbers at {user_line(step)} from a key that all examples "
            "share, so they all get the same dropout mask. Give the loss a jax.random.key argument, which "
            "pergrad splits for each example, and draw from that: rngs={'dropout': key} in Flax, "
            f"{_NNX_FIX} in NNX, and in Keras jax.random.bits(key, (2,)) as the value of a seed variable. "
            "To share a key on purpose, pass it as an argument of its own with None in in_axes."
        )


def _is_key(value: Value) -> bool:
    return value.is_array and bool(jnp.issubdtype(value.aval.dtype, jax.dtypes.prng_key))


def _draws(step: Step) -> bool:
    if step.bodies or compat.is_key_data(step.primitive) or not any(map(_is_key, step.inputs)):
        return False
    return not all(map(_is_key, step.outputs))
