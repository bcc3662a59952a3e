"""Follow each parameter through views and control flow to the sites that use it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jax import lax
from jax.extend.core import Primitive, primitives

from pergrad._core import compat
from pergrad._core.layout import axis_of, contiguous
from pergrad._core.numerics import common_dtype, wide_dtype
from pergrad._core.uses import Use
from pergrad._tracing import custom, experts, flow, kinds
from pergrad._tracing.indices import Indices
from pergrad._tracing.loss import Traced
from pergrad._tracing.program import CUSTOM_CALLS, Body, Loops, Step, Value, lengths_of
from pergrad._tracing.sites import SITE_RULES, Formula, SiteRule, whole_operand
from pergrad._tracing.views import (
    VIEW_RULES,
    Context,
    Piece,
    Pieces,
    is_view,
    keeps_gradient,
    rule_for,
    scaled_input,
)


@dataclass(eq=False)
class Site:
    """An input of a step through which gradient reaches parameters.

    Attributes:
      step: the step.
      operand: which of its inputs. None if the parameters enter or leave its control flow in a way
        that cannot be followed or tapped.
      formula: how to read the gradient there.
      pieces: the parameters in the input.
      loops: the scans around it, outermost first.
      shared_activation: the step's other inputs are the same for all examples.
    """

    step: Step
    operand: int | None
    formula: Formula
    pieces: Pieces
    loops: Loops
    shared_activation: bool

    def use(self, piece: Piece) -> Use:
        floats = [value.aval for value in self.step.inputs + self.step.outputs if value.is_float]
        dtype, precision = self.formula.multiplies_as or (
            common_dtype(*floats),
            self.step.params.get("precision"),
        )
        if piece.scales or dtype.itemsize < 2:
            dtype = wide_dtype(dtype)
        where = len(self.loops), piece.layout, piece.corner
        return Use(self.formula.op, self.formula.positions, *where, dtype, precision)


class Weight(NamedTuple):
    """A value to follow: a parameter, or a value of the loss that has its own in each step of `loops`."""

    value: Value
    loops: Loops = ()


class Followed(NamedTuple):
    """The weights' sites, and what a cotangent reaches on its way to them."""

    sites: list[Site]
    backpropagated: set[flow.Node]


def derives_weights(traced: Traced) -> bool:
    """Whether the loss may have a function of a weight: a step that ignores the example, and is no view."""
    moving = traced.dependence.moving
    shared = moving - traced.dependence.on_example
    steps = (step for step in traced.program.walk() if not shared.isdisjoint(step.outputs))
    return traced.obstacle is None and not all(is_view(step, moving) for step in steps)


def find_sites(traced: Traced, weights: Sequence[Weight]) -> Followed:
    """No gradient is followed through a weight to what it was computed from."""
    follower = _follow(traced, weights)
    return Followed(follower.sites, follower.backpropagated)


def find_views(traced: Traced) -> dict[Value, Pieces]:
    """Where each view lies in the parameters."""
    follower = _follow(traced, list(map(Weight, traced.leaves)))
    return {value: view for value, (view, _) in follower.views.items()}


def _follow(traced: Traced, weights: Sequence[Weight]) -> "_Follower":
    program, starts = traced.program, {weight.value for weight in weights}
    backpropagated = flow.reached_by_cotangent(program, program.outputs[0], starts)
    follower = _Follower(backpropagated, traced.dependence.on_example)
    for leaf, (value, loops) in enumerate(weights):
        shape = (*lengths_of(loops), *value.shape)
        follower.write(value, (Piece(leaf, contiguous(shape), (0,) * len(shape)),), len(loops))
    follower.starts = starts  # From here on, no view is written over a weight.
    follower.body(program, ())
    return follower


def _site_rule(primitive: Primitive) -> SiteRule | None:
    if primitive in CUSTOM_CALLS:
        return custom.backward_product
    return experts.ragged if compat.is_ragged_dot(primitive) else SITE_RULES.get(primitive)


