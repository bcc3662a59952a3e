"""Everything that differs between the supported versions of JAX, chosen by feature, or may come to."""

import sys
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.extend.random
from jax import lax
from jax.core import Tracer
from jax.extend.core import JaxprEqn, Primitive, get_opaque_trace_state, primitives

_UPGRADED = {
    "RematTraced": primitives.remat_p,
    "CustomVJPTraced": primitives.custom_vjp_call_p,
    "CustomJVPTraced": primitives.custom_jvp_call_p,
}

SUMS_ROWS_FAST = jax.__version_info__ >= (0, 12)
"""Earlier versions sum the leading axis of a matrix on a CPU several times slower than a loop does."""

TRANSPOSES_BFLOAT16 = jax.__version_info__ >= (0, 12, 1)
"""Earlier versions may fold a transpose into a CPU's bfloat16 product, and then fail to run it."""


def open_jaxpr(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, whether or not `ClosedJaxpr` is a class of its own."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def evaluate(jaxpr: Any, constants: Iterable[Any], arguments: Iterable[Any]) -> Any:
    """Run a jaxpr of `open_jaxpr` with other constants."""
    return jax.core.eval_jaxpr(jaxpr, list(constants), *arguments)


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "ft_in" in eqn.params:
        constants, carry, _ = eqn.params["ft_in"].unpack()
        return len(list(constants)), len(list(carry))
    return eqn.params["num_consts"], eqn.params["num_carry"]


def trace_of(x: Any) -> Callable[[], Any]:
    """A tracer's trace, which no public name of JAX tells. The reference is weak, or it would be a leak."""
    return weakref.ref(x._trace) if isinstance(x, Tracer) else lambda: None


def belongs_to(x: Any, trace: Callable[[], Any]) -> bool:
    return isinstance(x, Tracer) and x._trace is trace()


def is_tracing() -> bool:
    """Whether the caller runs under `jit`, `scan`, `vmap`, `grad` or the like, whatever its arguments are."""
    with jax.core.eval_context():
        eager = get_opaque_trace_state()
    return bool(get_opaque_trace_state() != eager)


def register_generator(spec: Any, name: str) -> Any:
    """What `jax.random.key_impl` will give for a generator's keys: its name, if JAX can be taught that.

    Orbax stores the name with a key, and looks it up to restore one. JAX's table of names is private.
    """
    home = sys.modules[type(jax.extend.random.threefry_prng_impl).__module__]
    if not (hasattr(home, "prngs") and hasattr(spec, "_impl")):
        return spec
    home.prngs[name] = spec._impl
    return name


def classic(eqn: JaxprEqn) -> tuple[Primitive, dict[str, Any]]:
    """An equation's primitive and parameters, as they are without `jax_remat3` and its kin."""
    inner: Any = eqn.params.get("_prim")
    if (primitive := _UPGRADED.get(type(inner).__name__)) is None:
        return eqn.primitive, eqn.params
    return primitive, inner.params


def is_upgraded(eqn: JaxprEqn) -> bool:
    return classic(eqn)[0] is not eqn.primitive


def primal_of_upgraded_rule(eqn: JaxprEqn) -> Any:
    """The jaxpr of a custom rule's function under `jax_custom_vjp3` and its kin, or None."""
    if not is_upgraded(eqn) or classic(eqn)[0] is primitives.remat_p:
        return None
    jaxpr = classic(eqn)[1]["traced"].jaxpr
    own = open_jaxpr(jaxpr)[0]
    return jaxpr if (len(own.invars), len(own.outvars)) == (len(eqn.invars), len(eqn.outvars)) else None


FORWARD_RULE = "fwd_jaxpr_thunk"


def forward_rule_with_zeros(params: dict[str, Any]) -> Any:
    """The forward rule of a `custom_vjp` with `symbolic_zeros`, or None."""
    return params.get(FORWARD_RULE) if params.get("symbolic_zeros") else None


def partitions(spec: jax.P) -> tuple[Any, ...]:
    """The mesh axes of each dimension. Newer versions refuse to iterate over a spec that is `unreduced`."""
    return tuple(getattr(spec, "partitions", spec))


def is_rbg(key_dtype: Any) -> bool:
    return "rbg" in str(key_dtype)


def is_shard_map(primitive: Primitive) -> bool:
    return primitive.name == "shard_map"


def is_custom_vmap(primitive: Primitive) -> bool:
    return primitive.name == "custom_vmap_call"


def is_plain_but_private(primitive: Primitive) -> bool:
    """Operations of JAX's that it exports no object for. One that is missing here only costs speed."""
    if is_reshard(primitive) or is_ragged_dot(primitive):
        return True
    names = "pvary", "psum_invariant", "one_minus_square"
    return primitive.name in names or primitive.name.startswith("random_")


def is_key_data(primitive: Primitive) -> bool:
    return primitive.name == "random_unwrap"


def derives_from_key(primitive: Primitive) -> bool:
    return primitive.name.startswith("random_") and primitive.name not in ("random_unwrap", "random_clone")


def is_cudnn_attention(primitive: Primitive) -> bool:
    return primitive.name.startswith("dot_product_attention_")


def is_reshard(primitive: Primitive) -> bool:
    """JAX exports no object for this primitive, and tracing it takes a mesh."""
    return primitive.name == "reshard"


def is_ragged_dot(primitive: Primitive) -> bool:
    """JAX exports no object for this primitive either."""
    return primitive.name == "ragged_dot_general"


def is_write(effect: Any) -> bool:
    """JAX exports no classes for its effects."""
    return type(effect).__name__ in ("WriteEffect", "AccumEffect")


def axis_names(effects: Iterable[Any]) -> set[Any]:
    return {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}


def _optional(name: str) -> Primitive:
    """A primitive that early versions build from others. There, one that no jaxpr holds stands in."""
    return getattr(lax, f"{name}_p", None) or Primitive(name)


stack_p, unstack_p = _optional("stack"), _optional("unstack")
