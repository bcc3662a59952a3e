"""Layers `(kernel, x) -> x @ kernel` whose activations and cotangents are rounded to fp8."""

import flax.linen as nn
import jax
import jax.numpy as jnp


def by_flax(kernel, x):
    """Its backward rule multiplies fp8 arrays."""
    model = nn.Dense(kernel.shape[1], use_bias=False, dot_general_cls=nn.Fp8DirectDotGeneralOp)
    variables = model.init(jax.random.key(0), jnp.zeros(kernel.shape[:1]))
    return model.apply(variables | {"params": {"kernel": kernel}}, x)


def simulated(kernel, x):
    """It casts to fp8 and back, so its products are float32."""
    round_cotangent = jax.custom_vjp(lambda y: y)
    round_cotangent.defvjp(lambda y: (y, None), lambda _, z: (z.astype(jnp.float8_e5m2).astype(z.dtype),))
    return round_cotangent(x.astype(jnp.float8_e4m3fn).astype(x.dtype) @ kernel)
