"""What the user asks of a transform, as one value."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from pergrad._core.trial import trial
from pergrad._gradients.trees import NOT_PRIVATE
from pergrad._privacy.rules import Rule, check_rule
from pergrad._tracing.loss import Loss


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of a transform, by their names. `caller` is its name, and `result` is what it gives."""

    caller: str
    loss_fn: Callable[..., Any]
    in_axes: Any = 0
    keep_batch_dim: bool = True
    has_aux: bool = False
    precision: str | None = None
    wrt: Any = None
    stacks: Any = None
    axis_name: Hashable | None = None
    result: Literal["norms", "sum", "factors"] = "sum"
    microbatch_size: int | None = None
    rescale: Rule | None = None
    recompute: bool = False
    dtype: DTypeLike | None = None

    def __post_init__(self) -> None:
        caller, size = self.caller, self.microbatch_size
        if not callable(self.loss_fn):
            raise TypeError(f"{caller}: loss_fn is a {type(self.loss_fn).__name__}. Pass the loss function.")
        if self.precision not in (None, "highest", jax.lax.Precision.HIGHEST):
            raise ValueError(
                f'{caller}: precision is {self.precision!r}. Pass "highest", or None for each layer\'s.'
            )
        is_integer = isinstance(size, int | np.integer) and not isinstance(size, bool)
        if size is not None and (not is_integer or size < 1):
            raise ValueError(
                f"{caller}: microbatch_size is {size!r}. Pass a positive Python integer, or None."
            )
        if self.axis_name is not None and self.rescale is not None:
            raise ValueError(
                f"{caller}: a rule does not go with axis_name. {NOT_PRIVATE} To rescale without privacy, use "
                "per_example_grads and scale_by_example_norm."
            )
        if self.axis_name is not None and size is not None:
            raise ValueError(
                f"{caller}: microbatch_size does not go with axis_name, since the examples have to run "
                "together. Leave it out, or pass a smaller batch."
            )
        if self.rescale is not None:
            check_rule(self.rescale, caller)
        if self.dtype is not None and not trial(jnp.issubdtype, self.dtype, jnp.floating):
            raise TypeError(
                f"{caller}: dtype is {self.dtype!r}. Pass a real floating-point type such as jnp.float32, "
                "or None."
            )

    @property
    def loss(self) -> Loss:
        return Loss(self.loss_fn, self.keep_batch_dim, self.has_aux, self.caller, self.axis_name)
