"""The term of a convolution, which is a matrix product with the patches of its input.

Patches are many times larger than the image, so the term keeps the image and forms them only briefly.
`methods` chooses among three ways to its norm:

- "outer": `norm` multiplies the norms of the one patch and the one cotangent row.
- "gram": `inner` gives the Gram sum of the patches and the cotangent rows, as for any product.
- "direct": `gradients` forms each example's kernel gradient, which `Formed` then measures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._core.layout import Layout, regroup
from pergrad._core.numerics import all_zero, widen
from pergrad._core.uses import Conv, Matmul, Use
from pergrad._devices.arithmetic import Arithmetic
from pergrad._devices.convolve import isolated, kernel_gradient
from pergrad._devices.patches import Window, way_to_form
from pergrad._factors import gram, product
from pergrad._factors.boxes import Box, PlacedUse, to_dims, trim
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.gram import GramSum
from pergrad._factors.product import Product, Spans, SumOfProducts
from pergrad._factors.term import Norm, Term

KernelGradient = Callable[..., jax.Array]
"""From images `[N, *space, channels]` and their cotangents to the kernel `[*window, in, out]`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Convolution(SumOfProducts):
    """`image` is `[m, *loops, N, *space, channels]`, and `cotangent` the same for the output.

    `placed` sees the kernel with the axes `[*loops, *space, input channels, groups, output channels]`.
    """

    image: jax.Array
    cotangent: jax.Array
    op: Conv = field(metadata={"static": True})
    placed: PlacedUse = field(metadata={"static": True})

    @property
    def box(self) -> Box:
        return self.placed.box

    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        way = way_to_form(arithmetic.device, self.op.feature_group_count, self.image.shape[-1])
        if way == "patches":
            return self._gradients_from_patches(arithmetic)

        def one_example(method: KernelGradient, image: jax.Array, cotangent: jax.Array) -> jax.Array:
            return self._backward_pass(partial(method, arithmetic), image[None], cotangent[None])

        if way == "places":
            image, cotangent = map(arithmetic.operand, (self._window.padded(self.image), self.cotangent))
            return jax.vmap(partial(one_example, self._by_place_in_window))(image, cotangent)
        # One example's gradient is rounded to bfloat16 as jax.grad rounds it. float16 could overflow.
        cast = arithmetic.operand if arithmetic.half == jnp.bfloat16 else widen
        grouped = partial(isolated, partial(one_example, self._kernel_gradient))
        return widen(jax.vmap(grouped)(cast(self.image), cast(self.cotangent)))

    def weighted_sum(self, coefficients: Coefficients) -> jax.Array:
        """The convolution's own backward pass over the scaled examples, or a product with their patches."""
        # A pixel that no window reads is in no norm, and may be NaN in an example of weight 0.
        image, cotangent = coefficients._replace(finite=False).scale_product(self.image, self.cotangent)
        arithmetic, device = coefficients.arithmetic, coefficients.arithmetic.device

        def of_band(patches: jax.Array, cotangent: jax.Array) -> jax.Array:
            return arithmetic.on_any_device(Product.sum_over_examples, self._product(patches, cotangent))

        # cuDNN gives its result in the type of its operands, and a sum may not be rounded. So bfloat16
        # operands would have to be widened for it.
        way = way_to_form(device, self.op.feature_group_count, image.shape[-1])
        if arithmetic.half == jnp.bfloat16 and way == "patches" and not device.transposes_operands:
            return self._window.sum_over_bands(of_band, image, cotangent, device)
        method = partial(self._kernel_gradient, arithmetic)
        return self._backward_pass(method, widen(image), widen(cotangent))

    def rounded(self, coefficients: Coefficients) -> "Convolution":
        image, cotangent = coefficients.scale_product(self.image, self.cotangent)
        return replace(self, image=image, cotangent=cotangent)

    def map_factors(self, function: Callable[[jax.Array], jax.Array]) -> "Convolution":
        return replace(self, image=function(self.image), cotangent=function(self.cotangent))

    def is_zero(self) -> jax.Array:
        return all_zero(self.image) | all_zero(self.cotangent)

    def norm(self, arithmetic: Arithmetic) -> Norm | None:
        _, positions = describe(self.placed, self.op)
        return self.as_product().norm(arithmetic) if positions == 1 else None

    def inner(self, other: Term, arithmetic: Arithmetic) -> GramSum | None:
        if other is not self or not pixel_gram_is_cheaper([self.placed]):
            return self.as_product().inner(other, arithmetic)
        of_cotangents = _gram_of_pixels(self.cotangent, arithmetic)
        of_patches = self._sum_over_windows(_gram_of_pixels(self.image, arithmetic))
        lengths = self.image.shape[-1] + prod(self._window.shape), self.cotangent.shape[-1]
        return gram.of_matrices(of_patches.reshape(of_cotangents.shape), of_cotangents, lengths, arithmetic)

    def as_product(self) -> Product:
        patches = self._window.patches(self._window.padded(self.image), self.cotangent)
        return self._product(patches, self.cotangent)

    @property
    def _window(self) -> Window:
        return _window_of(self.op)

    def _sum_over_windows(self, of_pixels: jax.Array) -> jax.Array:
        """The Gram matrix of the patches, from that of the pixels, so that no patch is formed.

        Two patches' inner product is the sum, over the places in the window, of their pixels' there.
        """
        space = self.image.shape[1:-1]  # The images of one example, and then the spatial axes.
        pairs = of_pixels.reshape(len(of_pixels), *space, *space)
        for i in range(len(self._window.shape)):
            pairs = self._sum_along_window_axis(pairs, i, (2 + i, 2 + i + len(space)))
        return pairs

    def _sum_along_window_axis(self, pairs: jax.Array, i: int, axes: tuple[int, int]) -> jax.Array:
        """Slide spatial axis i of the window along both pixels of a pair, which have it at `axes`."""
        stride, dilation = self.op.window_strides[i], self.op.rhs_dilation[i]
        widths = [(0, 0, 0)] * pairs.ndim
        widths[axes[0]] = widths[axes[1]] = (*self.op.padding[i], 0)
        padded = lax.pad(pairs, np.zeros((), pairs.dtype), widths)
        reach = (self.cotangent.shape[2 + i] - 1) * stride + 1
        shifted = []
        for offset in range(0, self._window.shape[i] * dilation, dilation):
            index = [slice(None)] * pairs.ndim
            index[axes[0]] = index[axes[1]] = slice(offset, offset + reach, stride)
            shifted.append(padded[tuple(index)])
        return sum(shifted[1:], shifted[0])

    def _product(self, patches: jax.Array, cotangent: jax.Array) -> Product:
        groups = self.op.feature_group_count
        return product.from_factors(
            self.placed, _as_matmul(self.op), _grouped(patches, groups), _grouped(cotangent, groups)
        )

    def _gradients_from_patches(self, arithmetic: Arithmetic) -> jax.Array:
        """One product for each band, batched over the examples."""

        def of_band(patches: jax.Array, cotangent: jax.Array) -> jax.Array:
            return arithmetic.on_any_device(Product.gradients, self._product(patches, cotangent))

        return self._window.sum_over_bands(of_band, self.image, self.cotangent, arithmetic.device)

    def _backward_pass(self, backward: KernelGradient, image: jax.Array, cotangent: jax.Array) -> jax.Array:
        """The kernel's gradient summed over the examples, in the shape of the box."""
        placed, loops = self.placed, self.placed.use.loops
        # The loops with a kernel for each step.
        stacked = [axis for axis in range(loops) if placed.dims([axis])]

        def examples_as_images(x: jax.Array) -> jax.Array:
            x = jnp.moveaxis(x, [axis + 1 for axis in stacked], range(len(stacked)))
            return x.reshape(*x.shape[: len(stacked)], -1, *x.shape[loops + 2 :])

        for _ in stacked:
            backward = jax.vmap(backward)
        kernel = backward(examples_as_images(image), examples_as_images(cotangent))
        kernel = _grouped(kernel, self.op.feature_group_count)[None]
        labels = (*stacked, *range(loops, len(placed.digits)))
        return to_dims(kernel, labels, placed).reshape(placed.box.shape)

    def _by_place_in_window(
        self, arithmetic: Arithmetic, padded: jax.Array, cotangent: jax.Array
    ) -> jax.Array:
        """`_kernel_gradient` as one product for each place. A TPU is slow at grouped convolutions."""
        groups, strides = self.op.feature_group_count, self.op.window_strides
        reach = [(n - 1) * stride + 1 for n, stride in zip(cotangent.shape[1:-1], strides, strict=True)]
        rows = ["image", *range(len(strides)), "group"]

        def product_at(corner: jax.Array) -> jax.Array:
            pixels = padded
            for i, (size, stride) in enumerate(zip(reach, strides, strict=True)):
                pixels = lax.dynamic_slice_in_dim(pixels, corner[i], size, 1 + i)
                pixels = lax.slice_in_dim(pixels, 0, size, stride, 1 + i)
            factors = _grouped(pixels, groups), [*rows, "in"], _grouped(cotangent, groups), [*rows, "out"]
            return arithmetic.einsum(*factors, ["in", "group", "out"])

        corners = np.multiply(list(np.ndindex(*self._window.shape)), self.op.rhs_dilation).astype(np.uint32)
        return lax.map(product_at, corners).reshape(*self._window.shape, -1, cotangent.shape[-1])

    def _kernel_gradient(self, arithmetic: Arithmetic, image: jax.Array, cotangent: jax.Array) -> jax.Array:
        n = len(self._window.shape)
        channels_last = (0, n + 1, *range(1, n + 1))
        numbers = lax.ConvDimensionNumbers(channels_last, (n + 1, n, *range(n)), channels_last)
        params = self.op._replace(dimension_numbers=numbers)._asdict()
        del params["kernel_shape"]
        params["precision"] = arithmetic.precision(image.dtype)
        shape = (*self._window.shape, image.shape[-1] // self.op.feature_group_count, cotangent.shape[-1])
        return kernel_gradient(
            jnp.zeros_like(image, shape=shape), params, image, cotangent.astype(image.dtype)
        )


def _gram_of_pixels(x: jax.Array, arithmetic: Arithmetic) -> jax.Array:
    rows = x.reshape(len(x), -1, x.shape[-1])
    return gram.gram_matrix(rows, (0,), rows, (0,), [], arithmetic)


def _grouped(x: jax.Array, groups: int) -> jax.Array:
    return x.reshape(*x.shape[:-1], groups, -1)


def _window_of(op: Conv) -> Window:
    shape = [op.kernel_shape[axis] for axis in op.dimension_numbers.rhs_spec[2:]]
    return Window(shape, op.window_strides, op.padding, op.lhs_dilation, op.rhs_dilation)


def overlap(op: Conv) -> float:
    """How many times larger the patches are than the image."""
    return prod(_window_of(op).shape) * prod(op.lhs_dilation) / prod(op.window_strides)


def pixel_gram_is_cheaper(uses: Sequence[PlacedUse]) -> bool:
    """Whether a block is one plain convolution whose pixels' Gram matrix is cheaper than its patches'."""
    placed = uses[0]
    use, op = placed.use, placed.use.op
    if len(uses) > 1 or not isinstance(op, Conv) or use.loops:
        return False
    is_plain = (
        op.feature_group_count == prod(op.lhs_dilation) == placed.repeats(range(len(placed.digits))) == 1
    )
    return is_plain and overlap(op) > 2 * prod(op.window_strides) and use.positions <= 512


def _as_matmul(op: Conv) -> Matmul:
    """The labels of the patches `[N, *(output, window), groups, channels]`, and of the cotangent."""
    n = len(op.window_strides)
    image, outputs = -n - 1, range(-n, 0)
    input_channels, groups, output_channels = n, n + 1, n + 2
    patches = [image]
    for window, output in enumerate(outputs):
        patches += [output, window]
    return Matmul((*patches, groups, input_channels), (image, *outputs, groups, output_channels))


def arrange(use: Use, op: Conv) -> Use | None:
    """Give a kernel the axes `[*loops, *space, input channels, groups, output channels]`.

    None if the parameter fills only part of the window, or part of a grouped kernel.
    """
    layout, loops, groups = use.layout, use.loops, op.feature_group_count
    outputs, inputs, *space = (loops + axis for axis in op.dimension_numbers.rhs_spec)
    whole = [outputs, inputs, *space] if groups > 1 else space
    if any(layout.shape[axis] != op.kernel_shape[axis - loops] for axis in whole):
        return None
    split = regroup(layout.axes[outputs], (groups, layout.shape[outputs] // groups))
    if split is None:
        return None
    order = (*range(loops), *space, inputs)
    axes = (*(layout.axes[axis] for axis in order), *split)
    corner = (*(use.corner[axis] for axis in order), 0, use.corner[outputs])
    return use._replace(layout=Layout(layout.offset, axes), corner=corner)


def describe(placed: PlacedUse, op: Conv) -> tuple[Spans, int]:
    return product.describe(placed, _as_matmul(op))


def from_factors(placed: PlacedUse, op: Conv, image: jax.Array, cotangent: jax.Array) -> Convolution:
    loops, numbers, n = placed.use.loops, op.dimension_numbers, len(op.window_strides)

    def channels_last(x: jax.Array, spec: tuple[int, ...], channels: int) -> jax.Array:
        batch, feature, *space = (1 + loops + axis for axis in spec)
        x = x.transpose(*range(1 + loops), batch, *space, feature)
        if op.feature_group_count > 1:
            return trim(x, placed.with_loops((-1,) * (n + 2)), placed.use)
        return trim(x, placed.with_loops((*[-1] * (n + 1), channels)), placed.use)

    image = channels_last(image, tuple(numbers.lhs_spec), n)
    cotangent = channels_last(cotangent, tuple(numbers.out_spec), n + 2)
    trimmed = placed._replace(use=placed.use._replace(corner=(0,) * len(placed.digits)))
    return Convolution(image, cotangent, op, trimmed)
