"""Small random losses, built from views, products, convolutions, look-ups, sharing and control flow.

A program is a chain of layers on a hidden state `[T, width]`. A layer gets its weight through a chain
of views, built backwards from the shape it needs, that ends in a new leaf or in one used before. Layers and
views are wrapped at random in steps that carry a jaxpr, around rules that are not linear or skip operands.
"""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import lax
from jax.custom_batching import sequential_vmap

WIDTHS = (4, 6, 8, 12, 16, 24)

squashed_gradient = jax.custom_vjp(lambda w: w)
squashed_gradient.defvjp(lambda w: (w, None), lambda _, z: (jnp.tanh(z),))
own_product = jax.custom_vjp(lambda h, w: h @ w)
own_product.defvjp(
    lambda h, w: (h @ w, (h, w)), lambda saved, z: (z @ saved[1].T, 2 * saved[0].T @ jnp.tanh(z))
)
limited_gradient = jax.custom_vjp(lambda w, limit: w)
limited_gradient.defvjp(lambda w, limit: (w, limit), lambda limit, z: (jnp.clip(z, -limit, limit), None))
scaled_gradient = jax.custom_vjp(lambda w, scale: w)
scaled_gradient.defvjp(lambda w, scale: (w, scale), lambda scale, z: (scale * z, None))

skipping_product = jax.custom_vjp(lambda h, w: h @ w)


def saving_what_is_needed(h, w):
    return h.value @ w.value, (w.value if h.perturbed else None, h.value if w.perturbed else None)


def skipping_the_rest(saved, z):
    w, h = saved
    if isinstance(z, jax.custom_derivatives.SymbolicZero):
        return None, None
    return None if w is None else z @ w.T, None if h is None else jnp.einsum("...p,...q->pq", h, z)


skipping_product.defvjp(saving_what_is_needed, skipping_the_rest, symbolic_zeros=True)


def in_custom_vmap(function):
    """JAX cannot transpose a `custom_vmap`, so each pass has its own inside a rule."""
    outer = jax.custom_vjp(sequential_vmap(function))
    backward = sequential_vmap(lambda xs, z: jax.vjp(function, *xs)[1](z))
    outer.defvjp(lambda *xs: (sequential_vmap(function)(*xs), xs), backward)
    return outer


