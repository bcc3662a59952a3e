"""Exact per-example gradient norms for any JAX loss, at about the cost of `jax.grad`."""

from importlib import metadata as _metadata

from pergrad import attribution
from pergrad._checking.check import check
from pergrad._core.dense import Probe, dense, probe
from pergrad._gradients.factored import Factored
from pergrad._gradients.products import dot, gram, sum_of_squares
from pergrad._gradients.sketch import project
from pergrad._gradients.trees import materialize, weighted_sum
from pergrad._privacy.adaptive import adapt_bound
from pergrad._privacy.keys import secret_key
from pergrad._privacy.optimizers import add_dp_noise, dp_aggregate, scale_by_example_norm
from pergrad._privacy.rules import Rule, clip, clip_per_layer, normalize
from pergrad._run.monitor import Metric
from pergrad._run.run import PrivateRun
from pergrad._summing.stats import Stats
from pergrad._tracing.loss import BatchMixingWarning
from pergrad._training.noise_scale import NoiseScale, noise_scale
from pergrad._training.sampling import importance_sample
from pergrad._transforms.api import grad, grad_norms, per_example_grads
from pergrad._transforms.explain import Report, ReportRow, explain

__all__ = [
    "grad_norms", "grad", "per_example_grads", "explain", "check", "Stats", "Report", "ReportRow",
    "Factored", "weighted_sum", "materialize", "dot", "gram", "sum_of_squares", "project",
    "PrivateRun", "Metric", "Rule", "clip", "clip_per_layer", "normalize",
    "scale_by_example_norm", "dp_aggregate", "add_dp_noise", "adapt_bound", "secret_key",
    "importance_sample", "noise_scale", "NoiseScale", "attribution", "BatchMixingWarning",
    "dense", "probe", "Probe",
]  # fmt: skip

try:
    __version__ = _metadata.version("pergrad")
except _metadata.PackageNotFoundError:  # A checkout that is only on the path.
    __version__ = "0+unknown"
