"""Exact per-example gradient norms for any JAX loss, at about the cost of `jax.grad`."""

from pergrad._core.dense import Probe, dense, probe
from pergrad._gradients.trees import materialize, weighted_sum
from pergrad._privacy.optimizers import add_dp_noise, dp_aggregate, scale_by_example_norm
from pergrad._privacy.rules import clip, clip_per_layer, normalize
from pergrad._tracing.loss import BatchMixingWarning
from pergrad._training.noise_scale import noise_scale
from pergrad._training.sampling import importance_sample
from pergrad._transforms.api import Stats, grad, grad_norms, per_example_grads
from pergrad._transforms.explain import explain

__all__ = [
    "BatchMixingWarning",
    "Probe",
    "Stats",
    "add_dp_noise",
    "clip",
    "clip_per_layer",
    "dense",
    "dp_aggregate",
    "explain",
    "grad",
    "grad_norms",
    "importance_sample",
    "materialize",
    "noise_scale",
    "normalize",
    "per_example_grads",
    "probe",
    "scale_by_example_norm",
    "weighted_sum",
]
