"""Which values depend on which."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jax import lax

from pergrad._tracing import kinds
from pergrad._tracing.program import Body, Step, Value

Node = Value | Step | None
"""None stands for all the mutable references, through which any write may reach any read."""


class Dependence(NamedTuple):
    """What has a derivative in the parameters, what depends on the example, and what a cotangent reaches."""

    on_params: set[Node]
    on_example: set[Node]
    reaches_loss: set[Node]

    @property
    def moving(self) -> set[Node]:
        """What lies on a path of the gradient."""
        return self.on_params & self.reaches_loss


def downstream(program: Body, starts: Iterable[Node]) -> set[Node]:
    """What depends on `starts`."""
    return _reach(_edges(program), starts)


def upstream(program: Body, targets: Iterable[Value], given: Container[Node] = ()) -> set[Node]:
    """What `targets` depend on, if the values in `given` depend on nothing."""
    return _reach(((b, a) for a, b in _edges(program) if b not in given), targets)


def reached_by_cotangent(program: Body, loss: Value, stops: Container[Node] = ()) -> set[Node]:
    """What a cotangent of `loss` can reach, if it goes no further than the values in `stops`."""

    def passes(source: Node, target: Node) -> bool:
        is_dropped = isinstance(target, Step) and source in target.no_gradient
        return _has_gradient(source) and target not in stops and not is_dropped

    return _reach(((b, a) for a, b in _edges(program) if passes(a, b)), [loss])


def learned(program: Body, leaves: Iterable[Value]) -> set[Node]:
    """What has a derivative with respect to `leaves`."""
    return _reach(((a, b) for a, b in _edges(program) if _has_gradient(b)), leaves)


def largest_downstream(program: Body, nodes: set[Node]) -> dict[Node, int]:
    """For each of `nodes`, the bytes of the largest value that it leads to without leaving them."""
    before: Mapping[Node, list[Node]] = defaultdict(list)
    for a, b in _edges(program):
        if a in nodes and b in nodes:
            before[b].append(a)
    largest: dict[Node, int] = {}
    for value in sorted((x for x in nodes if isinstance(x, Value)), key=lambda x: -x.bytes):
        pending: list[Node] = [value]
        while pending:
            if (node := pending.pop()) not in largest:
                largest[node] = value.bytes
                pending += before[node]
    return largest


def _has_gradient(node: Node) -> bool:
    if isinstance(node, Step):
        return not kinds.has_no_derivative(node)
    return node is None or not node.is_array or (node.is_float and not node.no_derivative)


def _edges(program: Body) -> Iterator[tuple[Node, Node]]:
    for step in program.walk():
        for body in step.bodies:
            yield from zip(body.outputs, step.outputs, strict=True)
        if step.is_scan:
            (body,) = step.bodies
            yield from zip(step.inputs, body.inputs, strict=True)
            yield from zip(body.outputs[: step.carried], body.inputs, strict=False)
        elif step.primitive is lax.cond_p or not step.bodies:
            yield from ((value, step) for value in step.inputs)
            yield from ((step, value) for value in step.outputs)
            if not all(value.is_array for value in step.inputs + step.outputs):
                yield from ((step, None), (None, step))


def _reach(edges: Iterable[tuple[Node, Node]], start: Iterable[Node]) -> set[Node]:
    neighbours: Mapping[Node, list[Node]] = defaultdict(list)
    for a, b in edges:
        neighbours[a].append(b)
    seen = set(start)
    pending: list[Node] = list(seen)
    while pending:
        new: Sequence[Node] = [node for node in neighbours[pending.pop()] if node not in seen]
        seen.update(new)
        pending += new
    return seen
