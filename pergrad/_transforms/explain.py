"""A report of the method that each parameter takes."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from pergrad._core.shared import is_shared
from pergrad._tracing.program import user_line
from pergrad._transforms import costs
from pergrad._transforms.call import Call, Transform


class ReportRow(NamedTuple):
    """One parameter.

    Attributes:
      path: its `jax.tree_util.keystr`, or the path of a Keras variable.
      shape: its shape.
      method: "outer", "gram", "embedding", "chunked" or "direct"; "none" if it has no gradient.
      positions: T, how many rows one example puts through it. None if no rule counted them.
      bytes: what is held for it until the sum, for a batch or one microbatch. That includes the
        largest array that backpropagation forms on the way to it. What several share counts for each.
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
    """A `ReportRow` for each parameter, and the number of `examples` that their bytes are for."""

    rows: tuple[ReportRow, ...]
    examples: int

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
        total = _size(sum(row.bytes for row in self.rows))
        return "\n".join([*lines, f"{total} held for {self.examples} examples"])


def explain(
    loss_fn: Callable[..., Any],
    *,
    in_axes: Any = 0,
    keep_batch_dim: bool = True,
    has_aux: bool = False,
    microbatch_size: int | None = None,
    recompute: bool = False,
    precision: str | None = None,
    wrt: Any = None,
) -> Callable[..., Report]:
    """Tell which method each parameter takes, and what it costs in memory.

    It only traces, so any array may be a `jax.ShapeDtypeStruct`.

    Args:
      loss_fn: as for `grad`, and so are the options. With `recompute`, the same bytes are held, but
        for only one layer at a time.

    Returns:
      A function `(params, *args, **kwargs) -> report`. The report prints as a table, and has the
      same data in `.rows`.
    """
    transform = Transform(
        "explain", loss_fn, in_axes, keep_batch_dim, has_aux, microbatch_size, precision, wrt, may_split=False
    )

    def report(params: Any, /, *args: Any, example_weights: ArrayLike | None = None, **kwargs: Any) -> Report:
        leaves, tree = jax.tree.flatten((params, args, kwargs, example_weights))
        abstract = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.ShapeDtypeStruct)}
        reports = []

        def trace(tracers: dict[int, Any]) -> None:
            given = jax.tree.unflatten(tree, [tracers.get(i, x) for i, x in enumerate(leaves)])
            arguments = given if abstract else (params, args, kwargs, example_weights)
            reports.append(transform.solve(_report, *arguments))

        jax.eval_shape(trace, abstract)
        return reports[0]

    return report


def _report(call: Call) -> Report:
    params, columns, weights, backward, examples, *_ = call
    rows = []
    for i, factored in enumerate(backward.factored(columns, weights).grads):
        arrays = jax.tree.leaves([h.terms for h in factored.held], is_leaf=is_shared)
        held = sum(x.size // max(len(x), 1) * x.dtype.itemsize for x in arrays if not is_shared(x))
        cost, blocks = costs.of_leaf(backward, i), factored.leaf.blocks
        step, large = cost.stopped_by, prod(factored.leaf.shape) >= costs.LARGE
        if factored.method == "chunked" or (
            factored.leaf.method == "derived" and factored.method == "direct" and large
        ):
            step = step or next(step for step, leaves in backward.traced.derivation.origins if i in leaves)
        site = next((s.step for each in backward.plans[i].blocks for s, _ in each.sources), None)
        blamed = step or (site if factored.method == "direct" and large and cost.counted else None)
        rows.append(
            ReportRow(
                path=params.paths[i],
                shape=factored.leaf.shape,
                method=factored.method,
                positions=max(block.positions for block in blocks) if cost.counted else None,
                bytes=(held + cost.passing_bytes) * examples,
                primitive=step.primitive.name if step else None,
                source=user_line(blamed) if blamed else None,
            )
        )
    return Report(tuple(rows), examples)


def _size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.{0 if unit == 'B' else 1}f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"
