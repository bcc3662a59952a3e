"""Change JAX's configuration for a while."""

import contextlib

import jax
import pytest


@contextlib.contextmanager
def configured(flags):
    if not flags.keys() <= jax.config.values.keys():
        pytest.skip("this version of JAX has no such flag")
    before = {name: jax.config.values[name] for name in flags}
    try:
        for name, value in flags.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