class Builder:
    def __init__(self, draw, narrow):
        self.draw, self.narrow, self.shapes, self.notes = draw, narrow, {}, []

    def choose(self, *options):
        return self.draw(st.sampled_from(options))

    def number(self, low, high):
        return self.draw(st.integers(low, high))

    def wrapped(self, function):
        """`function`, of float arrays, in a step that carries it as a jaxpr."""
        kind = self.choose("shard_map", "unchecked shard_map", "platform", "jit", "checkpoint", "custom_vmap")
        self.notes.append(f"in {kind}")
        if kind.endswith("shard_map"):
            mesh = jax.make_mesh((2,), ("devices",), (jax.sharding.AxisType.Auto,))
            specs = dict(in_specs=jax.P(), out_specs=jax.P(), check_vma=kind == "shard_map")
            return jax.shard_map(function, mesh=mesh, **specs)
        if kind == "platform":
            return lambda *xs: lax.platform_dependent(
                *xs, cpu=function, default=lambda *xs: 2 * function(*xs)
            )
        if kind == "custom_vmap":
            return in_custom_vmap(function)
        return {"jit": jax.jit, "checkpoint": jax.checkpoint}[kind](lambda *xs: function(*xs))

    def leaf(self, shape):
        """A new leaf, or an old one that is sliced or reshaped to fit."""
        sliceable = [
            n for n, s in self.shapes.items() if len(s) == len(shape) and np.all(np.array(s) >= shape)
        ]
        reshapeable = [n for n, s in self.shapes.items() if prod(s) == prod(shape)]
        if sliceable + reshapeable and self.number(0, 3):
            name = self.choose(*sliceable, *reshapeable)
            self.notes.append(f"reuse {name} as {shape}")
            if name in reshapeable:
                return lambda p: p[name].reshape(shape)
            starts = [self.number(0, a - b) for a, b in zip(self.shapes[name], shape, strict=True)]
            return lambda p: lax.slice(p[name], starts, np.add(starts, shape).tolist())
        name = f"w{len(self.shapes)}"
        self.shapes[name] = shape
        self.notes.append(f"new {name} {shape}")
        return lambda p: p[name]

    def view(self, shape, depth=2):
        shape = tuple(shape)
        if depth == 0 or self.number(0, 2) == 0:
            return self.leaf(shape)
        kind = self.choose(
            "transpose", "transpose", "reshape", "slice", "split", "concatenate", "stack", "index",
            "scale", "flip", "add", "pad", "broadcast", "frozen", "nonlinear",
            "masked", "normalised", "centred", "adapted", "own rule", "nearly singular", "narrow",
            "hidden", "hidden",
        )  # fmt: skip
        axis = self.number(0, len(shape) - 1)
        self.notes.append(f"{kind} on axis {axis} of {shape}")

        def inner(size):
            return self.view((*shape[:axis], *size, *shape[axis + 1 :]), depth - 1)

        n = shape[axis]
        if kind == "transpose":
            order = self.draw(st.permutations(range(len(shape))))
            source = self.view([shape[i] for i in np.argsort(order)], depth - 1)
            return lambda p: source(p).transpose(order)
        if kind == "reshape":
            size = prod(shape)
            rows = self.choose(*(k for k in range(1, size + 1) if size % k == 0))
            source = self.view(self.choose((size,), (rows, size // rows)), depth - 1)
            return lambda p: source(p).reshape(shape)
        if kind == "slice":
            start, step = self.number(0, 3), self.choose(1, 1, 2, 3)
            source = inner([start + n * step + self.number(0, 2)])
            return lambda p: lax.slice_in_dim(source(p), start, start + n * step, step, axis)
        if kind == "split":
            source, part = inner([3 * n]), self.number(0, 2)
            return lambda p: jnp.split(source(p), 3, axis)[part]
        if kind == "index":
            source, part = inner([2, n]), self.number(0, 1)
            return lambda p: jnp.unstack(source(p), axis=axis)[part]
        if kind in ("concatenate", "pad") and n > 1:
            cut = self.number(1, n - 1)
            first = inner([cut])
            if kind == "pad":
                return lambda p: jnp.pad(
                    first(p), [(n - cut, 0) if i == axis else (0, 0) for i in range(len(shape))]
                )
            second = inner([n - cut])
            return lambda p: jnp.concatenate([first(p), second(p)], axis)
        if kind == "stack" and n <= 3 and len(shape) > 1:
            parts = [inner([]) for _ in range(n)]
            return lambda p: jnp.stack([part(p) for part in parts], axis)
        if kind == "broadcast":
            source = inner([1])
            return lambda p: jnp.broadcast_to(source(p), shape)
        if kind == "nearly singular":
            coefficients = self.view((*shape[:-1], 12), 0)
            basis = 1 + self.choose(1e-2, 1e-3) * np.cos(np.arange(12 * shape[-1])).reshape(12, -1)
            return lambda p: (coefficients(p)[..., None] * basis.astype(coefficients(p).dtype)).sum(-2) / 4
        source = inner([n])
        if kind == "narrow" and self.narrow:
            return lambda p: source(p).astype(jnp.float8_e4m3fn).T.astype(source(p).dtype).T
        if kind == "hidden":
            function = self.wrapped(self.choose(squashed_gradient, squashed_gradient, jnp.sin))
            return lambda p: function(source(p))
        if kind == "add":
            other = inner([n])
            return lambda p: source(p) - 0.5 * other(p)
        if kind == "adapted":
            rank = self.choose(2, 2, 0)
            down, up = self.view((*shape[:-1], rank), 0), self.view((rank, shape[-1]), 0)
            return lambda p: source(p) + down(p) @ up(p)
        mask = np.indices(shape).sum(0) % 3 > 0
        return {
            "masked": lambda p: source(p) * mask,
            "normalised": lambda p: source(p) * lax.rsqrt((source(p) ** 2).sum(axis, keepdims=True) + 1),
            "centred": lambda p: source(p) - source(p).mean(axis, keepdims=True),
            "own rule": lambda p: squashed_gradient(source(p)),
            "flip": lambda p: jnp.flip(source(p), axis),
            "frozen": lambda p: lax.stop_gradient(source(p)),
            "nonlinear": lambda p: jnp.sin(source(p)),
        }.get(kind, lambda p: -source(p) / jnp.sqrt(2.0))

    def layer(self, p, q, depth=2):
        """A function `(params, h[T, p], ids[T]) -> [T, q]`."""
        kinds = [
            "matmul",
            "matmul",
            "left",
            "heads",
            "experts",
            "conv",
            "lookup",
            "bias",
            "pair",
            "penalty",
            "routed",
            "custom",
            "guarded",
            "contrast",
            "hidden_product",
            "hidden_product",
        ]
        if depth:
            kinds += ["jit", "remat", "cond"] + [
                "shared",
                "stack",
                "fori",
                "nested",
                "stepwise",
                "recurrent",
            ] * (p == q)
        kind = self.choose(*kinds)
        self.notes.append(f"{kind} {p}->{q}")
        return getattr(self, kind)(p, q, depth - 1)

    def matmul(self, p, q, _):
        w = self.view((p, q))
        return lambda params, h, ids: jnp.tanh(h @ w(params))

    def left(self, p, q, _):
        w = self.view((q, p))
        return lambda params, h, ids: jnp.sin(w(params) @ h.T).T

    def heads(self, p, q, _):
        w = self.view((2, p, q // 2))
        return lambda params, h, ids: jnp.tanh(jnp.einsum("tp,apk->tak", h, w(params))).reshape(-1, q)

    def experts(self, p, q, _):
        w = self.view((2, p // 2, q // 2))
        return lambda params, h, ids: jnp.einsum("tep,epq->teq", h.reshape(len(h), 2, -1), w(params)).reshape(
            -1, q
        )

    def conv(self, p, q, _):
        groups, size = self.choose(1, 1, 2), self.number(1, 3)
        w = self.view((size, p // groups, q))
        options = {
            "window_strides": [self.number(1, 2)],
            "padding": [(self.number(0, 2), 2 * size)],
            "lhs_dilation": [self.number(1, 2)],
            "rhs_dilation": [self.number(1, 2)],
            "dimension_numbers": ("NWC", "WIO", "NWC"),
            "feature_group_count": groups,
        }

        def apply(params, h, ids):
            z = lax.conv_general_dilated(h[None], w(params), **options)[0]
            return jnp.tanh(jnp.resize(z, (len(h), q)))

        return apply

    def lookup(self, p, q, _):
        rows, how = (
            self.choose(*WIDTHS),
            self.choose("rows", "columns", "fill", "clip", "one", "window", "scalars"),
        )
        table = self.view((q, rows) if how == "columns" else (rows, q))
        read = {
            "rows": lambda e, i: e[i],
            "columns": lambda e, i: e[:, i].T,
            "fill": lambda e, i: jnp.take(e, i, axis=0, fill_value=0.5),
            "clip": lambda e, i: jnp.take(e, i, axis=0, mode="clip"),
            "one": lambda e, i: e[i[0]][None],
            "window": lambda e, i: lax.dynamic_slice_in_dim(e, i[0], len(i)),
            "scalars": lambda e, i: e[i, i[::-1] % q][:, None],
        }[how]
        self.notes.append(how)
        return lambda params, h, ids: jnp.cos(read(table(params), ids) + jnp.resize(h, (len(h), q)))

    def bias(self, p, q, _):
        b = self.view((q,))
        return lambda params, h, ids: jnp.tanh(jnp.resize(h, (len(h), q)) + b(params))

    def penalty(self, p, q, _):
        w = self.view((p, q))
        return lambda params, h, ids: jnp.tanh(h @ w(params) + 0.01 * (w(params) ** 2).sum())

    def routed(self, p, q, _):
        w, ragged = self.view((2, p, q)), self.choose(False, True)
        self.notes.append("ragged" if ragged else "gathered")

        def apply(params, h, ids):
            if ragged:
                return jnp.tanh(lax.ragged_dot(h, w(params), jnp.bincount(ids % 2, length=2).astype("int32")))
            return jnp.tanh(jnp.einsum("tp,tpq->tq", h, w(params)[ids % 2]))

        return apply

    def custom(self, p, q, _):
        w = self.view((p, q))
        return lambda params, h, ids: jnp.tanh(own_product(h, w(params)))

    def hidden_product(self, p, q, _):
        w, product = (
            self.view((p, q)),
            self.choose(jnp.matmul, own_product, skipping_product, skipping_product),
        )
        function = self.wrapped(lambda h, w: jnp.tanh(product(h, w)))
        return lambda params, h, ids: function(h, w(params))

    def guarded(self, p, q, _):
        """A branch that would divide by zero, and that is never taken, or only by the examples that may."""
        w, down, up = self.view((p, q)), self.view((p, 2), 0), self.view((2, q), 0)
        scale, per_example = self.choose(0.0, 2.0), self.choose(False, True)
        self.notes.append(f"divided by {scale:.0f}")

        def apply(params, h, ids):
            def adapted():
                return h @ (w(params) + down(params) @ (up(params) / scale))

            safe = jnp.asarray(scale) > 0
            return jnp.tanh(
                lax.cond(safe & (ids[0] > 0) if per_example else safe, adapted, lambda: h @ w(params))
            )

        return apply

    def contrast(self, p, q, _):
        """The cotangent's rows sum to zero, as those of a cross-entropy do."""
        w = self.view((p, q))
        return lambda params, h, ids: jax.nn.log_softmax(h @ w(params))

    def stepwise(self, p, q, _):
        """A custom rule with an argument for each step, on a shared weight or on a stack."""
        rule, stacked = self.choose(limited_gradient, scaled_gradient), self.choose(False, True)
        w = self.view((2, p, q) if stacked else (p, q))

        def apply(params, h, ids):
            def step(h, own):
                layer, number = own
                return jnp.tanh(h @ rule(layer if stacked else w(params), number)), None

            return lax.scan(step, h, (w(params) if stacked else None, jnp.array([0.05, 0.5], h.dtype)))[0]

        return apply

    def recurrent(self, p, q, _):
        """The steps share a weight, and each applies a hidden rule to it."""
        w, rule = self.view((p, q), 0), self.wrapped(squashed_gradient)
        return lambda params, h, ids: lax.scan(
            lambda h, _: (jnp.tanh(h @ rule(w(params))), None), h, length=2
        )[0]

    def pair(self, p, q, _):
        w = self.view((p, q))
        return lambda params, h, ids: jnp.sin(jnp.tanh(h @ w(params)) @ w(params).T) @ w(params)

    def jit(self, p, q, depth):
        return jax.jit(self.layer(p, q, depth))

    def remat(self, p, q, depth):
        return jax.checkpoint(self.layer(p, q, depth))

    def cond(self, p, q, depth):
        a, b, per_example = (self.layer(p, q, depth), self.layer(p, q, depth), self.choose(True, True, False))
        return lambda params, h, ids: lax.cond(ids[0] % 2 == 0 if per_example else True, a, b, params, h, ids)

    def shared(self, p, q, depth):
        inner, reverse = self.layer(p, q, depth), self.choose(False, True)

        def apply(params, h, ids):
            last, each = lax.scan(
                lambda h, k: (inner(params, h, ids + k), h), h, jnp.arange(2), reverse=reverse
            )
            return last + each[0]

        return apply

    def stack(self, p, q, depth):
        w, reverse, lookup = (self.view((2, p, q)), self.choose(False, True), self.choose(False, True))
        function = self.choose(jnp.asarray, jnp.asarray, jnp.sin, squashed_gradient, lambda w: w @ w.T)
        product = self.wrapped(skipping_product) if self.choose(False, False, True) else jnp.matmul

        def apply(params, h, ids):
            def step(h, w):
                return jnp.tanh(product(h, function(w)) + (w[ids] if lookup else 0)), None

            return lax.scan(step, h, w(params), reverse=reverse)[0]

        return apply

    def fori(self, p, q, depth):
        w, first = self.view((3, p, q)), self.number(0, 1)
        index = self.choose(lambda i: i, lambda i: 2 - i, lambda i: i % 2, lambda i: i + 1)
        return lambda params, h, ids: lax.fori_loop(
            first, 3, lambda i, h: jnp.tanh(h @ w(params)[index(i)]), h
        )

    def nested(self, p, q, depth):
        w, inner_stack = self.view((2, 2, p, q)), self.choose(False, True)

        def apply(params, h, ids):
            def outer(h, ws):
                if inner_stack:
                    return lax.scan(lambda h, w: (jnp.tanh(h @ w), None), h, ws)
                return lax.scan(lambda h, _: (jnp.tanh(h @ ws[0] @ ws[1].T), None), h, length=2)

            return lax.scan(outer, h, w(params))[0]

        return apply


class Program:
    def __init__(self, draw, narrow):
        builder = Builder(draw, narrow)
        width = builder.choose(*WIDTHS)
        widths = [builder.choose(width, width, *WIDTHS[3:]) for _ in range(builder.number(2, 4))]
        self.layers = [builder.layer(p, q) for p, q in zip(widths, widths[1:], strict=False)]
        positions, rng = builder.choose(1, 1, 2, 3, 4), np.random.default_rng(builder.number(0, 99))
        self.params = {name: rng.normal(size=shape) / 3 for name, shape in builder.shapes.items()}
        self.batch = rng.normal(size=(3, positions, widths[0])), rng.integers(-5, 9, (3, positions))
        self.notes = [f"T={positions}", *builder.notes]

    def hidden(self, params, h, ids):
        for layer in self.layers:
            h = layer(params, h, ids)
        return h

    def loss(self, params, h, ids):
        h = self.hidden(params, h, ids)
        return jnp.sin(h + jnp.arange(h.size).reshape(h.shape)).sum()

    def __repr__(self):
        return "; ".join(self.notes)


@st.composite
def programs(draw, narrow=False):
    """With `narrow`, gradients may be rounded to 8 bits, which float32's own rounding can tip either way."""
    return Program(draw, narrow)
