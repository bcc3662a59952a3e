"""What each transform does, from top to bottom: trace, plan, schedule, backpropagate, clip, sum."""

from functools import partial
from typing import Any

import jax

from pergrad._backward.plan import make_plan
from pergrad._backward.run import Pass, measured_grads
from pergrad._devices import cpu
from pergrad._factors.methods import Goal
from pergrad._gradients.factored import sealed, sliceable
from pergrad._privacy.rules import is_ours
from pergrad._summing import at_the_end, by_layer, recompute
from pergrad._summing.microbatch import in_microbatches
from pergrad._summing.schedule import Schedule, make_schedule
from pergrad._summing.stats import Stats, stats_of
from pergrad._transforms import costs
from pergrad._transforms.inputs import Inputs
from pergrad._transforms.options import Options


def prepare(options: Options, inputs: Inputs) -> tuple[Pass, Schedule]:
    """Trace, plan and schedule. All is decided here, and nothing runs yet."""
    traced = options.loss.trace(inputs.params, inputs.batch)
    plan = make_plan(traced, _goal(options, inputs), inputs.stack_axes)
    whole_batch = Pass(plan, inputs.params, inputs.batch.columns, inputs.example_weights)
    schedule = make_schedule(
        whole_batch,
        options.rescale,
        recompute=options.recompute,
        microbatch_size=options.microbatch_size,
        keeps_factors=options.result == "factors",
    )
    costs.warn_of_size(plan, inputs.params.paths, schedule.microbatch, options.caller)
    return whole_batch, schedule


def _goal(options: Options, inputs: Inputs) -> Goal:
    arrays = [*inputs.params.leaves, *inputs.batch.columns, inputs.example_weights]
    # A rule of the user's may look across the batch.
    stays_whole = not is_ours(options.rescale) or options.axis_name is not None
    return Goal(
        sums=options.result != "norms",
        highest=options.precision is not None,
        holds_layers=options.result != "norms" and not options.recompute,
        may_split=not stays_whole and cpu.may_split(arrays),
    )


def clipped_sum(options: Options, inputs: Inputs) -> tuple[Any, Stats]:
    """`grad`."""
    whole_batch, schedule = prepare(options, inputs)
    sums, stats = in_microbatches(partial(_sum_of, options, schedule), whole_batch, schedule.microbatch)
    return inputs.params.like(inputs.home.gradients(sums, options.dtype)), inputs.home.rows(stats)


def _sum_of(options: Options, schedule: Schedule, pass_: Pass) -> tuple[list[jax.Array], Stats]:
    match schedule.way:
        case "at_the_end":
            return at_the_end.clipped_sum(pass_, options.rescale)
        case "by_layer":
            return by_layer.clipped_sum(pass_, options.rescale, schedule.early_groups)
        case "recompute":
            return recompute.clipped_sum(pass_, options.rescale)


def norms(options: Options, inputs: Inputs) -> Stats:
    """`grad_norms`."""
    whole_batch, schedule = prepare(options, inputs)
    _, stats = in_microbatches(_norms_of, whole_batch, schedule.microbatch)
    return inputs.home.rows(stats)


def _norms_of(pass_: Pass) -> tuple[None, Stats]:
    return None, stats_of(pass_.params, measured_grads(pass_))


def factors(options: Options, inputs: Inputs) -> tuple[Any, Stats]:
    """`per_example_grads`."""
    whole_batch, schedule = prepare(options, inputs)
    _, rows = in_microbatches(_factors_of, whole_batch, schedule.microbatch)
    grads, stats = inputs.home.rows(rows)
    return sliceable(grads), stats


def _factors_of(pass_: Pass) -> tuple[None, tuple[Any, Stats]]:
    output = measured_grads(pass_)
    return None, (pass_.params.like(list(map(sealed, output.grads))), stats_of(pass_.params, output))
