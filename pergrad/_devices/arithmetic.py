"""The type and precision of pergrad's own products, and what the device makes of them.

Factors are rounded once, to a format that the hardware multiplies exactly. A norm and a sum then describe
the same gradient on any device, and only `c ⊙ Z̄` is rounded afresh.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core import numerics
from pergrad._devices import cpu


class Arithmetic(NamedTuple):
    """How one block multiplies. Results are always float32 or wider.

    Attributes:
      on_cpu: the default device is a CPU.
      half: the 16-bit type of the factors, or None for float32 or wider.
      bits: the bits after the point that an operand keeps, or None for all. The fewest that hold a
        float16 factor's multiples in range are TF32's 10.
    """

    on_cpu: bool
    half: Any = None
    bits: int | None = None

    @property
    def roundoff(self) -> float:
        """The largest relative error of rounding an operand."""
        return 0.0 if self.bits is None else 2.0 ** -(self.bits + 1)

    @property
    def longest_sum(self) -> int:
        """A product's error grows with its length, so a longer one is cut into parts of half this."""
        return 2048 if self.on_cpu or self.bits is None else 8192

    @property
    def products_per_byte(self) -> int:
        """The multiplications that an accelerator does while it moves one byte. These are an H100's."""
        return 10 if self.bits is None else 74 if self.half is None else 148

    def precision(self, *operands: Any) -> lax.Precision:
        if self.bits is None:
            return lax.Precision.HIGHEST
        # HIGH is TF32 on a GPU, where it is the default too. A TPU's default would keep only 7 bits.
        return lax.Precision.DEFAULT if all(x.dtype.itemsize == 2 for x in operands) else lax.Precision.HIGH

    def operand(self, x: jax.Array) -> jax.Array:
        """A factor in the type that is multiplied. The hardware may round it further."""
        return numerics.widen(x) if self.half is None else self.rounded(x)

    def rounded(self, x: jax.Array) -> jax.Array:
        """A factor that the hardware will not round."""
        if self.bits is None or x.dtype == self.half:
            return x
        return self.multiple(numerics.widen(x)).astype(self.half or jnp.float32)

    def multiple(self, x: jax.Array) -> jax.Array:
        """Round `c ⊙ Z̄`, which is float32 or wider."""
        if self.bits is None:
            return x
        # XLA on a GPU would drop a mere cast, if another casts it back.
        x = lax.reduce_precision(x, 8, self.bits)
        return x.astype(jnp.bfloat16) if self.half == jnp.bfloat16 else x

    def einsum(self, x: jax.Array, x_labels: Any, y: jax.Array, y_labels: Any, labels: Any) -> jax.Array:
        dtype = numerics.common_dtype(x, y)
        x, y = x.astype(dtype), y.astype(dtype)
        wide = numerics.wide_dtype(dtype)
        return jnp.einsum(
            x, x_labels, y, y_labels, labels, precision=self.precision(x), preferred_element_type=wide
        )

    def norm(self, x: jax.Array, axes: Sequence[int] | None = None) -> jax.Array:
        """The norm over `axes`, or over all but the first."""
        axes = tuple(range(1, x.ndim) if axes is None else axes)
        return numerics.norm(x, axes) if self.on_cpu else numerics.norm_in_one_read(x, axes)

    def stored(self, x: jax.Array) -> jax.Array:
        """On a CPU, keep `x` as an array of its own.

        XLA otherwise fuses its computation into the transpose that a product needs, which there is ten
        times slower than transposing alone.
        """
        return lax.optimization_barrier(x) if self.on_cpu else x


def full() -> Arithmetic:
    return Arithmetic(cpu.is_default())


def of_layers(layers: Sequence[tuple[Any, Any]]) -> Arithmetic:
    """The cheapest that is as fine as each of the products, given as `(dtype, precision)`."""
    formats = {_format(*layer) for layer in layers}
    if not formats or (None, None) in formats:
        return full()
    if len(formats) > 1:
        return full() if cpu.is_default() else Arithmetic(False, None, 10)
    return Arithmetic(cpu.is_default(), *formats.pop())


def _format(dtype: Any, precision: Any) -> tuple[Any, int | None]:
    if dtype in (jnp.bfloat16, jnp.float16):
        return jnp.dtype(dtype), jnp.finfo(dtype).nmant
    if dtype != jnp.float32 or cpu.is_default():
        return None, None
    asked = set(precision) if type(precision) is tuple else {precision or lax.Precision.DEFAULT}
    default = asked <= {lax.Precision.DEFAULT, lax.DotAlgorithmPreset.DEFAULT}
    if asked == {lax.DotAlgorithmPreset.BF16_BF16_F32} or (default and jax.default_backend() == "tpu"):
        return _format(jnp.bfloat16, None)
    coarse = {lax.Precision.DEFAULT, lax.Precision.HIGH, lax.DotAlgorithmPreset.TF32_TF32_F32}
    return (None, 10) if default or (asked <= coarse and jax.default_backend() != "tpu") else (None, None)
