"""The places where a backward pass is read, and what each of them emits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from pergrad._backward.probes import decode, encode, result_types, zeros
from pergrad._core.dense import tap
from pergrad._core.numerics import common_dtype, widen
from pergrad._tracing.follow import Site
from pergrad._tracing.program import Body, Loops, Value, lengths_of
from pergrad._tracing.views import Piece

Read = Callable[[Value], Any]


class SiteTap(NamedTuple):
    """Emits a site's activation and cotangent, and for each of its pieces the scale or None.

    Attributes:
      site: the site.
      depth: how many of the scans around it the emission stays inside. The others stack it.
      alone: the site's backward rule has to take one example at a time.
    """

    site: Site
    depth: int
    alone: bool

    @property
    def stacked_by(self) -> Loops:
        return self.site.loops[self.depth :]

    def probe(self) -> Any:
        step, operand = self.site.step, self.site.operand
        assert operand is not None
        tapped = [step.inputs[operand]] if self.site.formula.on_operand else step.outputs

        def emit_zeros() -> Any:
            saved = self._save(lambda value: zeros(value.aval) if value.is_array else None)
            return self._emit((saved, None), [zeros(z.aval) for z in tapped if z.is_float])

        return zeros(result_types(emit_zeros), lengths_of(self.stacked_by))

    def attach(self, arrays: list[Any], read: Read, taken: jax.Array | None, probe: Any) -> list[Any]:
        """The identity on `arrays`: the site's operand, or the floating-point results of its step."""
        return tap(self._emit, arrays, (self._save(read), taken), probe)

    def _save(self, read: Read) -> tuple[Any, Any]:
        inputs = []
        for value in (*self.site.step.inputs, *self.site.formula.extra):
            inputs.append(jnp.asarray(read(value)) if value.is_array else read(value))
        return self.site.formula.activation(inputs), tuple(_scale(piece, read) for piece in self.site.pieces)

    def _emit(self, saved: Any, cotangents: Sequence[jax.Array]) -> Any:
        (activation, scales), taken = saved
        backward = self.site.formula.backward
        if backward is None:
            factors = activation, *cotangents
        else:
            factors = (sequential_vmap(backward) if self.alone else backward)(activation, cotangents)
        return _if_taken(taken, encode((*factors, scales)))


class WeightTap(NamedTuple):
    """Emits the formed gradient of a derived weight, summed over the scans that lie deeper than `depth`."""

    value: Value
    depth: int

    @property
    def stacked_by(self) -> Loops:
        return ()

    def probe(self) -> jax.Array:
        return zeros(self.value.aval)

    def attach(self, weight: jax.Array, taken: jax.Array | None, probe: jax.Array) -> jax.Array:
        return tap(_if_taken, weight, taken, probe)


class BranchTap(NamedTuple):
    """Emits how often an example runs `body`, in one step of the `depth` outer scans."""

    body: Body
    depth: int

    @property
    def stacked_by(self) -> Loops:
        return ()

    def probe(self) -> jax.Array:
        return jnp.zeros((), jnp.float32)

    def attach(self, results: Any, taken: jax.Array | None, probe: jax.Array) -> Any:
        return tap(_one_if_taken, results, taken, probe)


InnerTap = SiteTap | WeightTap | BranchTap


class ScanReduction(NamedTuple):
    """What a pass does within each step of a scan.

    Attributes:
      reduce: `(arrays for the tap's reads, given, emissions) -> (results for this example, results for all)`.
      given: the types of what `reduce` is given in one step. It arrives as the cotangent of an inlet, a
        result of the loss that is all zeros, so the forward pass does not depend on it.
    """

    reduce: Callable[..., tuple[Any, Any]]
    given: Any


class ScanResults(NamedTuple):
    """What a `ScanTap` emits: one example's results, and those that all examples share."""

    own: Any
    common: Any


class ScanTap(NamedTuple):
    """Reduces what `taps` emit within each step of the innermost of `loops`, so that no scan stacks it.

    Attributes:
      loops: the scans, each of which stacks the result.
      taps: the inner taps, by their numbers.
      reads: values of the loss, the same for all examples, that the reduction needs.
    """

    loops: Loops
    taps: dict[int, InnerTap]
    reads: list[Value]

    @property
    def stacked_by(self) -> Loops:
        return self.loops

    def probe(self, reduction: ScanReduction) -> Any:
        read = [value.aval for value in self.reads]
        types = result_types(partial(_reduced, reduction), read, (reduction.given, self._inner_probes()))
        return zeros(types, lengths_of(self.loops))

    def attach(self, reduction: ScanReduction, read: Read, probe: Any) -> tuple[Any, dict[int, Any]]:
        """For one step, the inlet and the probes of the inner taps."""
        tapped = zeros(reduction.given), self._inner_probes()
        return tap(partial(_reduced, reduction), tapped, list(map(read, self.reads)), probe)

    def _inner_probes(self) -> dict[int, Any]:
        return {number: inner.probe() for number, inner in self.taps.items()}


def _reduced(reduction: ScanReduction, read: Any, cotangents: tuple[Any, dict[int, Any]]) -> ScanResults:
    given, emissions = cotangents
    own, common = encode(reduction.reduce(read, given, decode(emissions)))
    return ScanResults(own, common)


Tap = InnerTap | ScanTap


def _scale(piece: Piece, read: Read) -> jax.Array | None:
    """The scalar that multiplies a piece, or None for 1."""
    if not piece.scales and piece.sign == 1:
        return None
    product = jnp.float32(piece.sign)
    for value, power in piece.scales:
        scalar = widen(jnp.reshape(read(value), ())) ** power
        dtype = common_dtype(product, scalar)
        product = product.astype(dtype) * scalar.astype(dtype)
    return jnp.asarray(product)


def _if_taken(taken: jax.Array | None, emission: Any) -> Any:
    """Zeros, in a branch that the example does not take."""
    if taken is None:
        return emission
    return jax.tree.map(partial(_where, taken), emission)


def _one_if_taken(taken: jax.Array | None, cotangents: Any) -> jax.Array:
    return jnp.asarray(True if taken is None else taken, jnp.float32)


def _where(taken: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(taken, x, 0)
