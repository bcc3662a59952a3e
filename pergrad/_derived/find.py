"""Find the steps of a loss that derive weights: those that read parameters and shared arrays alone.

A weight that differs between the steps of a scan is pulled back within each step. That takes parameters with
a layer for each step, and no other use. Any other such step is left to backpropagation, which is slower.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from math import prod

from jax import lax

from pergrad._core.layout import contiguous
from pergrad._derived.derivation import Branches, Derivation, DerivedWeight, Entry
from pergrad._derived.linearity import is_linear
from pergrad._factors.stacks import Stack
from pergrad._tracing import flow, kinds
from pergrad._tracing.follow import find_views
from pergrad._tracing.indices import Indices
from pergrad._tracing.loss import Traced
from pergrad._tracing.obstacles import is_unusual
from pergrad._tracing.program import CUSTOM_CALLS, Body, Loops, Step, Value, lengths_of
from pergrad._tracing.views import Pieces, is_view


def find_derivations(traced: Traced, stacks: Mapping[int, Stack]) -> list[Derivation]:
    """At most one for the whole loss, and one for each scan. `stacks` is by the number of the leaf."""
    refused: set[Value] = set()
    while True:
        search = _Search(traced, refused)
        weights = search.derived_weights()
        entries, unusable = _place_entries(traced, stacks, search, weights)
        if not unusable:
            break
        refused |= unusable
    by_loops = defaultdict(list)
    for weight in weights:
        by_loops[search.loops[weight.value]].append(weight)
    return [search.derivation(loops, own, entries) for loops, own in by_loops.items()]


def _place_entries(
    traced: Traced, stacks: Mapping[int, Stack], search: "_Search", weights: Sequence[DerivedWeight]
) -> tuple[dict[Value, Entry], set[Value]]:
    """The entries behind `weights`, and the layers of stacks that cannot be one."""
    used = frozenset[Value]().union(*(weight.entries for weight in weights))
    entries = {}
    for leaf, value in enumerate(traced.leaves):
        if value in used:
            entries[value] = Entry(value, leaf, contiguous(value.shape))
    layers = [value for value in search.entries if value in used and value not in entries]
    if not layers:
        return entries, set()

    views = find_views(traced)
    for value in layers:
        loops = search.loops[value]
        if (entry := _as_a_layer(value, loops, views.get(value, ()))) is None:
            continue
        if entry.leaf not in stacks or stacks[entry.leaf].layers(entry.layout, len(loops)) is not None:
            entries[value] = entry
    cuts = {*layers, *(weight.value for weight in weights)}
    used_elsewhere = flow.reached_by_cotangent(traced.program, traced.program.outputs[0], cuts)
    times_entered = Counter(entry.leaf for entry in entries.values())

    def is_only_use(entry: Entry | None) -> bool:
        if entry is None:
            return False
        return times_entered[entry.leaf] == 1 and traced.leaves[entry.leaf] not in used_elsewhere

    return entries, {value for value in layers if not is_only_use(entries.get(value))}


def _as_a_layer(value: Value, loops: Loops, view: Pieces) -> Entry | None:
    """None unless each step of `loops` reads all of `value`, unscaled, from its own part of one parameter."""
    if len(view) != 1:
        return None
    (piece,) = view
    is_whole = piece.layout.shape == (*lengths_of(loops), *value.shape)
    if not (is_whole and piece.layout.is_nested) or piece.scales or piece.sign != 1:
        return None
    return Entry(value, piece.weight, piece.layout)


class _Search:
    """One walk through the program, which classifies the values that all examples share.

    Attributes:
      loops: for each shared value, the scans around it up to the innermost one whose steps differ in it.
      entries: for each shared value with a gradient, the parameters or layers of stacks that it depends on.
    """

    def __init__(self, traced: Traced, refused: set[Value]) -> None:
        program = self._program = traced.program
        loss = program.outputs[0]
        self._refused = refused
        self._moving = traced.dependence.moving
        # The last step stays too, so that a loss of the parameters alone has a site.
        self._excluded = traced.alone | {step for step in program.steps if loss in step.outputs}
        self.loops: dict[Value, Loops] = dict.fromkeys(traced.leaves, ())
        self.entries = {leaf: frozenset([leaf]) for leaf in traced.leaves}
        self._views = set(traced.leaves)  # Rearrangements of one parameter.
        self._weights = set(traced.leaves)  # As opposed to activations that all examples share.
        self._results: dict[Value, Step] = {}  # Weights that are no views.
        self._places: dict[Step, tuple[Loops, Branches]] = {}
        self._indices = Indices()
        self._visit(program, (), ())

    def derived_weights(self) -> list[DerivedWeight]:
        """The results to which a cotangent comes from the rest of the loss."""
        if not self._results:
            return []
        reached = flow.reached_by_cotangent(self._program, self._program.outputs[0], self._results)
        weights = []
        for value, step in self._results.items():
            if value in reached:
                weights.append(DerivedWeight(value, step, self.entries[value]))
        return weights

    def derivation(
        self, loops: Loops, weights: list[DerivedWeight], entries: dict[Value, Entry]
    ) -> Derivation:
        behind = frozenset[Value]().union(*(weight.entries for weight in weights))
        wanted = dict.fromkeys(weight.value for weight in weights)
        steps, branches = [], {}
        for step, (own_loops, own_branches) in reversed(self._places.items()):
            if own_loops[: len(loops)] == loops and not wanted.keys().isdisjoint(step.outputs):
                steps.append(step)
                wanted.update(dict.fromkeys(step.operands))
                for value in step.outputs:
                    wanted.pop(value, None)
                    if value in self.entries and value not in behind:
                        branches[value] = own_branches
        inputs = [value for value in wanted if value.constant is None]
        own_entries = [entry for value, entry in entries.items() if value in behind]
        return Derivation(loops, own_entries, weights, steps[::-1], inputs, branches)

    def _is_shared(self, value: Value) -> bool:
        return value.is_array and (value.constant is not None or value in self.loops)

    def _visit(self, body: Body, loops: Loops, branches: Branches) -> None:
        for step in body.steps:
            self._indices.visit(step, len(loops))
            if (
                step not in self._excluded
                and not step.eqn.effects
                and all(map(self._is_shared, step.operands))
            ):
                self._classify(step, loops, branches)
            if not self._results.keys().isdisjoint(step.outputs):
                continue
            if step.is_scan:
                self._enter_scan(step, loops)
                self._visit(step.bodies[0], (*loops, step), branches)
                continue
            for inner in step.bodies:
                self._visit(inner, loops, (*branches, inner) if step.primitive is lax.cond_p else branches)

    def _enter_scan(self, scan: Step, loops: Loops) -> None:
        self._indices.enter(scan, len(loops))
        inside = (*loops, scan)
        for i, (outer, inner) in enumerate(zip(scan.inputs, scan.bodies[0].inputs, strict=True)):
            if i < scan.carried:
                if self._indices.get(inner, len(inside)) is not None:  # A counter.
                    self.loops[inner] = inside
            elif self._is_shared(outer):
                self._take_a_layer(outer, inner, inside)

    def _take_a_layer(self, stack: Value, layer: Value, loops: Loops) -> None:
        if stack not in self._moving or layer not in self._moving:
            self.loops[layer] = loops
        elif stack in self._views and layer not in self._refused:
            self.loops[layer] = loops
            self.entries[layer] = frozenset([layer])
            self._views.add(layer)
            self._weights.add(layer)

    def _classify(self, step: Step, loops: Loops, branches: Branches) -> None:
        """Record a step whose operands are all shared, unless it has to be left to backpropagation."""
        learned = [value for value in step.operands if value in self._moving]
        outputs = [value for value in step.outputs if learned and value in self._moving]
        # A rule that is not linear has to see each step's whole cotangent: no sum of several, and no part.
        nonlinear = bool(outputs) and not is_linear(step, self._moving)
        if branches and (nonlinear or (is_unusual(step) and step.primitive not in CUSTOM_CALLS)):
            return  # The pull-back runs whether or not the branch is taken.
        own = loops if nonlinear else max((self.loops.get(v, ()) for v in step.operands), key=len, default=())
        if outputs and step.primitive is lax.dynamic_slice_p and own != self.loops[learned[0]]:
            self._take_a_layer(learned[0], outputs[0], own)  # `stack[i]` in a counted loop.
            self._places[step] = loops, branches
            return

        entries = frozenset[Value]().union(*(self.entries.get(value, ()) for value in learned))
        weights = [value for value in outputs if nonlinear or self._gives_a_weight(step, learned, value)]
        only_rearranges = not nonlinear and is_view(step, self._moving)
        if weights and not only_rearranges:
            if any(self.loops[entry] != own for entry in entries):
                return  # The steps of a scan share a parameter, but derive different weights from it.
            self._results.update(dict.fromkeys(weights, step))
        elif only_rearranges and len(learned) == 1 and learned[0] in self._views:
            self._views.update(outputs)
        self._weights.update(weights)
        self._places[step] = loops, branches
        self.loops.update(dict.fromkeys(step.outputs, own))
        self.entries.update(dict.fromkeys(outputs, entries))

    def _gives_a_weight(self, step: Step, learned: Sequence[Value], output: Value) -> bool:
        """Or else an activation, as from a layer whose input is the same for all examples."""

        def size_then_activation(value: Value) -> tuple[int, bool]:
            return prod(value.shape), value not in self._weights

        largest = max(learned, key=size_then_activation)
        is_layer = step.primitive in kinds.LAYERS or step.is_scan
        return largest in self._weights and not (is_layer and prod(output.shape) < prod(largest.shape))
