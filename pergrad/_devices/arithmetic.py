"""The type and precision of pergrad's own products, and what the device makes of them.

Factors are rounded once, to a format that the hardware multiplies exactly. A norm and a sum then describe
the same gradient on any device, and only `c ⊙ Z̄` is rounded afresh. An exported program may run on another
device than it was traced for, so every product asks for a precision that all of them have and honour.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core import compat, numerics
from pergrad._devices import platform, profile


class Arithmetic(NamedTuple):
    """How one block multiplies. Results are always float32 or wider.

    Attributes:
      platform: what the program is tuned for.
      half: the 16-bit type of the factors, or None for float32 or wider.
      bits: the bits after the point that an operand keeps, or None for all. The fewest that hold a
        float16 factor's multiples in range are TF32's 10.
      three_passes: a float32 product is made from three of bfloat16, and keeps 15 bits.
    """

    platform: str
    half: Any = None
    bits: int | None = None
    three_passes: bool = False

    @property
    def device(self) -> profile.Device:
        return profile.of(self.platform)

    @property
    def _on_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def roundoff(self) -> float:
        """The largest relative error of rounding an operand."""
        return 0.0 if self.bits is None else 2.0 ** -(self.bits + 1)

    @property
    def longest_sum(self) -> int:
        """A product's error grows with its length, so a longer one is cut into parts of half this."""
        return 2048 if self._on_cpu or self.bits is None else 8192

    @property
    def products_per_byte(self) -> int:
        """The multiplications that a device does while it moves one byte."""
        rates = self.device.rates
        return rates.full if self.bits is None else rates.tf32 if self.half is None else rates.half

    def unrounded(self) -> "Arithmetic":
        """For results that may cancel: float32, by three passes where the layer is coarser."""
        return Arithmetic(
            self.platform, three_passes=self.three_passes or bool(self.bits and not self._on_cpu)
        )

    def precision(self, dtype: Any) -> lax.Precision:
        """What to ask of a product whose operands have `dtype`, so that no device rounds them."""
        if dtype == jnp.bfloat16:
            return lax.Precision.DEFAULT
        # A TPU's default would round float16 and float32 alike to bfloat16. On a GPU, HIGH costs nothing.
        return lax.Precision.HIGHEST if self.bits is None else lax.Precision.HIGH

    def operand(self, x: jax.Array) -> jax.Array:
        """A factor in the type that is multiplied. The hardware may round it further."""
        return numerics.widen(x) if self.half is None else self.round_factor(x)

    def on_any_device(self, multiply: Callable[[Any, "Arithmetic"], jax.Array], factors: Any) -> jax.Array:
        """`multiply(factors, self)`, for transposed factors. On a CPU, old versions need those in float32."""
        if compat.TRANSPOSES_BFLOAT16 or self.half != jnp.bfloat16:
            return multiply(factors, self)

        def widened(factors: Any) -> jax.Array:
            wide = jax.tree.map(lambda x: numerics.widen(self.operand(x)), factors)
            return multiply(wide, self._replace(half=None))

        return lax.platform_dependent(factors, cpu=widened, default=lambda factors: multiply(factors, self))

    def round_factor(self, x: jax.Array) -> jax.Array:
        """A factor that the hardware will not round."""
        if self.bits is None or x.dtype == self.half:
            return x
        rounded = self.round_scaled(numerics.widen(x))
        return rounded.astype(jnp.float32) if self.half is None else settled(rounded.astype(self.half))

    def round_scaled(self, x: jax.Array) -> jax.Array:
        """Round `c ⊙ Z̄`, which is float32 or wider."""
        if self.bits is None:
            return x
        # XLA on a GPU would drop a mere cast, if another casts it back.
        x = lax.reduce_precision(x, 8, self.bits)
        return x.astype(jnp.bfloat16) if self.half == jnp.bfloat16 else x

    def einsum(self, x: jax.Array, x_labels: Any, y: jax.Array, y_labels: Any, labels: Any) -> jax.Array:
        """A product of two arrays whose axes have hashable labels."""
        dtype = numerics.common_dtype(x, y)
        numbers = {label: i for i, label in enumerate(dict.fromkeys([*x_labels, *y_labels]))}
        first, second, result = ([numbers[label] for label in each] for each in (x_labels, y_labels, labels))

        def multiply(x: jax.Array, y: jax.Array) -> jax.Array:
            precision, wide = self.precision(x.dtype), numerics.wide_dtype(x.dtype)
            return jnp.einsum(x, first, y, second, result, precision=precision, preferred_element_type=wide)

        if self.three_passes and dtype == jnp.float32:
            return _in_three_passes(multiply, x.astype(dtype), y.astype(dtype))
        return multiply(x.astype(dtype), y.astype(dtype))

    def einsum_in_parts(
        self, x: jax.Array, x_labels: Any, y: jax.Array, y_labels: Any, labels: Any
    ) -> jax.Array:
        """`einsum`, with no sum longer than `longest_sum`."""
        summed = [label for label in x_labels if label not in labels]
        n = prod(x.shape[x_labels.index(label)] for label in summed)
        if n <= self.longest_sum:
            return self.einsum(x, x_labels, y, y_labels, labels)
        count = -(-2 * n // self.longest_sum)

        def with_one_summed_axis(x: jax.Array, own: Any) -> tuple[jax.Array, list[Any]]:
            kept = [label for label in own if label not in summed]
            x = x.transpose([own.index(label) for label in kept + summed])
            return x.reshape(*x.shape[: len(kept)], n), kept

        def in_parts(x: jax.Array) -> jax.Array:
            # cuBLAS wants lengths that are multiples of 8.
            x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -n % (8 * count))])
            return x.reshape(*x.shape[:-1], count, -1)

        def one_part(x: jax.Array, y: jax.Array) -> jax.Array:
            return self.einsum(x, [*x_labels, "within"], y, [*y_labels, "within"], labels)

        (x, x_labels), (y, y_labels) = with_one_summed_axis(x, x_labels), with_one_summed_axis(y, y_labels)
        if self.platform == "tpu":  # It multiplies a slice in place, where it would copy to pad.
            width = self.longest_sum // 2
            each = [one_part(x[..., i : i + width], y[..., i : i + width]) for i in range(0, n, width)]
            return numerics.add_arrays(each)
        x, y = in_parts(x), in_parts(y)
        if self._on_cpu:  # With a second batch axis, XLA would copy both operands whole for a slower routine.

            def part_number(k: jax.Array) -> jax.Array:
                return one_part(*(lax.dynamic_index_in_dim(z, k, z.ndim - 2, False) for z in (x, y)))

            return lax.map(part_number, jnp.arange(count, dtype=jnp.uint32)).sum(0)
        place = sum(label in x_labels and label in y_labels for label in labels[:1])
        result = [*labels[:place], "part", *labels[place:]]
        parts = self.einsum(x, [*x_labels, "part", "within"], y, [*y_labels, "part", "within"], result)
        return parts.sum(place)

    def relative_error(self, lengths: Sequence[int], dtype: Any) -> float:
        """The error of a product of inner products of these lengths, as a share of its magnitude.

        Adding n equal terms in turn, which is the worst case, is off by up to `n·eps / 6`.
        """
        added = sum(n if n <= self.longest_sum else self.longest_sum // 2 for n in lengths)
        of_sums = float(jnp.finfo(dtype).eps) * added / 6
        if self.three_passes:
            return of_sums + len(lengths) * 2.0**-15
        if self.bits == 10:  # A TPU splits such operands in two, and leaves out the product of the low parts.
            return of_sums + len(lengths) * 2.0**-16
        return of_sums

    def norm(self, x: jax.Array, axes: Sequence[int] | None = None) -> jax.Array:
        """The norm over `axes`, or over all but the first."""
        axes = tuple(range(1, x.ndim) if axes is None else axes)
        return numerics.norm(x, axes) if self._on_cpu else numerics.norm_in_one_read(x, axes)

    def stored(self, x: jax.Array) -> jax.Array:
        """On a CPU, keep `x` as an array of its own.

        XLA otherwise fuses its computation into the transpose that a product needs, which there is ten
        times slower than transposing alone.
        """
        return lax.optimization_barrier(x) if self._on_cpu else x


def settled(x: jax.Array) -> jax.Array:
    """An array that all its readers see the same.

    XLA drops a cast to a narrow float where a reader casts back. The norm could then see other values than
    the sum. For a GPU it also copies `x.astype(fp8).astype(float32)` into a product's kernel, and drops the
    casts in that copy alone. So on an accelerator a float32 array needs the barrier too.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return lax.optimization_barrier(x) if x.dtype.itemsize < 4 or not platform.is_cpu() else x


def _in_three_passes(multiply: Callable[..., jax.Array], x: jax.Array, y: jax.Array) -> jax.Array:
    """`x·y` from the high and low bfloat16 parts of each.

    XLA has an algorithm for this, but it truncates where this rounds, and older GPUs lack it.
    """
    (x_high, x_low), (y_high, y_low) = _high_and_low(x), _high_and_low(y)
    return multiply(x_high, y_high) + (multiply(x_high, y_low) + multiply(x_low, y_high))


def _high_and_low(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    high = lax.reduce_precision(x, 8, 7)
    return high.astype(jnp.bfloat16), (x - high).astype(jnp.bfloat16)


def full() -> Arithmetic:
    return Arithmetic(platform.current())


def unrounded(several: Sequence[Arithmetic]) -> Arithmetic:
    """`Arithmetic.unrounded`, for a result that several blocks have a part in."""
    return full()._replace(three_passes=any(each.unrounded().three_passes for each in several))


def of_layers(layers: Sequence[tuple[Any, Any]]) -> Arithmetic:
    """The cheapest that is as fine as each of the products, given as `(dtype, precision)`."""
    formats = {_format(*layer) for layer in layers}
    if not formats or (None, None) in formats:
        return full()
    if len(formats) > 1:
        return full() if platform.is_cpu() else Arithmetic(platform.current(), None, 10)
    return Arithmetic(platform.current(), *formats.pop())


def _format(dtype: Any, precision: Any) -> tuple[Any, int | None]:
    if dtype in (jnp.bfloat16, jnp.float16):
        return jnp.dtype(dtype), jnp.finfo(dtype).nmant
    if dtype != jnp.float32 or platform.is_cpu():
        return None, None
    asked = set(precision) if type(precision) is tuple else {precision or lax.Precision.DEFAULT}
    default = asked <= {lax.Precision.DEFAULT, lax.DotAlgorithmPreset.DEFAULT}
    if asked == {lax.DotAlgorithmPreset.BF16_BF16_F32} or (default and platform.current() == "tpu"):
        return _format(jnp.bfloat16, None)
    coarse = {lax.Precision.DEFAULT, lax.Precision.HIGH, lax.DotAlgorithmPreset.TF32_TF32_F32}
    return (None, 10) if default or (asked <= coarse and platform.current() != "tpu") else (None, None)


def roundoff_of(dtype: Any, precision: Any) -> float:
    """The relative rounding of the operands of a layer's own product, on the current device."""
    if dtype == jnp.float16 and platform.current() == "tpu":
        dtype = jnp.bfloat16
    return Arithmetic(platform.current(), *_format(dtype, precision)).roundoff
