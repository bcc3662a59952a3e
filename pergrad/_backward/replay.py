"""Evaluate the traced loss again for one example, with a tap at each site."""

from collections import ChainMap, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util

from pergrad._backward.plan import Plan
from pergrad._backward.probes import zeros
from pergrad._backward.sequential import evaluator_of
from pergrad._backward.taps import BranchTap, ScanReduction, ScanTap, SiteTap, WeightTap
from pergrad._core.dense import emit_nothing, gate, tap
from pergrad._core.operands import forward
from pergrad._devices.convolve import convolve
from pergrad._devices.pick import is_pick, pick
from pergrad._tracing import flow, named_axis, opaque
from pergrad._tracing.obstacles import is_unusual
from pergrad._tracing.program import Body, Step, Value, lengths_of

PERTURBATION = -1
"""The number of a probe that emits nothing. What it is attached to counts as being differentiated."""


class _Frame(NamedTuple):
    """What the steps of one body see.

    Attributes:
      values: the arrays of the program.
      untapped: the same for the values that weights are derived from, but with no tap or gradient behind
        them.
      probes: those of the taps, by number.
      inlets: for each `ScanTap` so far, by number, its inlet: zeros that join the results of the loss.
      taken: whether this example takes the branch being evaluated. None outside of any.
    """

    values: ChainMap[Value, Any]
    untapped: ChainMap[Value, Any]
    probes: Mapping[int, Any]
    inlets: dict[int, Any]
    taken: jax.Array | None

    def read(self, value: Value) -> Any:
        return self.values[value] if value.constant is None else value.read_constant()

    def read_untapped(self, value: Value) -> Any:
        return self.untapped[value] if value in self.untapped else self.read(value)

    def inner(self) -> "_Frame":
        return self._replace(values=self.values.new_child(), untapped=self.untapped.new_child(), inlets={})


