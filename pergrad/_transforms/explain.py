"""A report of the method that each parameter takes."""

import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple, assert_never

import jax
from jax.typing import ArrayLike

from pergrad._backward.plan import Index, Plan
from pergrad._backward.run import Pass, measured_grads
from pergrad._backward.sequential import looped_steps
from pergrad._core import compat
from pergrad._gradients.leaf import LeafGrads
from pergrad._inputs import examples
from pergrad._privacy.rules import Rule
from pergrad._sharded import dissolve
from pergrad._sharded.region import Region
from pergrad._summing.schedule import Schedule
from pergrad._tracing import opaque
from pergrad._tracing.loss import Traced
from pergrad._tracing.program import Step, user_line
from pergrad._transforms import costs, pipelines
from pergrad._transforms.held import Shards, held_bytes, shards_of
from pergrad._transforms.inputs import Arguments, Inputs, on_its_mesh
from pergrad._transforms.options import Options


class ReportRow(NamedTuple):
    """One parameter.

    Attributes:
      path: its `jax.tree_util.keystr`, or the path of a Keras variable.
      shape: its shape.
      method: "outer", "gram", "embedding", "chunked" or "direct"; "none" if it has no gradient.
        A stack, or a weight that the loss splits, is "gram" even at T = 1.
      positions: T, how many rows one example puts through it. None if no rule counted them.
      bytes: what is held for it until the sum, for a batch or one microbatch. That includes the
        arrays that all examples share, and the largest array that backpropagation forms on the way to it.
        With `recompute` or a bound for each layer, one layer of a stack counts.
        What several parameters hold together counts for each.
      primitive: the primitive without a rule that left it to the direct or chunked method, or None.
      source: the `file:line` of the user's code that called that primitive, or of the layer where a large
        parameter is cheapest to form. Otherwise None.
    """

    path: str
    shape: tuple[int, ...]
    method: str
    positions: int | None
    bytes: int
    primitive: str | None
    source: str | None


@dataclass(frozen=True, repr=False)
class Report:
    """What `explain` gives. It prints as a table.

    Attributes:
      rows: a `ReportRow` for each parameter.
      examples: the size of the batch, or of the microbatch, that the bytes are for.
      bytes: the most that is held at one time.
      per_device: True on a mesh, where all bytes are one device's.
      notes: a note for each operation that runs in a loop over the examples, and for each `shard_map`
        that leaves a parameter to the direct method.
    """

    rows: tuple[ReportRow, ...]
    examples: int
    bytes: int
    per_device: bool
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        table = [("parameter", "shape", "method", "T", "held", "no rule for")]
        for row in self.rows:
            blame = (
                f"{row.primitive or '(cheaper to form)'} at {os.path.basename(row.source)}"
                if row.source
                else ""
            )
            count = "-" if row.positions is None else str(row.positions)
            table.append((row.path or "params", str(row.shape), row.method, count, _size(row.bytes), blame))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                f"{cell:{side}{width}}" for cell, side, width in zip(cells, "<<<>><", widths, strict=True)
            ).rstrip()
            for cells in table
        ]
        where = " on each device" if self.per_device else ""
        return "\n".join(
            [*lines, f"{_size(self.bytes)} held{where} for {self.examples} examples", *self.notes]
        )


def explain(
    loss_fn: Callable[..., Any],
    rescale: Rule | None = None,
    *,
    in_axes: Any = 0,
    keep_batch_dim: bool = True,
    has_aux: bool = False,
    microbatch_size: int | None = None,
    recompute: bool = False,
    precision: str | None = None,
    wrt: Any = None,
    stacks: Any = None,
    axis_name: Hashable | None = None,
) -> Callable[..., Report]:
    """Tell which method each parameter takes, and what it costs in memory.

    It only traces, so any array may be a `jax.ShapeDtypeStruct`.

    Args:
      loss_fn: as for `grad`, and so are `rescale` and the options. With `recompute`, or a rule that
        clips each layer apart, only one layer is held at a time.

    Returns:
      A function `(params, *args, **kwargs) -> report`. The report prints as a table, and has the
      same data in `.rows`.
    """
    options = Options(caller="explain", **locals())

    def report(params: Any, /, *args: Any, example_weights: ArrayLike | None = None, **kwargs: Any) -> Report:
        leaves, tree = jax.tree.flatten((params, args, kwargs, example_weights))
        abstract = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.ShapeDtypeStruct)}
        reports = []

        def trace(tracers: dict[int, Any]) -> None:
            given = jax.tree.unflatten(tree, [tracers.get(i, x) for i, x in enumerate(leaves)])
            arguments = given if abstract else (params, args, kwargs, example_weights)
            stood_for = {id(tracer): abstract[i] for i, tracer in tracers.items()}

            def pipeline(options: Options, inputs: Inputs) -> Report:
                of_params = [_sharding(stood_for.get(id(x), x)) for x in inputs.home.leaves]
                column, axis = examples.first_column(args, in_axes, "explain")
                shards = shards_of(_sharding(column), axis, of_params)
                return _report(*pipelines.prepare(options, inputs), shards)

            reports.append(on_its_mesh(pipeline, options, Arguments(*arguments)))

        jax.eval_shape(trace, abstract)
        return reports[0]

    return report


