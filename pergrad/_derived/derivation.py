"""The steps of a loss that derive weights, and their pull-back as a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pergrad._core.dense import gate
from pergrad._core.layout import Layout
from pergrad._tracing import flow
from pergrad._tracing.program import Body, Loops, Step, Value, evaluate, from_jaxpr, needed_for

Branches = tuple[Body, ...]
"""The branches of the conds around a step, outermost first."""


class Entry(NamedTuple):
    """Where a parameter enters a derivation: as itself, or in a scan as one layer of its stack.

    `layout` says where `[*loops, *value.shape]` lies in the parameter `leaf`.
    """

    value: Value
    leaf: int
    layout: Layout


class DerivedWeight(NamedTuple):
    """A result that the rest of the loss uses, the step that makes it, and the entries that it depends on."""

    value: Value
    step: Step
    entries: frozenset[Value]


@dataclass(frozen=True, eq=False)
class Derivation:
    """What the loss computes from parameters and shared arrays alone, once or in each step of a scan.

    The steps stay where the loss has them, inside any checkpoint or cond.

    Attributes:
      loops: the scans in each step of which it runs anew. Empty if it is the same in all steps.
      entries: the parameters. In a scan, they have no use but through their entry.
      weights: what it derives.
      steps: all that compute those, in order, from `inputs` and constants.
      inputs: parameters, and values that are known at the top of the innermost loop's body.
      branches: those around each value that has a gradient, other than the entries.
    """

    loops: Loops
    entries: list[Entry]
    weights: list[DerivedWeight]
    steps: list[Step]
    inputs: list[Value]
    branches: dict[Value, Branches]

    @property
    def followed(self) -> list[Value]:
        """The values whose sites give the cotangents that are pulled back."""
        return [entry.value for entry in self.entries] + [weight.value for weight in self.weights]

    @property
    def guarded(self) -> list[Body]:
        """The branches in which it has steps."""
        return list(dict.fromkeys(around[-1] for around in self.branches.values() if around))

    def trace_pull_back(self, tapped: Sequence[Value], targets: Sequence[Value]) -> Body:
        """From the cotangents of `tapped`, which are entries or weights, to those of the entries `targets`.

        The program's inputs are `inputs`, whether each of `guarded` was taken, and then the cotangents.
        """

        def pull_back(inputs: Sequence[Any], taken: Sequence[jax.Array], cotangents: Any) -> Any:
            known = dict(zip(self.inputs, inputs, strict=True))
            was_taken = dict(zip(self.guarded, taken, strict=True))
            at = evaluate(needed_for(self.steps, targets), known, targets)

            def derive(moving: Sequence[jax.Array]) -> list[Any]:
                given = known | dict(zip(targets, moving, strict=True))
                return self._derive(given, was_taken, targets, tapped)

            return jax.vjp(derive, at)[1](cotangents)[0]

        flags = [jax.ShapeDtypeStruct((), jnp.bool_)] * len(self.guarded)
        return from_jaxpr(jax.make_jaxpr(pull_back)(_types(self.inputs), flags, _types(tapped)))

    def _derive(
        self,
        known: dict[Value, Any],
        taken: dict[Body, jax.Array],
        moving: Sequence[Value],
        wanted: Sequence[Value],
    ) -> Any:
        learned = flow.learned(Body([], self.steps, []), moving)

        def bind(step: Step, operands: list[Any]) -> list[Any]:
            own = max((self.branches.get(value, ()) for value in step.outputs), key=len)
            for i, value in enumerate(step.operands):
                # A branch that is not taken may hold a NaN, which must not come back out of it.
                if own and value.is_float and value in learned and self.branches.get(value) != own:
                    operands[i] = gate(operands[i], taken[own[-1]])
            return step.bind(operands)

        unknown = [step for step in self.steps if known.keys().isdisjoint(step.outputs)]
        return evaluate(needed_for(unknown, wanted), known, wanted, bind)


def _types(values: Sequence[Value]) -> list[Any]:
    return [value.aval for value in values]
