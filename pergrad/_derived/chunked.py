"""The term for gradients with no closed form, which are formed a few examples at a time and never kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from pergrad._core.numerics import shrink, widen
from pergrad._core.shared import Shared
from pergrad._devices import sharding
from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.block import Terms
from pergrad._factors.boxes import Box
from pergrad._factors.chunks import add_up, chunk, chunk_count, map_chunks
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.term import Norm, Term
from pergrad._gradients.leaf import LeafInfo
from pergrad._tracing.program import Body, Step, evaluate, signature

_ELEMENTS = 2**18
"""The most that a chunk of more than one example forms."""


@dataclass(frozen=True)
class Recipe:
    """The pull-back for one example. Its inputs are shared arrays, flags, and the gradients of `weights`.

    Two calls of one loss give equal recipes, so their factored gradients have the same tree structure.
    """

    program: Body = field(hash=False)
    weights: tuple[LeafInfo, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._described == other._described

    @cached_property
    def _described(self) -> Any:
        return self.weights, signature(self.program)

    @cached_property
    def width(self) -> int:
        """The elements of its largest array."""
        values = self.program.inputs + self.program.outputs
        for step in self.program.steps:
            values += step.outputs
        return max(prod(value.shape) for value in values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chunked(Term):
    """`recipe`, applied to the formed gradients of derived weights.

    Attributes:
      shared: the arrays that the recipe reads.
      taken: for each branch that it passes, `[m]`: whether the example took it.
      weights: for each derived weight, the terms of each of its blocks.
      measured: `[m]`, the norms, once `with_norms` has found them.
    """

    shared: list[Shared]
    taken: list[jax.Array]
    weights: list[Sequence[Terms]]
    measured: jax.Array | None
    recipe: Recipe = field(metadata={"static": True})

    @property
    def box(self) -> Box:
        return Box.whole(self.recipe.program.outputs[0].shape)

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        program, shared = self.recipe.program, [x.value for x in self.shared]

        def pull_back(taken: Sequence[jax.Array], cotangents: Sequence[jax.Array]) -> jax.Array:
            given = dict(zip(program.inputs, [*shared, *taken, *cotangents], strict=True))
            return jnp.asarray(evaluate(program.steps, given, program.outputs, bind_as_traced)[0])

        cotangents = []
        for info, terms in zip(self.recipe.weights, self.weights, strict=True):
            cotangents.append(info.gradients(terms).astype(info.dtype))
        return widen(jax.vmap(pull_back)(self.taken, cotangents))

    def weighted_sum(self, coefficients: Coefficients) -> jax.Array:
        """The recipe need not be linear, so the gradients are formed again and then scaled."""
        arithmetic, count = coefficients.arithmetic, self._chunk_count(len(coefficients.values))

        def of_chunk(k: jax.Array) -> jax.Array:
            term, c, keep = chunk((self, coefficients.values, coefficients.keep), k, count)
            formed = term.gradients(arithmetic)
            c = c * shrink(arithmetic.norm(formed), term.measured).astype(c.dtype)
            return Coefficients(arithmetic, c, keep).scale(formed).sum(0)

        return add_up(of_chunk, count)

    def map_factors(self, function: Callable[[jax.Array], jax.Array]) -> "Chunked":
        def of_term(term: Term) -> Term:
            return term.map_factors(function)

        return replace(self, weights=jax.tree.map(of_term, self.weights, is_leaf=_is_term))

    def is_zero(self) -> jax.Array:
        return jnp.asarray(self.measured == 0)

    def norm(self, arithmetic: Arithmetic) -> Norm:
        assert self.measured is not None
        return Norm(self.measured)

    @property
    def forming_width(self) -> int:
        return self.recipe.width

    @property
    def method(self) -> str:
        return "chunked"

    def with_norms(self, arithmetic: Arithmetic, m: int) -> "Chunked":
        def norms(term: Chunked) -> jax.Array:
            return arithmetic.norm(term.gradients(arithmetic))

        return replace(self, measured=map_chunks(norms, self, self._chunk_count(m)))

    def _chunk_count(self, m: int) -> int:
        return chunk_count(m, min(_ELEMENTS // self.forming_width, m // 8))


def _is_term(x: Any) -> bool:
    return isinstance(x, Term)


def bind_as_traced(step: Step, operands: Sequence[Any]) -> list[Any]:
    """`step.bind`, where the compiler chooses the shardings around it."""
    operand_types = [value.aval for value in step.operands]
    result_types = [value.aval for value in step.outputs]
    return sharding.as_traced(step.bind, operand_types, result_types)(operands)
