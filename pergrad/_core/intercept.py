"""Step into `jax.shard_map` while a loss is traced, which takes private names of JAX's.

A `shard_map` checks its mesh and its operands' shapes before it leaves a trace, and a batch of one fails
those checks. So they and the primitive's `bind` are wrapped, once. So are two functions that compare a
sharding's mesh with the current one, which may be a stand-in. Outside `intercepting` the wrappers do nothing.
If a version of JAX lacks one of these names nothing is wrapped, and only such losses fail. JAX's rule for
batching a sharding constraint is wrapped too, and changes only under a `vmap` of pergrad's own.

Nothing is wrapped until a call has a mesh or several devices. What is traced meanwhile differs from what the
user would get, so the interceptor is a part of the key of JAX's caches.
"""

import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any, NamedTuple, Protocol

import jax
from jax.interpreters import batching
from jax.sharding import AbstractMesh


class ShardMapCall(NamedTuple):
    """A call of `shard_map`. `trace(types, specs)` gives its jaxpr. JAX may have `inferred` the specs."""

    trace: Callable[[Sequence[Any], Sequence[jax.P]], Any]
    mesh: Any
    specs: Sequence[jax.P]
    operands: Sequence[Any]
    inferred: bool


class Interceptor(Protocol):
    """`own_mesh` is the user's mesh while a stand-in for it is current, and otherwise None."""

    @property
    def own_mesh(self) -> AbstractMesh | None: ...

    def with_batch_of(self, size: int) -> "Interceptor":
        """For a trace on a batch of that size."""

    def accepted(self, mesh: Any, spec: jax.P, operand: Any) -> Any:
        """A type for `operand` that passes JAX's checks."""

    def call(self, call: ShardMapCall) -> Any:
        """The results."""


class _Tracing(NamedTuple):
    """`fresh` is an object that no other trace has, or None."""

    interceptor: Interceptor | None = None
    fresh: object = None


_tracing = jax.make_user_context(_Tracing())
_waiting: ContextVar[tuple[Sequence[Any], bool] | None] = ContextVar("waiting", default=None)
_installing = threading.Lock()


def intercepting(interceptor: Interceptor | None) -> AbstractContextManager[Any]:
    return _tracing(_Tracing(interceptor if interceptor and is_available() else None, _tracing.value.fresh))


def fresh_caches() -> AbstractContextManager[Any]:
    """Have JAX trace every jitted function anew."""
    return _tracing(_Tracing(current(), object()))


def is_available() -> bool:
    """The first call installs the wrappers."""
    with _installing:
        return _install()


@cache
def _install() -> bool:
    rules, constraint = batching.fancy_primitive_batchers, jax.lax.sharding_constraint_p
    rules[constraint] = partial(_batch_constraint, rules[constraint])
    module: Any = sys.modules.get("jax._src.shard_map", jax)
    shardings: Any = sys.modules.get("jax._src.sharding_impls", jax)
    has_names = {"_shmap_checks", "_check_specs_vs_args", "shard_map_p"} <= vars(module).keys()
    pjit: Any = sys.modules.get("jax._src.pjit", jax)
    if not (has_names and hasattr(shardings, "canonicalize_sharding") and hasattr(pjit, "_get_new_mesh")):
        return False
    pjit._get_new_mesh = _wrapped(_auto_axes_mesh, pjit._get_new_mesh)
    canonicalize = shardings.canonicalize_sharding
    module._shmap_checks = _wrapped(_check_mesh, module._shmap_checks)
    module._check_specs_vs_args = _wrapped(_check_operands, module._check_specs_vs_args)
    module.shard_map_p.bind = _wrapped(_bind, module.shard_map_p.bind)
    for name, importer in list(sys.modules.items()):
        if name.startswith("jax._src") and vars(importer).get("canonicalize_sharding") is canonicalize:
            vars(importer)["canonicalize_sharding"] = _wrapped(_canonicalize, canonicalize)
    return True


def current() -> Interceptor | None:
    return _tracing.value.interceptor


def _wrapped(replacement: Callable[..., Any], original: Any) -> Callable[..., Any]:
    @wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if (interceptor := current()) is None:
            return original(*args, **kwargs)
        return replacement(interceptor, original, *args, **kwargs)

    return wrapper


def _batch_constraint(original: Any, axis: Any, *args: Any, **params: Any) -> Any:
    if (own_rule := getattr(axis.name, "pergrad_batch_constraint", None)) is None:
        return original(axis, *args, **params)
    return own_rule(original, axis, *args, **params)


def _check_mesh(interceptor: Interceptor, original: Any, mesh: Any, *others: Any) -> Any:
    """A `shard_map` remembers the mesh that this returns, so that may never be a stand-in."""
    own = interceptor.own_mesh
    if own is None or (mesh is not None and mesh.abstract_mesh != own):
        return original(mesh, *others)
    with jax.sharding.use_abstract_mesh(own):
        return original(mesh, *others)


def _check_operands(interceptor: Interceptor, original: Any, function: Any, mesh: Any, *others: Any) -> None:
    """JAX goes on with the list that it passed here. So the true operands wait for `_bind`."""
    _, users_specs, *_, specs, operands = others
    given = list(operands)
    if not all(isinstance(spec, jax.P) for spec in specs):
        return original(function, mesh, *others)
    operands[:] = map(partial(interceptor.accepted, mesh), specs, given)
    original(function, mesh, *others)
    _waiting.set((given, type(users_specs).__name__ == "InferFromArgs"))
    return None


def _bind(interceptor: Interceptor, original: Any, *accepted: Any, **params: Any) -> Any:
    if (waiting := _waiting.get()) is None:  # A transformation of JAX's, and not the user's call.
        return original(*accepted, **params)
    _waiting.set(None)
    trees = []

    def trace(types: Sequence[Any], specs: Sequence[jax.P]) -> Any:
        def call(*arrays: Any) -> list[Any]:
            trees.append(original(*arrays, **params | {"in_specs": tuple(specs)}))
            return list(trees[-1])

        return jax.make_jaxpr(call)(*types)

    with intercepting(None):
        results = interceptor.call(ShardMapCall(trace, params["mesh"], params["in_specs"], *waiting))
    return trees[-1].update(results)


def _canonicalize(interceptor: Interceptor, original: Any, sharding: Any, *args: Any, **kwargs: Any) -> Any:
    return original(_as_spec(interceptor, sharding), *args, **kwargs)


def _auto_axes_mesh(interceptor: Interceptor, original: Any, *args: Any, shardings: Any = None) -> Any:
    return original(*args, shardings=jax.tree.map(partial(_as_spec, interceptor), shardings))


def _as_spec(interceptor: Interceptor, sharding: Any) -> Any:
    """A sharding that holds the user's mesh means the same axes of the stand-in."""
    holds_it = isinstance(sharding, jax.NamedSharding) and sharding.mesh.abstract_mesh == interceptor.own_mesh
    return sharding.spec if holds_it else sharding