def _sharding(x: Any) -> Any:
    return jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else getattr(x, "sharding", None)


def _report(whole_batch: Pass, schedule: Schedule, shards: Shards) -> Report:
    plan, rows, notes = whole_batch.plan, [], dict[Step, str]()
    leaves = measured_grads(whole_batch).grads
    held = held_bytes(plan, leaves, schedule.microbatch, shards, _moments(plan, schedule))
    of_leaves, count = costs.of_leaves(plan), -(-schedule.microbatch // shards.examples)
    total = held.total + count * max(cost.passing + cost.cotangent for cost in of_leaves)
    total += count * sum(cost.stacked for cost in of_leaves) + costs.shared_bytes(plan)
    for i, (grads, cost) in enumerate(zip(leaves, of_leaves, strict=True)):
        without_a_rule, blamed = _blame(plan, i, grads, cost)
        if without_a_rule and (note := _why_a_shard_map_is_closed(without_a_rule)):
            notes[without_a_rule] = note
        positions = max((block.positions for block in grads.info.blocks), default=None)
        rows.append(
            ReportRow(
                path=whole_batch.params.paths[i],
                shape=grads.info.shape,
                method=grads.method,
                positions=positions if cost.counted else None,
                bytes=held.each[i] + count * (cost.stacked + cost.cotangent),
                primitive=without_a_rule.primitive.name if without_a_rule else None,
                source=user_line(blamed) if blamed else None,
            )
        )
    for step, note in _loops_over_examples(plan.traced).items():
        notes[step] = f"{notes[step]} {note}" if step in notes else note
    return Report(
        tuple(rows),
        schedule.microbatch,
        total,
        shards.examples * max(shards.parameters) > 1,
        tuple(dict.fromkeys(notes.values())),
    )


def _moments(plan: Plan, schedule: Schedule) -> dict[Index, Any]:
    """The blocks that are summed at once. Those with equal values are held together."""
    match schedule.way:
        case "at_the_end" | "by_layer":
            groups = [group.blocks for group in schedule.early_groups]
        case "recompute":
            groups = [[(i, j)] for i, leaf in enumerate(plan.leaves) for j in range(len(leaf.blocks))]
        case _:
            assert_never(schedule.way)
    return {index: plan.loops_of[index] or number for number, group in enumerate(groups) for index in group}


def _blame(plan: Plan, leaf: int, grads: LeafGrads, cost: costs.LeafCost) -> tuple[Step | None, Step | None]:
    """The step that has no rule, and the step whose line is worth naming."""
    is_large_and_formed = grads.method == "direct" and prod(grads.info.shape) >= costs.LARGE
    step = cost.stopped_by
    if step is None and (grads.method == "chunked" or is_large_and_formed):
        step = cost.derived_by
    if step is None and is_large_and_formed and (cost.counted or plan.weights[leaf].stopped_by is None):
        return None, next((use.site.step for use in plan.weights[leaf].site_uses), None)
    return step, step


def _loops_over_examples(traced: Traced) -> dict[Step, str]:
    def place(step: Step) -> str:
        inside = [x.primitive for x in opaque.with_all_inside(step)]
        name = "shard_map" if any(map(compat.is_shard_map, inside)) else step.primitive.name
        name = "cuDNN attention" if any(map(compat.is_cudnn_attention, inside)) else name
        return f"{name} at {user_line(step)}"

    if (cause := traced.obstacle) is not None:
        return {cause: f"The whole loss runs in a loop over the examples, because of {place(cause)}."}
    return {step: f"The {place(step)} runs in a loop over the examples." for step in looped_steps(traced)}


def _why_a_shard_map_is_closed(step: Step) -> str | None:
    """None unless `step` is one, or is what pergrad has wrapped one in."""
    primal = compat.primal_of_upgraded_rule(step.eqn)
    inside = opaque.with_all_inside(step) if primal is None else opaque.all_steps(primal)
    mapped = next((x for x in inside if compat.is_shard_map(x.primitive)), None)
    if mapped is None:
        return None
    reason = dissolve.reason_to_keep(Region(mapped.eqn, [None] * len(mapped.operands))) or (
        "it has no plain layer, or the call has one device and no mesh from jax.set_mesh"
    )
    return f"Weights are not followed into the shard_map at {user_line(step)}, because {reason}."


def _size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.{0 if unit == 'B' else 1}f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"
