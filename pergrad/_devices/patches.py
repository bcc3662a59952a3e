"""A convolution as a matrix product with the patches of its image.

Images are `[..., *space, channels]`. Patches are many times larger, so they are formed in bands: a few rows
of the output at a time.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pergrad._devices.profile import Device

_TIMES_THE_FACTORS = 5
"""A band's patches are this multiple of the image and the cotangent together, so a 3×3 layer is one band."""


class Window(NamedTuple):
    """How a kernel moves over an image. Each field has an entry for each spatial axis."""

    shape: Sequence[int]
    strides: Sequence[int]
    padding: Sequence[tuple[int, int]]
    image_dilation: Sequence[int]
    dilation: Sequence[int]

    def padded(self, image: jax.Array) -> jax.Array:
        """The image with its padding, and the zeros that a transposed convolution puts between pixels."""
        widths = [(0, 0, 0)] * self._first_axis(image)
        for (low, high), dilation in zip(self.padding, self.image_dilation, strict=True):
            widths.append((low, high, dilation - 1))
        return lax.pad(image, np.zeros((), image.dtype), [*widths, (0, 0, 0)])

    def patches(self, padded: jax.Array, cotangent: jax.Array) -> jax.Array:
        """`[..., *(output, window), channels]`: one patch for each pixel of `cotangent`."""
        first = self._first_axis(padded)
        for i, size in reversed(list(enumerate(self.shape))):
            starts = np.arange(cotangent.shape[first + i], dtype=np.int32) * self.strides[i]
            index = starts[:, None] + np.arange(size, dtype=np.int32)[None] * self.dilation[i]
            padded = jnp.take(padded, index, axis=first + i, mode="clip")
        return padded

    def sum_over_bands(
        self,
        product: Callable[[jax.Array, jax.Array], jax.Array],
        image: jax.Array,
        cotangent: jax.Array,
        device: Device,
    ) -> jax.Array:
        """`product(patches, cotangent)`, which sums over the output's pixels."""
        padded, first = self.padded(image), self._first_axis(image)
        elements = prod(cotangent.shape[:-1]) * prod(self.shape) * image.shape[-1]
        most = int(np.clip(_TIMES_THE_FACTORS * (image.size + cotangent.size), *device.patch_elements))
        if elements <= most or not self.shape:
            return product(self.patches(padded, cotangent), cotangent)

        # Bands along the first axis are contiguous. If even one row of it is too much, take the longest axis.
        space = cotangent.shape[first:-1]
        i = 0 if elements <= most * space[0] else int(np.argmax(space))
        length, stride, axis = space[i], self.strides[i], first + i
        rows = max(1, length * most // elements)
        reach = (self.shape[i] - 1) * self.dilation[i] + 1

        def band(start: jax.Array | int, count: int) -> jax.Array:
            pixels = lax.dynamic_slice_in_dim(padded, start * stride, (count - 1) * stride + reach, axis)
            of_band = lax.dynamic_slice_in_dim(cotangent, start, count, axis)
            return product(self.patches(pixels, of_band), of_band)

        def add_band(done: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
            return done + band(start, rows), None

        head = length % rows or rows  # The first band takes the remainder.
        return lax.scan(add_band, band(0, head), jnp.arange(head, length, rows))[0]

    def _first_axis(self, image: jax.Array) -> int:
        return image.ndim - 1 - len(self.shape)


def way_to_form(device: Device, groups: int, channels: int) -> str:
    """How each example's gradient is best formed, for an image with so many channels."""
    return device.depthwise_gradients if 1 < groups == channels else device.kernel_gradients