@dataclass
class _Follower:
    backpropagated: set[flow.Node]
    on_example: set[flow.Node]
    starts: set[Value] = field(default_factory=set)
    sites: list[Site] = field(default_factory=list)
    views: dict[Value, tuple[Pieces, int]] = field(default_factory=dict)
    only_reader: dict[Value, Step] = field(default_factory=dict)
    indices: Indices = field(default_factory=Indices)

    def passes_on(self, value: Value) -> bool:
        """Whether a cotangent reaches `value`, and goes on to what it was computed from."""
        return value in self.backpropagated and value not in self.starts

    def write(self, value: Value, view: Pieces, depth: int) -> None:
        if view and self.passes_on(value) and 0 not in value.shape:
            self.views[value] = view, depth

    def read(self, value: Value, loops: Loops) -> Pieces:
        """A value from outside a loop is the same at each of its steps."""
        view, depth = self.views.get(value, ((), 0))
        axes = [axis_of(loop.params["length"], 0) for loop in loops[depth:]]
        return tuple(piece.spliced(depth, depth, axes, [0] * len(axes)) for piece in view)

    def body(self, body: Body, loops: Loops) -> None:
        inside = [
            value
            for step in body.walk()
            for value in (*step.inputs, *(v for b in step.bodies for v in b.outputs))
        ]
        reads, made = Counter(inside + body.outputs), {v for step in body.steps for v in step.outputs}
        self.only_reader |= {
            v: step for step in body.steps for v in step.inputs if reads[v] == 1 and v in made
        }
        for step in body.steps:
            self.indices.visit(step, len(loops))
            if step.is_scan:
                self.scan(step, loops)
            elif step.bodies:
                self.branches(step, loops)
            elif step in self.backpropagated and not kinds.has_no_derivative(step):
                self.primitive(step, loops)

    def primitive(self, step: Step, loops: Loops) -> None:
        views = [() if value in step.no_gradient else self.read(value, loops) for value in step.inputs]
        used = [i for i, view in enumerate(views) if view]
        if not used:
            return
        context = Context(lengths_of(loops), self.indices, self.on_example)
        empty = any(0 in value.shape for value in step.outputs)
        if empty and len(step.outputs) == 1 and step.primitive in (SITE_RULES | VIEW_RULES):
            return
        if (rule := rule_for(step.primitive)) and (followed := rule(step, views, context)):
            for value, view in zip(step.outputs, followed, strict=True):
                self.write(value, view, len(loops))
            scaled = scaled_input(step, views, context)
            used = [i for i in used if scaled not in (None, i)]
        if used == [0] and (routed := self.routed(step)):
            self.sites.append(Site(*routed, views[0], loops, False))
            return
        for i in used:
            site_rule = _site_rule(step.primitive)
            formula = (site_rule and site_rule(step, i)) or whole_operand(step.inputs[i].shape)
            shared = step not in self.on_example
            self.sites.append(Site(step, i, formula, views[i], loops, shared))

    def routed(self, lookup: Step) -> tuple[Step, int, Formula] | None:
        """The product that is the only reader of the matrices that `lookup` takes, as the table's site."""
        if lookup.primitive not in (lax.gather_p, lax.dynamic_slice_p):
            return None
        step, value = lookup, lookup.outputs[0]
        while (
            (reader := self.only_reader.get(value))
            and reader.primitive is lax.convert_element_type_p
            and keeps_gradient(value, reader.outputs[0])
        ):
            step, value = reader, reader.outputs[0]
        if reader is None or reader.primitive is not lax.dot_general_p or step not in self.on_example:
            return None
        weight = reader.inputs.index(value)
        formula = experts.gathered(lookup, reader, weight)
        return formula and (reader, weight, formula)

    def scan(self, step: Step, loops: Loops) -> None:
        (body,) = step.bodies
        inside = (*loops, step)
        self.indices.enter(step, len(loops))
        for i, (outer, inner) in enumerate(zip(step.inputs, body.inputs, strict=True)):
            if i >= step.carried:
                self.write(inner, self.read(outer, loops), len(inside))
            elif inner in self.backpropagated and (view := self.read(outer, loops)):
                self.sites.append(Site(step, i, whole_operand(outer.shape), view, loops, False))
        self.body(body, inside)
        for i, (inner, outer) in enumerate(zip(body.outputs, step.outputs, strict=True)):
            if self.passes_on(outer) or (i < step.carried and body.inputs[i] in self.backpropagated):
                self.lose(step, inner, inside)

    def branches(self, step: Step, loops: Loops) -> None:
        for body in step.bodies:
            self.body(body, loops)
            for inner, outer in zip(body.outputs, step.outputs, strict=True):
                view = self.read(inner, loops)
                # A scale that the body computed would be out of reach at the site.
                if step.primitive is primitives.remat_p and not any(piece.scales for piece in view):
                    self.write(outer, view, len(loops))
                elif self.passes_on(outer):
                    self.lose(step, inner, loops)

    def lose(self, step: Step, value: Value, loops: Loops) -> None:
        if view := self.read(value, loops):
            self.sites.append(Site(step, None, whole_operand(value.shape), view, loops, False))
