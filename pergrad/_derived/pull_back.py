"""Carry per-example gradients from derived weights back to the parameters: `g_j = Jᵀ G_j`.

The pull-back is traced once, and read step by step with tensor networks in place of arrays. There every
function of a weight is a product with a shared array, so no idiom has to be recognised. A parameter behind a
step that this cannot read, such as a backward rule that is not linear, is chunked.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from pergrad._core.numerics import one_or_nan
from pergrad._core.shared import Shared
from pergrad._derived import sums
from pergrad._derived.chunked import Chunked, Recipe, bind_as_traced
from pergrad._derived.derivation import Derivation, Entry
from pergrad._derived.linear_rules import read_step
from pergrad._derived.scaled import as_array, bind_shared
from pergrad._devices import arithmetic
from pergrad._factors import block
from pergrad._factors.block import Terms
from pergrad._factors.formed import Formed
from pergrad._factors.methods import Block
from pergrad._gradients.leaf import LeafInfo
from pergrad._tracing.program import Body, Step, Value, evaluate, needed_for, read_by, split_by


class PullBack:
    """The way back through one derivation. It starts at the tapped weights: those that have sites.

    Attributes:
      blocks: for each parameter that gets a gradient, by its index, its one block.
      reads: the values of the loss that `residuals` needs. A tracer that the loss closes over is one.
    """

    def __init__(
        self, derivation: Derivation, infos: Mapping[Value, LeafInfo], dtypes: Sequence[Any]
    ) -> None:
        """`infos` describes each of the derivation's weights and entries. `dtypes` are the parameters'."""
        self.derivation = derivation
        self._behind = {entry.value: frozenset([entry.value]) for entry in derivation.entries}
        self._behind.update({weight.value: weight.entries for weight in derivation.weights})
        self._tapped = {value: infos[value] for value in self._behind if infos[value].blocks}
        self._tapped_from: dict[Value, list[Value]] = {entry.value: [] for entry in derivation.entries}
        for weight in self._tapped:
            for value in self._behind[weight]:
                self._tapped_from[value].append(weight)
        self._entries = [x for x in derivation.entries if self._tapped_blocks(x) and x.layout.size]
        self.blocks = {entry.leaf: self._block_of(entry, dtypes[entry.leaf]) for entry in self._entries}

        self._program = derivation.trace_pull_back(list(self._tapped), [x.value for x in self._entries])
        first_flag = len(derivation.inputs)
        first_cotangent = first_flag + len(derivation.guarded)
        self._flags = self._program.inputs[first_flag:first_cotangent]
        self._cotangents = dict(zip(self._program.inputs[first_cotangent:], self._tapped, strict=True))
        steps = needed_for(self._program.steps, self._program.outputs)
        closed_over = read_by(steps, self._program.outputs, self._program.inputs)
        self._inputs = self._program.inputs[:first_flag] + closed_over
        self.reads = derivation.inputs + closed_over
        self._shared_steps, self._steps = split_by(steps, [*self._flags, *self._cotangents])
        self._residuals = read_by(self._steps, self._program.outputs, [*self._flags, *self._cotangents])

    def residuals(self, inputs: Sequence[Any]) -> list[Any]:
        """The part that is the same for all examples, from the arrays for `reads`."""
        given = dict(zip(self._inputs, inputs, strict=True))
        return evaluate(self._shared_steps, given, self._residuals, partial(bind_shared, Step.bind))

    def __call__(
        self, factors: Mapping[Value, Sequence[Any]], took: Sequence[jax.Array], residuals: Sequence[Any]
    ) -> dict[int, Terms]:
        """The terms of each of `blocks`, from what backpropagation gave for each block of each weight.

        `took` tells, for each branch that the derivation guards, which examples took it.
        """
        if not self.blocks:
            return {}
        m = len(jax.tree.leaves(list(factors.values()))[0])
        terms = {weight: self._terms(weight, factors[weight]) for weight in self._tapped}
        shared = dict(zip(self._residuals, residuals, strict=True))
        taken = dict(zip(self._flags, map(sums.Flags, took), strict=True))
        given = shared | taken
        for cotangent, weight in self._cotangents.items():
            given[cotangent] = sums.from_terms(self._tapped[weight], terms[weight])
        own = arithmetic.unrounded([each.arithmetic for each in self.blocks.values()])
        results = evaluate(self._steps, given, self._program.outputs, partial(read_step, own, m))

        pulled_back = {}
        for entry, output, result in zip(self._entries, self._program.outputs, results, strict=True):
            planned, result = self.blocks[entry.leaf], sums.lift(result, m)
            if result is not None and self._has_lookups(entry, terms):
                result = result.times(self._one_or_nan(output, shared))
            chosen = None if result is None else sums.as_terms(result, planned)
            if chosen is None:
                chosen = (self._chunked(output, shared, taken, terms).with_norms(own, m),)
            pulled_back[entry.leaf] = chosen
        return pulled_back

    def _tapped_blocks(self, entry: Entry) -> list[Block]:
        return [each for weight in self._tapped_from[entry.value] for each in self._tapped[weight].blocks]

    def _block_of(self, entry: Entry, dtype: Any) -> Block:
        blocks = self._tapped_blocks(entry)
        own = arithmetic.unrounded([each.arithmetic for each in blocks])
        positions = max(each.positions for each in blocks)
        return Block("derived", (), positions, len(self.derivation.loops), entry.layout, dtype, own)

    def _terms(self, weight: Value, factors: Sequence[Any]) -> list[Terms]:
        """Nothing is rounded here, since the pull-back may take most of a gradient away again."""
        largest_parameter = max(prod(entry.shape) for entry in self._behind[weight])
        terms: list[Terms] = []
        for planned, emitted in zip(self._tapped[weight].blocks, factors, strict=True):
            if not planned.uses:
                terms.append((Formed(emitted),))
                continue
            of_block = block.terms_of(planned, emitted)
            # An adapter is far smaller than the weight that it is merged into, which is not worth forming.
            if planned.method == "direct" and 2 * largest_parameter >= planned.layout.size:
                of_block = (Formed(block.gradients(planned, of_block)),)
            terms.append(of_block)
        return terms

    def _has_lookups(self, entry: Entry, terms: Mapping[Value, list[Terms]]) -> bool:
        own = [terms[weight] for weight in self._tapped_from[entry.value]]
        return any(term.method == "embedding" for of_weight in own for term in sum(of_weight, ()))

    def _one_or_nan(self, output: Value, shared: Mapping[Value, Any]) -> jax.Array:
        """NaN if the Jacobian is not finite in some row of a table.

        Backpropagation then gives every example a NaN, where its factors only meet the rows that it reads.
        """
        given = {value: as_array(x) for value, x in shared.items()}
        given.update({flag: jnp.asarray(False) for flag in self._flags})
        for cotangent in self._cotangents:
            given[cotangent] = ad.zeros_like_aval(cotangent.aval)
        (from_zeros,) = evaluate(needed_for(self._steps, [output]), given, [output], bind_as_traced)
        return one_or_nan(jnp.isfinite(from_zeros).all(), jnp.float32)

    def _chunked(
        self,
        output: Value,
        shared: Mapping[Value, Any],
        taken: Mapping[Value, sums.Flags],
        terms: Mapping[Value, list[Terms]],
    ) -> Chunked:
        steps = needed_for(self._steps, [output])
        read = read_by(steps, [output], [])
        residuals = [value for value in read if value in shared]
        flags = [value for value in read if value in taken]
        cotangents = [value for value in read if value in self._cotangents]
        weights = [self._cotangents[value] for value in cotangents]
        # JAX's caches keep a recipe, and would keep a mask that the loss closes over alive with it.
        operands = dict.fromkeys(value for step in steps for value in step.operands)
        constants = [value for value in operands if value.is_concrete and value.shape]
        arrays = [as_array(shared[value]) for value in residuals] + [x.read_constant() for x in constants]
        program = _with_inputs(residuals + constants + flags + cotangents, steps, output)
        return Chunked(
            shared=list(map(Shared.of, arrays)),
            taken=[taken[value].values for value in flags],
            weights=[terms[weight] for weight in weights],
            measured=None,
            recipe=Recipe(program, tuple(self._tapped[weight] for weight in weights)),
        )


def _with_inputs(inputs: Sequence[Value], steps: Sequence[Step], output: Value) -> Body:
    """A program of its own, which holds no tracer and so can be the static part of a pytree.

    Its steps forget their callers, whose jaxprs may hold the arrays that the loss closes over.
    """
    fresh = {value: Value(value.aval) for value in inputs}

    def renamed(values: Sequence[Value]) -> list[Value]:
        return [fresh.get(value, value) for value in values]

    copies = [Step(x.eqn, renamed(x.operands), x.outputs, (), renamed(x.operands)) for x in steps]
    return Body(renamed(inputs), copies, renamed([output]))
