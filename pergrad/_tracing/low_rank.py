"""Keep `x @ (w + a @ b)` factored, as LoRA is often written.

The cotangent of `a @ b` is as large as `w`, for each example. So the product is rewritten as

    x @ (w + stop(a @ b))  +  ((x @ a) @ b - (x @ stop(a)) @ stop(b))

which has the same value and the same derivatives, and in which `a` and `b` meet only activations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._tracing import flow
from pergrad._tracing.program import Body, Step, Value, inline

Path = list[tuple[Step, int]]
"""The steps from a product of weights to the operand that it is part of, and the input taken in each."""

_LONGEST_PATH = 8


def unmerge(program: Body, leaves: Sequence[Value], example: Sequence[Value]) -> None:
    """Rewrite, in place, each product of an activation with a sum that holds a low-rank product."""
    producers = {value: step for step in program.walk() for value in step.outputs}
    finder = _Finder(producers, flow.downstream(program, example), flow.learned(program, leaves))
    for body in [program, *(body for step in program.walk() for body in step.bodies)]:
        body.steps = [new for step in body.steps for new in finder.rewritten(step)]


@dataclass
class _Finder:
    producers: dict[Value, Step]
    varying: set[flow.Node]
    learned: set[flow.Node]

    def rewritten(self, step: Step) -> list[Step]:
        if step.primitive is lax.dot_general_p and step in self.varying:
            contracted, batch = step.params["dimension_numbers"]
            for weight in (0, 1) if len(contracted[0]) == 1 and not batch[0] else ():
                if found := self.find(step.inputs[weight], []):
                    return _rewrite(step, weight, *found)
        return [step]

    def find(self, value: Value, path: Path) -> tuple[Step, Path] | None:
        step = self.producers.get(value)
        if step is None or value in self.varying or value not in self.learned or len(value.shape) != 2:
            return None
        if not jnp.issubdtype(value.aval.dtype, jnp.floating) or value.aval.dtype.itemsize < 2:
            return None
        if step.primitive is lax.dot_general_p:
            plain = [list(map(list, pair)) for pair in step.params["dimension_numbers"]] == [
                [[1], [0]],
                [[], []],
            ]
            return (step, path) if plain and 2 * step.inputs[0].shape[1] < min(value.shape) else None
        for i in self.linear_inputs(step) if len(path) < _LONGEST_PATH else ():
            if found := self.find(step.inputs[i], [(step, i), *path]):
                return found
        return None

    def linear_inputs(self, step: Step) -> list[int]:
        if step.primitive in (lax.convert_element_type_p, lax.transpose_p):
            return [0]
        whole = [i for i, value in enumerate(step.inputs) if value.shape == step.outputs[0].shape]
        if step.primitive in (lax.mul_p, lax.div_p):
            scaled = [
                i for i in whole if step.inputs[1 - i].shape == () and step.inputs[1 - i] not in self.learned
            ]
            return [i for i in scaled if i == 0 or step.primitive is lax.mul_p]
        return whole if step.primitive is lax.add_p else []


def _rewrite(use: Step, weight: int, product: Step, path: Path) -> list[Step]:
    steps, (merged,) = inline(lax.stop_gradient, product.outputs, use)
    for step, i in path:
        steps.append(_copy(step, i, merged))
        (merged,) = steps[-1].outputs
    steps.append(_copy(use, weight, merged))

    scalings = [(step, i) for step, i in path if step.primitive in (lax.mul_p, lax.div_p)]
    contracted = use.params["dimension_numbers"][0]
    turns = contracted[weight][0] + sum(tuple(s.params.get("permutation", ())) == (1, 0) for s, _ in path)

    def with_gradient(z: jax.Array, x: jax.Array, a: jax.Array, b: jax.Array, *scalars: Any) -> jax.Array:
        def update(a: jax.Array, b: jax.Array) -> jax.Array:
            first, second = (b.T, a.T) if turns % 2 else (a, b)
            rows = jnp.moveaxis(x, contracted[1 - weight][0], -1)
            for factor in (first, second):
                rows = jnp.matmul(
                    rows.astype(z.dtype), factor.astype(z.dtype), precision=use.params["precision"]
                )
            for (step, _), scalar in zip(scalings, scalars, strict=True):
                scalar = jnp.asarray(scalar, z.dtype)
                rows = rows * scalar if step.primitive is lax.mul_p else rows / scalar
            return rows if weight == 1 else jnp.moveaxis(rows, -1, 0)

        return z + (update(a, b) - update(lax.stop_gradient(a), lax.stop_gradient(b)))

    inputs = [
        *steps[-1].outputs,
        use.inputs[1 - weight],
        *product.inputs,
        *(s.inputs[1 - i] for s, i in scalings),
    ]
    added, _ = inline(with_gradient, inputs, use)
    added[-1].outputs = use.outputs
    return steps + added


def _copy(step: Step, position: int, operand: Value) -> Step:
    inputs = [operand if i == position else value for i, value in enumerate(step.inputs)]
    return replace(step, inputs=inputs, outputs=[Value(value.aval) for value in step.outputs])
