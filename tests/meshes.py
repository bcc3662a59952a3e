"""Meshes of the four CPU devices."""

import jax
from jax.sharding import AxisType

KINDS = {"auto": AxisType.Auto, "explicit": AxisType.Explicit}


def make_mesh(kind, shape=(2, 2)):
    return jax.make_mesh(shape, ("data", "model"), (KINDS[kind],) * 2, devices=jax.devices("cpu"))
