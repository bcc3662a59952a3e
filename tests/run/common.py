"""Runs whose released gradient shows which records it holds."""

import jax.numpy as jnp
import numpy as np

import pergrad

KEY = np.arange(8, dtype=np.uint32)


def counting_loss(w, ids):
    """Record i has the gradient e_i."""
    return w[ids].sum()


def make_run(loss=counting_loss, data=None, rule=None, **options):
    data = np.arange(40) if data is None else data
    defaults = dict(batch_size=10, steps=5, delta=1e-5, key=KEY)
    defaults |= {} if "epsilon" in options else {"noise_multiplier": 0}
    return pergrad.PrivateRun(loss, data, rule or pergrad.clip(1.0), **defaults | options)


def counts(run, batch_size=10, records=40):
    """How often each record is in the next step's sum, for a counting run without noise."""
    return np.round(batch_size * np.asarray(run.grad(jnp.zeros(records))), 4)


class Source:
    """Record i is `make(i)`. It remembers what was read."""

    def __init__(self, size, make=np.int32):
        self.size, self.make, self.read = size, make, []

    def __len__(self):
        return self.size

    def __getitem__(self, i):
        self.read.append(i)
        return self.make(i)
