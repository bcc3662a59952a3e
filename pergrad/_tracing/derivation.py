"""Split off the part of a loss that computes new weights from parameters and shared values alone.

Backpropagating through `w * mask` or `a @ b` takes a cotangent of the weight's size for each example. So
what such steps derive becomes an input of the program, and is followed to its sites like a parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import jax
from jax import lax
from jax.extend.core import primitives

from pergrad._tracing import custom, flow
from pergrad._tracing.indices import Indices
from pergrad._tracing.obstacles import is_unusual
from pergrad._tracing.program import CUSTOM_CALLS, Body, Step, Value
from pergrad._tracing.views import keeps_gradient, rule_for

Loops = tuple[Step, ...]
_SITES = {lax.dot_general_p, lax.conv_general_dilated_p, lax.gather_p}


@dataclass(eq=False)
class Derivation:
    """The steps that do not depend on the example, in any scan or checkpoint.

    Attributes:
      leaves: the parameters.
      inputs: the new inputs of the program. Each has an axis for every scan whose steps differ in it.
      derived: for each of them, the value that the steps compute.
      origins: for each of them, the step that computes it and the parameters that it has a gradient for.
      loops: for each value that the steps can compute, the scans whose steps differ in it.
      producers: the step of each such value, with its original outputs.
      sliced_from: or the stack that a scan slices it from.
      counters: or its array, for the counter of a loop.
    """

    leaves: Sequence[Value]
    inputs: list[Value] = field(default_factory=list)
    derived: list[Value] = field(default_factory=list)
    origins: list[tuple[Step, frozenset[int]]] = field(default_factory=list)
    loops: dict[Value, Loops] = field(default_factory=dict)
    producers: dict[Value, tuple[Step, list[Value]]] = field(default_factory=dict)
    sliced_from: dict[Value, Value] = field(default_factory=dict)
    counters: dict[Value, Any] = field(default_factory=dict)

    def __call__(self, leaves: Sequence[jax.Array]) -> list[jax.Array]:
        """The arrays for `inputs`."""
        values: dict[Value, Any] = dict(zip(self.leaves, leaves, strict=True)) | self.counters
        pending = list(self.derived)
        while pending:
            value = pending[-1]
            step, outputs = self.producers.get(value, (None, []))
            needs = (
                []
                if value in values or value.constant is not None
                else step.operands
                if step
                else [self.sliced_from[value]]
            )
            if missing := [v for v in needs if v not in values]:
                pending += missing
                continue
            pending.pop()
            if value.constant is not None:
                values[value] = value.read_constant()
            elif step is not None and value not in values:
                values.update(
                    zip(outputs, self._at_every_step(step, value, [values[v] for v in needs]), strict=True)
                )
            elif needs:
                values[value] = values[needs[0]]
        return [values[value] for value in self.derived]

    def _at_every_step(self, step: Step, output: Value, operands: list[Any]) -> Any:
        def over(loops: Loops, operands: Sequence[Any]) -> Any:
            if not loops:
                return step.bind(operands)
            axes = [0 if loops[0] in self.loops.get(v, ()) else None for v in step.operands]
            if 0 not in axes:
                operands, axes = (
                    [lax.broadcast(x, (loops[0].params["length"],)) for x in operands],
                    [0] * len(axes),
                )
            if is_unusual(step) and step.primitive not in CUSTOM_CALLS and not rule_for(step.primitive):
                sliced = {
                    i: x for i, x in enumerate(operands) if axes[i] == 0
                }  # It may have no rule for vmap.
                return lax.map(
                    lambda one: over(loops[1:], [one.get(i, x) for i, x in enumerate(operands)]), sliced
                )
            return jax.vmap(partial(over, loops[1:]), (axes,))(operands)

        return over(self.loops[output], operands)


def split(program: Body, leaves: Sequence[Value], pinned: set[Step]) -> Derivation:
    """Make the derived weights inputs of `program`, in place. The steps in `pinned` stay in it."""
    derivation = Derivation(leaves)
    moving = flow.learned(program, leaves) & flow.differentiated(program, program.outputs[0])
    # The last step stays too, so that a loss of the parameters alone has a site.
    pinned = pinned | {step for step in program.steps if program.outputs[0] in step.outputs}
    search = _Search(
        derivation, moving, pinned, set(leaves), {v: frozenset([i]) for i, v in enumerate(leaves)}
    )
    derivation.loops.update(dict.fromkeys(leaves, ()))
    search.body(program, (), False)
    if not search.roots:
        return derivation
    used = flow.upstream(program, program.outputs, given=search.roots)
    for value, step in search.roots.items():
        if value in used:
            step.outputs = [Value(v.aval) if v is value else v for v in step.outputs]
            derivation.inputs.append(_through_scans(value, derivation.loops[value]))
            derivation.derived.append(value)
            derivation.origins.append((step, search.parameters[value]))
    program.inputs[len(leaves) : len(leaves)] = derivation.inputs
    kept = Body([], [step for step in program.steps if step.bodies or step.eqn.effects], [])
    read = [
        value
        for step in kept.walk()
        for value in (*step.inputs, *(v for b in step.bodies for v in b.outputs))
    ]
    used = flow.upstream(program, [*program.outputs, *read]) | {*kept.steps}
    program.steps = [step for step in program.steps if step in used]
    return derivation


def _through_scans(value: Value, loops: Loops) -> Value:
    """Have the scans slice `value` from a stack, which is returned."""
    for loop in reversed(loops):
        stack = Value(
            *jax.make_jaxpr(partial(lax.broadcast, sizes=(loop.params["length"],)))(value.aval).out_avals
        )
        loop.inputs, loop.bodies[0].inputs = [*loop.inputs, stack], [*loop.bodies[0].inputs, value]
        value = stack
    return value


@dataclass
class _Search:
    """Finds the `roots`: the results of steps that compute a weight from a weight, and are no views."""

    derivation: Derivation
    moving: set[flow.Node]
    pinned: set[Step]
    weights: set[Value]
    parameters: dict[Value, frozenset[int]]
    roots: dict[Value, Step] = field(default_factory=dict)
    indices: Indices = field(default_factory=Indices)

    def is_shared(self, value: Value) -> bool:
        return value.is_array and (value.constant is not None or value in self.derivation.loops)

    def body(self, body: Body, loops: Loops, in_branch: bool) -> None:
        for step in body.steps:
            self.indices.visit(step, len(loops))
            # A branch that is not taken may hold a NaN, which a pull-back from outside it would pick up.
            allowed = not in_branch or step.primitive is lax.dot_general_p or self.is_view(step)
            if (
                allowed
                and step not in self.pinned
                and not step.eqn.effects
                and all(map(self.is_shared, step.operands))
            ):
                self.shared(step, loops)
            if step.is_scan:
                self.enter(step, loops)
            if not any(value in self.roots for value in step.outputs):
                for inner in step.bodies:
                    self.body(
                        inner,
                        (*loops, step) if step.is_scan else loops,
                        in_branch or step.primitive is lax.cond_p,
                    )

    def enter(self, scan: Step, loops: Loops) -> None:
        self.indices.enter(scan, len(loops))
        for i, (outer, inner) in enumerate(zip(scan.inputs, scan.bodies[0].inputs, strict=True)):
            if i >= scan.carried and self.is_shared(outer):
                self.derivation.loops[inner] = (*self.derivation.loops.get(outer, ()), scan)
                self.derivation.sliced_from[inner] = outer
                self.parameters[inner] = self.parameters.get(outer, frozenset())
                self.weights.update([inner] * (outer in self.weights))
            elif (counter := self.indices.get(inner, len(loops) + 1)) is not None:
                self.derivation.loops[inner] = tuple(
                    s for s, n in zip((*loops, scan), counter.shape, strict=True) if n > 1
                )
                self.derivation.counters[inner] = counter.squeeze()

    def shared(self, step: Step, loops: Loops) -> None:
        differing = {loop for value in step.operands for loop in self.derivation.loops.get(value, ())}
        learned = [value for value in step.operands if value in self.moving]
        # A rule that is not linear has to see each step's whole cotangent: no sum of several, and no part.
        exposed = bool(learned) and not custom.is_linear(step)
        differing = {*loops} if exposed else differing
        for value in step.outputs:
            self.derivation.loops[value] = tuple(loop for loop in loops if loop in differing)
            self.derivation.producers[value] = step, step.outputs
            if value in self.moving and learned:
                self.parameters[value] = frozenset().union(*(self.parameters.get(v, ()) for v in learned))
                if exposed or self.gives_a_weight(step, learned, value):
                    self.weights.add(value)
                    self.roots.update({} if self.is_view(step) else {value: step})

    def gives_a_weight(self, step: Step, learned: Sequence[Value], output: Value) -> bool:
        """Or else an activation, as from a layer whose input is the same for all examples."""
        largest = max(learned, key=lambda value: (prod(value.shape), value not in self.weights))
        is_layer = step.primitive in _SITES or step.is_scan
        return largest in self.weights and not (is_layer and prod(output.shape) < prod(largest.shape))

    def is_view(self, step: Step) -> bool:
        if step.primitive is primitives.remat_p and step.bodies:
            return all(map(self.is_view, step.bodies[0].steps))
        if rule_for(step.primitive) is None:
            return False
        learned, output = [value for value in step.inputs if value in self.moving], step.outputs[0]
        if step.primitive in (lax.mul_p, lax.div_p):
            scalars = [i for i, v in enumerate(step.inputs) if prod(v.shape) == 1 and v not in self.moving]
            return 1 in scalars or (0 in scalars and step.primitive is lax.mul_p)
        if step.primitive in (lax.add_p, lax.sub_p, lax.convert_element_type_p):
            if any(value in self.roots and value.aval.dtype.itemsize < 2 for value in learned):
                return False  # The way back rounds the cotangent to 8 bits.
            return all(value.shape == output.shape and keeps_gradient(value, output) for value in learned)
        return True