class Replay:
    """The planned loss, with its taps. `in_scans` has a reduction for each `ScanTap`, by its number."""

    def __init__(self, plan: Plan, in_scans: Mapping[int, ScanReduction]) -> None:
        traced = self._traced = plan.traced
        self._taps, self._in_scans, self._backpropagated = plan.taps, in_scans, plan.followed.backpropagated
        self._on_params, self._on_example = traced.dependence.on_params, traced.dependence.on_example
        self._derived = {weight.value for weight in plan.weights[len(traced.leaves) :]}
        self._deriving = {step for x in plan.derivations for step in x.steps}
        self._site_taps: dict[Step, dict[int, SiteTap]] = defaultdict(dict)
        self._scan_taps: dict[Step, dict[int, ScanTap]] = defaultdict(dict)
        self._weight_taps: dict[Value, tuple[int, WeightTap]] = {}
        self._branch_taps: dict[Body, dict[int, BranchTap]] = defaultdict(dict)
        self._stacked: dict[Step, list[int]] = defaultdict(list)
        for number, each in enumerate(plan.taps):
            if isinstance(each, SiteTap):
                self._site_taps[each.site.step][number] = each
            elif isinstance(each, ScanTap):
                self._scan_taps[each.loops[-1]][number] = each
            elif isinstance(each, BranchTap):
                self._branch_taps[each.body][number] = each
            else:
                self._weight_taps[each.value] = number, each
            for loop in each.stacked_by:
                self._stacked[loop].append(number)
        # What lies downstream of a tap or a formed parameter, so that this pass differentiates it.
        self._after_an_end = flow.learned(traced.program, self._ends_of_backward_pass(plan))

    def _ends_of_backward_pass(self, plan: Plan) -> list[Value]:
        """The values whose cotangents are read: by a tap, or as a formed gradient."""
        ends = [leaf for i, leaf in enumerate(plan.traced.leaves) if plan.weights[i].formed]
        ends += self._weight_taps
        for step in self._site_taps:
            ends += step.outputs
        return ends

    def probes(self) -> dict[int, Any]:
        """Zeros for the taps that emit all the way out. Their cotangents will be the emissions."""
        probes = {PERTURBATION: jnp.zeros(())}
        for number, each in enumerate(self._taps):
            if isinstance(each, ScanTap):
                probes[number] = each.probe(self._in_scans[number])
            elif each.depth == 0:
                probes[number] = each.probe()
        return probes

    def __call__(
        self,
        leaves: Sequence[Any],
        formed: Mapping[int, Any],
        example: Sequence[Any],
        probes: Mapping[int, Any],
    ) -> tuple[list[Any], dict[int, Any]]:
        """The loss's results, and the inlets.

        `formed` holds the leaves again whose gradients backpropagation is to form.
        """
        untapped = dict(zip(self._traced.leaves, leaves, strict=True))
        values = dict(zip(self._traced.program.inputs, [*leaves, *example], strict=True))
        values.update({self._traced.leaves[i]: x for i, x in formed.items()})
        frame = _Frame(ChainMap(values), ChainMap(untapped), probes, {}, None)
        return self._body(self._traced.program, frame), frame.inlets

    def _body(self, body: Body, frame: _Frame) -> list[Any]:
        for step in body.steps:
            name_stack = source_info_util.current_name_stack() + step.eqn.source_info.name_stack
            located = source_info_util.user_context(step.eqn.source_info.traceback, name_stack=name_stack)
            with located, step.eqn.ctx.manager:
                evaluate = self._deriving_step if step in self._deriving else self._step
                self._define(step.outputs, evaluate(step, frame), frame)
        results = list(map(frame.read, body.outputs))
        for number, each in self._branch_taps.get(body, {}).items():
            tapped = {i: results[i] for i, value in enumerate(body.outputs) if value in self._backpropagated}
            tapped = each.attach(tapped, frame.taken, frame.probes[number])
            results = [tapped.get(i, x) for i, x in enumerate(results)]
        return results

    def _define(self, values: Sequence[Value], arrays: Sequence[Any], frame: _Frame) -> None:
        for value, array in zip(values, arrays, strict=True):
            if value in self._derived:
                array = frame.untapped.setdefault(value, array)
            if value in self._weight_taps:
                number, weight_tap = self._weight_taps[value]
                array = weight_tap.attach(array, frame.taken, frame.probes[number])
            frame.values[value] = array

    def _deriving_step(self, step: Step, frame: _Frame) -> Sequence[Any]:
        """The pull-back stands in for backpropagation here, so no gradient may flow through the step."""
        operands = list(map(frame.read_untapped, step.operands))
        learned = [i for i, value in enumerate(step.operands) if value in self._on_params]
        results = forward(step.bind, operands, learned if step.bodies or is_unusual(step) else [])
        frame.untapped.update(zip(step.outputs, results, strict=True))
        has_other_uses = any(
            value in self._backpropagated and value in self._on_params and value not in self._derived
            for value in step.outputs
        )
        return self._step(step, frame) if has_other_uses else results

    def _step(self, step: Step, frame: _Frame) -> Sequence[Any]:
        operands = list(map(frame.read, step.inputs))
        if opaque.may_hold_a_rule(step):
            operands = [
                self._perturbed(value, x, frame) for value, x in zip(step.inputs, operands, strict=True)
            ]
        taps = self._site_taps.get(step, {})
        for number, each in taps.items():
            if each.site.formula.on_operand and (i := each.site.operand) is not None:
                (operands[i],) = each.attach([operands[i]], frame.read, frame.taken, frame.probes[number])
        results = self._evaluate(step, operands, frame)
        floats = [i for i, value in enumerate(step.outputs) if value.is_float]
        for number, each in taps.items():
            if not each.site.formula.on_operand:
                tapped = each.attach(
                    [results[i] for i in floats], frame.read, frame.taken, frame.probes[number]
                )
                for i, z in zip(floats, tapped, strict=True):
                    results[i] = z
        return results

    def _perturbed(self, value: Value, array: Any, frame: _Frame) -> Any:
        """JAX runs a custom forward rule only if it differentiates an operand. `jax.grad` would."""
        has_a_tap_behind_it = value in self._backpropagated and value in self._on_example
        if value not in self._on_params or not value.is_float or has_a_tap_behind_it:
            return array
        return tap(emit_nothing, array, None, frame.probes[PERTURBATION])

    def _evaluate(self, step: Step, operands: list[Any], frame: _Frame) -> list[Any]:
        if step.is_scan:
            return self._scan(step, operands, frame)
        if step.bodies:
            control_flow = self._cond if step.primitive is lax.cond_p else self._checkpoint
            return control_flow(step, operands, frame)
        if step in self._traced.alone:
            return evaluator_of(step, self._traced)(step, operands)
        if step.primitive is lax.psum_p and step.params["axes"] == (self._traced.axis_name,):
            return named_axis.psum(step, operands)
        if step.primitive is lax.conv_general_dilated_p:
            return [convolve(operands[0], operands[1], step.inputs[1] in self._on_example, step.params)]
        if step.primitive is lax.gather_p and is_pick(operands[0], operands[1], step.params):
            return [pick(step.bind, operands[0], operands[1], step.params)]
        return step.bind(operands)

    def _scan(self, step: Step, operands: list[Any], outer: _Frame) -> list[Any]:
        (body,) = step.bodies

        def one_step(carry: list[Any], sliced: Any) -> tuple[list[Any], Any]:
            layers, own_probes = sliced
            probes = {**outer.probes, **own_probes}
            frame = outer.inner()._replace(probes=probes)
            frame.values.update(zip(body.inputs, carry + layers, strict=True))
            for number, scan_tap in self._scan_taps.get(step, {}).items():
                attached = scan_tap.attach(self._in_scans[number], frame.read_untapped, probes[number])
                frame.inlets[number], inner_probes = attached
                probes.update(inner_probes)
            self._define(body.inputs, carry + layers, frame)
            outputs = self._body(body, frame)
            return outputs[: step.carried], (outputs[step.carried :], frame.inlets)

        probes = {number: outer.probes[number] for number in self._stacked.get(step, ())}
        options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
        carry, sequences = operands[: step.carried], operands[step.carried :]
        carry, (stacked, inlets) = lax.scan(one_step, carry, (sequences, probes), **options)
        outer.inlets.update(inlets)
        return carry + stacked

    def _checkpoint(self, step: Step, operands: list[Any], outer: _Frame) -> list[Any]:
        def inside(*operands: Any) -> Any:
            frame = outer.inner()
            frame.values.update(zip(step.inputs, operands, strict=True))
            return self._body(step.bodies[0], frame), frame.inlets

        options = {name: step.params[name] for name in ("policy", "prevent_cse")}
        results, inlets = jax.checkpoint(inside, **options)(*operands)
        outer.inlets.update(inlets)
        return results

    def _cond(self, step: Step, operands: list[Any], outer: _Frame) -> list[Any]:
        (index,) = operands
        if step.inputs[0] not in self._on_example:
            return self._shared_cond(step, index, outer)
        # `vmap` would run every branch too, but only after copying the weights for each example.
        results = []
        for i, body in enumerate(step.bodies):
            taken = index == i if outer.taken is None else outer.taken & (index == i)
            frame = outer.inner()._replace(taken=taken, inlets=outer.inlets)
            for value in _free_floats(body):
                if value in self._on_example:
                    frame.values[value] = gate(outer.read(value), taken)
                elif value in self._after_an_end:
                    frame.values[value] = gate(self._perturbed(value, outer.read(value), outer), taken)
            results.append(self._body(body, frame))
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    def _shared_cond(self, step: Step, index: jax.Array, outer: _Frame) -> list[Any]:
        """Every branch has to return the inlets of all of them."""
        inside, unused = set(Body([], [step], []).walk()), {}
        for of_scan in self._scan_taps.values():
            for number, each in of_scan.items():
                if each.loops[-1] in inside:
                    loops = tuple(loop for loop in each.loops if loop in inside)
                    unused[number] = zeros(self._in_scans[number].given, lengths_of(loops))

        def branch(body: Body) -> Any:
            frame = outer.inner()
            return self._body(body, frame), unused | frame.inlets

        results, inlets = lax.switch(index, [partial(branch, body) for body in step.bodies])
        outer.inlets.update(inlets)
        return results


def _free_floats(body: Body) -> list[Value]:
    """The floating-point values that a body reads from outside."""
    defined, read = set(body.inputs), list(body.outputs)
    for step in body.walk():
        defined.update(step.outputs)
        read += step.inputs
        for inner in step.bodies:
            defined.update(inner.inputs)
            read += inner.outputs
    return [v for v in dict.fromkeys(read) if v not in defined and v.constant is None and v.is_float]
