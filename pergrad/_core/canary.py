"""Guards that know a thing by one of JAX's private names would pass in silence if it were renamed.

So each is tried, once, on a tiny program that has the thing.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pergrad._core import compat
from pergrad._core.messages import warn
from pergrad._core.trial import trial

_SCALAR = jax.ShapeDtypeStruct((), jnp.float32)


def warn_of_blind_guards(caller: str) -> None:
    if blind := _blind_guards():
        warn(
            f"{caller}: on JAX {jax.__version__}, pergrad cannot recognise {', or '.join(blind)}. A loss "
            "with one may get wrong norms. Run pergrad.check on your model, or install an earlier JAX."
        )


@cache
def _blind_guards() -> list[str]:
    guards: dict[str, Callable[[], bool]] = {
        "a write to a reference": _sees_a_write,
        "a collective": _sees_a_collective,
        "a draw from an rbg key": _sees_an_rbg_key,
        "a custom rule with symbolic_zeros": _sees_a_forward_rule,
        "a shard_map": _sees_a_shard_map,
    }
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return [name for name, sees in guards.items() if not trial(sees)]


def _last_equation(function: Callable[..., Any], *types: Any, **options: Any) -> Any:
    return jax.make_jaxpr(function, **options)(*types).eqns[-1]


def _sees_a_write() -> bool:
    return any(
        map(compat.is_write, _last_equation(lambda x: jax.new_ref(x).__setitem__(..., x), _SCALAR).effects)
    )


def _sees_a_collective() -> bool:
    eqn = _last_equation(lambda x: lax.psum(x, "canary"), _SCALAR, axis_env=[("canary", 2)])
    return compat.axis_names(eqn.effects) == {"canary"}


def _sees_an_rbg_key() -> bool:
    eqn = _last_equation(lambda: jax.random.bits(jax.random.key(0, impl="rbg")))
    return compat.derives_from_key(eqn.primitive) and compat.is_rbg(eqn.invars[0].aval.dtype)


def _sees_a_forward_rule() -> bool:
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x.value, None), lambda _, z: (z,), symbolic_zeros=True)
    eqn = _last_equation(identity, _SCALAR)
    return compat.is_upgraded(eqn) or compat.forward_rule_with_zeros(eqn.params) is not None


def _sees_a_shard_map() -> bool:
    mesh = jax.sharding.AbstractMesh((1,), ("canary",))
    mapped = jax.shard_map(jnp.sin, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())
    return compat.is_shard_map(_last_equation(mapped, _SCALAR).primitive)
