"""The independent reference: backpropagation, one example at a time."""

import re

import jax
import jax.numpy as jnp
import numpy as np

import pergrad


def normal(seed, *shape, scale=1.0):
    return jax.device_put(np.random.default_rng(seed).normal(scale=scale, size=shape))


def weight(seed, *shape):
    return normal(seed, *shape, scale=max(shape) ** -0.5)


def ids(seed, high, *shape):
    return jax.device_put(np.random.default_rng(seed).integers(high, size=shape, dtype=np.int32))


def wide(x):
    return np.asarray(x).astype(np.complex128 if jnp.iscomplexobj(x) else np.float64)


def example_grads(loss, params, *args, in_axes=0, keep_batch_dim=True):
    """A tree like params with float64 leaves `[m, ...]`."""
    axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(args)
    mapped = [
        (x, a) for arg, a in zip(args, axes, strict=True) if a is not None for x in jax.tree.leaves(arg)
    ]
    one = jax.jit(jax.grad(lambda *a: jnp.sum(loss(*a))))

    def pick(arg, axis, j):
        index = [j] if keep_batch_dim else j
        return arg if axis is None else jax.tree.map(lambda x: np.take(np.asarray(x), index, axis), arg)

    m = mapped[0][0].shape[mapped[0][1]]
    each = [one(params, *(pick(arg, a, j) for arg, a in zip(args, axes, strict=True))) for j in range(m)]
    return jax.tree.map(lambda *g: np.stack([wide(x) for x in g]), *each)


def squared(grads):
    return jax.tree.map(lambda g: (abs(g) ** 2).sum(tuple(range(1, g.ndim))), grads)


def norms(grads):
    return np.sqrt(sum(jax.tree.leaves(squared(grads))))


def total_norm(tree):
    return np.sqrt(sum((abs(wide(x)) ** 2).sum() for x in jax.tree.leaves(tree)))


def weighted(grads, weights):
    return jax.tree.map(lambda g: np.tensordot(weights, g, 1), grads)


def clipped(grads, bound):
    return weighted(grads, bound / np.maximum(norms(grads), bound))


def assert_close(actual, expected, rtol=1e-5):
    """Each leaf agrees in norm, relative to itself or, if it is tiny, to a hundredth of the tree."""
    actual, expected = jax.tree.leaves(actual), jax.tree.leaves_with_path(expected)
    floor = 0.01 * total_norm([x for _, x in expected])
    for a, (path, e) in zip(actual, expected, strict=True):
        assert np.shape(a) == np.shape(e)
        error = total_norm(wide(a) - wide(e))
        assert error <= rtol * max(total_norm(e), floor), (jax.tree_util.keystr(path), error, total_norm(e))


def methods(loss, params, *args, **options):
    """The method of each leaf, under its path with the punctuation reduced to dots."""
    rows = pergrad.explain(loss, **options)(params, *args).rows
    return {".".join(re.findall(r"\w+", row.path)): row.method for row in rows}


def check(loss, params, *args, expect, rtol=1e-5, **options):
    """Methods, per-leaf squared norms, the clipped sum and the materialised gradients are right.

    `expect` is the method of every leaf, or a dict with those of some.
    """
    taken = methods(loss, params, *args, **options)
    expect = expect if isinstance(expect, dict) else dict.fromkeys(taken, expect)
    assert {path: taken[path] for path in expect} == expect

    truth = example_grads(loss, params, *args, **options)
    bound = float(np.median(norms(truth))) or 1.0

    @jax.jit
    def run(params, *args):
        grads, stats = pergrad.per_example_grads(loss, **options)(params, *args)
        summed = pergrad.weighted_sum(grads, pergrad.clip(bound)(stats.squared))
        return stats, summed, pergrad.materialize(grads)

    stats, summed, formed = run(params, *args)
    np.testing.assert_allclose(stats.norm, norms(truth), rtol=rtol)
    assert_close(stats.squared, squared(truth), 2 * rtol)
    assert_close(summed, clipped(truth, bound), rtol)
    assert_close(formed, truth, rtol)
    assert jax.tree.map(lambda x: x.dtype, summed) == jax.tree.map(lambda x: x.dtype, params)


def memory(function, *args):
    """Temporaries plus outputs of the compiled function, in bytes."""
    analysis = jax.jit(function).lower(*args).compile().memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def assert_factored(loss, params, *args, m, **options):
    """By `explain` and by compiled memory, no large leaf has a gradient for each example."""
    rows = pergrad.explain(loss, **options)(params, *args).rows
    sizes = [int(np.prod(row.shape)) for row in rows]
    large = [(row, size) for row, size in zip(rows, sizes, strict=True) if 8 * size > max(sizes)]
    assert all(row.method != "direct" for row, _ in large), rows
    step = pergrad.grad(loss, pergrad.clip(1.0), **options)
    assert memory(lambda p, *a: step(p, *a)[0], params, *args) < 4 * m * min(size for _, size in large)
