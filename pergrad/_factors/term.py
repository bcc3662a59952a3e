"""The interface of a term: one summand of a block's per-example gradients.

`measure` and `total` use nothing else, but for joining products. A new kind of term is a pytree that
subclasses `Term`, and whose arrays all lead with the example axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import jax

from pergrad._devices.arithmetic import Arithmetic
from pergrad._factors.boxes import Box
from pergrad._factors.coefficients import Coefficients
from pergrad._factors.gram import GramSum


class Norm(NamedTuple):
    """Norms `[m]`. For an outer product, also the norms of its two factors."""

    value: jax.Array
    of_factors: tuple[jax.Array, jax.Array] | None = None


class Term(ABC):
    """The gradients `g_j` of m examples, for the part `box` of a block."""

    @property
    @abstractmethod
    def box(self) -> Box:
        """The part of the block that the term fills. It is zero elsewhere."""

    @abstractmethod
    def gradients(self, arithmetic: Arithmetic) -> jax.Array:
        """Form them: `[m, *box.shape]`, in float32 or wider."""

    @abstractmethod
    def weighted_sum(self, coefficients: Coefficients) -> jax.Array:
        """`Σ_j c_j g_j`, in the shape of the box.

        Use `coefficients.scale` for one array, or `scale_product` before a product. They also drop the
        examples that hold a NaN, which multiplying by `values` would not.
        """

    @abstractmethod
    def map_factors(self, function: Callable[[jax.Array], jax.Array]) -> Self:
        """Apply `function` to each floating-point array `[m, ...]`, to round or to mask it."""

    @abstractmethod
    def is_zero(self) -> jax.Array:
        """`[m]`: True where the gradient is plainly 0, which saves repairing it.

        False is always safe. A wrong True leaves a norm at 0, and so breaks the bound.
        """

    def norm(self, arithmetic: Arithmetic) -> Norm | None:
        """`‖g_j‖`, if there is a formula in which nothing cancels.

        It is used when the term is alone in its block. Otherwise, and with None, `inner` is.
        """
        return None

    def inner(self, other: "Term", arithmetic: Arithmetic) -> GramSum | None:
        """`⟨g_j, other_j⟩` with its rounding error, or None to leave that to `other.inner(self)`.

        `other` may be the term itself. If neither has an answer, both are formed for the whole batch.
        """
        return None

    def rounded(self, coefficients: Coefficients) -> "Term":
        """The `c_j g_j` that `weighted_sum` adds up. A Gram sum with rounded operands needs them."""
        raise NotImplementedError(f"{type(self).__name__} does not tell how its weighted sum rounds.")

    @property
    def forming_width(self) -> int:
        """The most elements that forming one example's gradient holds, if that is more than the gradient."""
        return 0

    @property
    def method(self) -> str | None:
        """What `explain` calls a function of a weight with this term. Any other shows `Block.method`."""
        return None
