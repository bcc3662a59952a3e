"""Inner products, second moments and sketches, with the backward pass, beside the same on `vmap(grad)`."""

from typing import Any

import jax

import pergrad
from benchmarks.measure import Function, build, check, interleave, seconds, table
from benchmarks.models import stock
from benchmarks.peers.in_jax import each_gradient


def _both_ways(loss: Function) -> dict[str, tuple[Function, Function]]:
    """Each function on pergrad's factors, and on the arrays of `vmap(grad)`."""
    functions = {
        "dot": pergrad.dot,
        "gram": lambda grads, params: pergrad.gram(grads),
        "sum_of_squares": lambda grads, params: pergrad.sum_of_squares(grads),
        "project": lambda grads, params: pergrad.project(grads, jax.random.key(0), 4096),
    }

    def on(function: Function, grads: Function) -> Function:
        return lambda params, batch: function(grads(params, batch), params)

    def factors(params: Any, batch: Any) -> Any:
        return pergrad.per_example_grads(loss)(params, batch)[0]

    return {name: (on(f, factors), on(f, each_gradient(loss))) for name, f in functions.items()}


def rows(name: str) -> list[list[str]]:
    loss, *args = stock.ALL[name]()
    grad = build(jax.grad(loss), *args)
    grad.run()
    ours, theirs = {}, {}
    for function, (factored, plain) in _both_ways(loss).items():
        ours[function], peer = build(factored, *args), build(plain, *args)
        check(f"{function} on {name}", ours[function].run(), peer.run())
        theirs[function] = f"{seconds(peer.run) / seconds(grad.run):.3g}, {peer.bytes / grad.bytes:.3g}"
    _, ratios = interleave({"grad": grad.run} | {function: program.run for function, program in ours.items()})
    return [
        [name, f"`{function}`", f"{ratios[function]:.2f}, {program.bytes / grad.bytes:.2f}", theirs[function]]
        for function, program in ours.items()
    ]


def report() -> str:
    return table(["model", "function", "pergrad", "`vmap(grad)`"], [*rows("mlp"), *rows("gpt")])
