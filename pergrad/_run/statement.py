"""The text that is published with a model."""

import math
import textwrap
from decimal import ROUND_CEILING, Context
from importlib import metadata

from pergrad._run.ledger import Settings
from pergrad._run.monitor import Monitor


def text(settings: Settings, steps_taken: int, record: str, monitor: Monitor | None) -> str:
    """`record` gives the shapes and types of one."""
    s, (epsilon, accountant) = settings, settings.spent(steps_taken)
    if math.isinf(epsilon):
        claim = f"This training has no guarantee of differential privacy: ε = inf at δ = {s.delta}."
    else:
        rounded_up = Context(4, ROUND_CEILING).create_decimal(repr(epsilon))
        claim = f"This training is (ε, δ)-differentially private with ε = {rounded_up:f} and δ = {s.delta}."
    if s.delta * s.records >= 1:
        claim += " δ is at least one over the number of records, so it does not rule out a record's release."
    runs = "runs not named above" if s.earlier.events else "other runs"
    paragraphs = [
        claim,
        f"Unit: adding or removing one record, which is {record}. A person with several records has a weaker "
        "guarantee.",
        f"Method: DP-SGD with Poisson sampling. {steps_taken} of {s.steps} steps were taken on {s.records} "
        f"records, at an expected batch size of {s.batch_size:.15g} (sampling rate {s.rate}), with Gaussian "
        f"noise of multiplier {s.noise_multiplier}.",
        *_of_metrics(monitor, s.noise_multiplier),
        *(f"Included in ε, as spent before on the same records: {event}." for event in s.earlier.events),
        f"Accounting: dp-accounting {metadata.version('dp-accounting')}, by {accountant}.",
        "Not covered: the number of records and their shapes; any other use of them, such as "
        f"preprocessing, tuning, evaluation, per-example statistics, {runs}, or steps lost in a crash; the "
        "time that steps took, their samples' sizes and their exceptions; and attacks on floating-point "
        "noise.",
    ]
    return "\n".join(
        textwrap.fill(x, 110, subsequent_indent="  ", break_on_hyphens=False) for x in paragraphs
    )


def _of_metrics(monitor: Monitor | None, multiplier: float) -> list[str]:
    if monitor is None:
        return []
    return [
        f"Also covered: the noisy metrics {', '.join(monitor.ranges.names)}, and all that was chosen from "
        "them. They share that Gaussian mechanism with the gradient, whose own multiplier is "
        f"{multiplier / math.sqrt(1 - monitor.share):.6g}. Theirs is "
        f"{multiplier / math.sqrt(monitor.share):.6g}."
    ]
