"""The plan: which sites feed which block, what is tapped, and where each block is reduced.

It follows from the traced loss alone, and is finished before anything runs.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pergrad._backward.blocks import PlannedBlock, SiteUse, WeightPlan, formed_plan, plan_stack, plan_weight
from pergrad._backward.choice import choose
from pergrad._backward.taps import BranchTap, InnerTap, ScanTap, SiteTap, Tap, WeightTap
from pergrad._derived.derivation import Derivation
from pergrad._derived.find import find_derivations
from pergrad._derived.pull_back import PullBack
from pergrad._factors.methods import Goal
from pergrad._factors.prices import Price
from pergrad._factors.stacks import Stack
from pergrad._gradients.leaf import LeafInfo
from pergrad._tracing.follow import Followed, Weight, derives_weights, find_sites
from pergrad._tracing.loss import Traced
from pergrad._tracing.program import Loops, Value

Index = tuple[int, int]
"""One of `Plan.leaves`, and one of its blocks."""
Source = tuple[int, int]
"""One of `Plan.weights`, and one of its blocks. That is an `Index` too, unless pulled back or sliced."""


class Scope(NamedTuple):
    """What is reduced in one place: within each step of `loops`, or when the backward pass is over.

    Attributes:
      loops: the scans around it.
      blocks: the blocks of parameters that are fed by sites alone.
      to_pull_back: the blocks that `pull_back` turns into those of other parameters.
      pull_back: None unless a weight is derived here.
      taps: for each of all those blocks, the numbers of its taps. A block that is formed has none.
      branch_taps: the numbers of the taps that tell `pull_back` which branches an example took.
    """

    loops: Loops
    blocks: Mapping[Source, PlannedBlock]
    to_pull_back: Mapping[Source, PlannedBlock]
    pull_back: PullBack | None
    taps: Mapping[Source, list[int]]
    branch_taps: list[int]

    @property
    def results(self) -> list[Index]:
        """The blocks of parameters that come of it."""
        pulled_back = self.pull_back.blocks if self.pull_back else {}
        return [*self.blocks, *((leaf, 0) for leaf in pulled_back)]

    @property
    def reads(self) -> list[Value]:
        """The values of the loss that its pull-back needs."""
        return self.pull_back.reads if self.pull_back else []


@dataclass(frozen=True)
class Plan:
    """Everything about a backward pass but its arrays.

    Attributes:
      traced: the loss of one example.
      goal: what the call wants.
      derivations: its functions of a weight.
      followed: the sites of all weights.
      weights: the plan of each parameter, and then of each derived weight.
      prices: what each of those costs.
      parts: the least number of microbatches that keeps memory near that of `vmap(grad)`.
      leaves: each parameter, with the blocks that its gradients end in.
      sliced: the stacks whose blocks do not tell the layers apart, with those blocks. They end up formed.
      scopes: by the scans around them. That of no scan is always present.
      loops_of: for each block of a parameter, the scans within which it is reduced.
      taps: all of them, numbered by their places here.
    """

    traced: Traced
    goal: Goal
    derivations: Sequence[Derivation]
    followed: Followed
    weights: Sequence[WeightPlan]
    prices: Sequence[Price]
    parts: int
    leaves: Sequence[LeafInfo]
    sliced: Mapping[int, LeafInfo]
    scopes: Mapping[Loops, Scope]
    loops_of: Mapping[Index, Loops]
    taps: Sequence[Tap]


def make_plan(traced: Traced, goal: Goal, stack_axes: Sequence[int | None]) -> Plan:
    stacks = {i: Stack(traced.leaves[i].shape, axis) for i, axis in enumerate(stack_axes) if axis is not None}
    derivations = find_derivations(traced, stacks) if derives_weights(traced) else []
    pulled_back = {value: each.loops for each in derivations for value in each.followed}
    to_follow = [Weight(*item) for item in (dict.fromkeys(traced.leaves, ()) | pulled_back).items()]
    followed = find_sites(traced, to_follow)
    tapped = _plan_weights(traced, to_follow, followed, pulled_back, stacks, goal)
    weights, prices, parts = choose(traced, tapped, goal, {traced.leaves[i] for i in stacks})

    infos = {each.value: _info(each, traced.axis_name is not None) for each in weights}
    dtypes = [value.aval.dtype for value in traced.leaves]
    pull_backs = {each.loops: PullBack(each, infos, dtypes) for each in derivations}
    leaves, sliced = _final_blocks([infos[value] for value in traced.leaves], pull_backs, stacks)

    scopes, taps = _scopes_and_taps(traced, weights, pulled_back, pull_backs)
    loops_of = {index: loops for loops, scope in scopes.items() for index in scope.results}
    loops_of.update({(i, 0): () for i in sliced})
    return Plan(
        traced, goal, derivations, followed, weights, prices, parts, leaves, sliced, scopes, loops_of, taps
    )


def _plan_weights(
    traced: Traced,
    weights: Sequence[Weight],
    followed: Followed,
    pulled_back: Mapping[Value, Loops],
    stacks: Mapping[int, Stack],
    goal: Goal,
) -> list[WeightPlan]:
    if traced.obstacle is not None:
        return [formed_plan(weight, (), traced.obstacle) for weight in weights]
    uses = defaultdict(list)
    for site in followed.sites:
        for i, piece in enumerate(site.pieces):
            uses[piece.weight].append(SiteUse(site, i))
    plans = []
    for i, weight in enumerate(weights):
        if i in stacks and weight.value not in pulled_back:
            plans.append(plan_stack(weight, uses[i], goal, stacks[i]))
        else:
            plans.append(plan_weight(weight, uses[i], goal, whole=weight.value in pulled_back))
    return plans


def _info(weight: WeightPlan, is_share: bool) -> LeafInfo:
    aval = weight.value.aval
    return LeafInfo(
        aval.shape, aval.dtype, aval.sharding.spec, tuple(x.block for x in weight.blocks), None, is_share
    )


def _final_blocks(
    infos: Sequence[LeafInfo], pull_backs: Mapping[Loops, PullBack], stacks: Mapping[int, Stack]
) -> tuple[list[LeafInfo], dict[int, LeafInfo]]:
    """`Plan.leaves` and `Plan.sliced`. A pull-back, or slicing into layers, gives a parameter one block."""
    leaves, sliced = list(infos), {}
    for pull_back in pull_backs.values():
        for i, block in pull_back.blocks.items():
            leaves[i] = leaves[i]._replace(blocks=(block,))
    for i, stack in stacks.items():
        leaves[i] = leaves[i]._replace(stack=stack)
        if not stack.fits(leaves[i].blocks):
            sliced[i] = leaves[i]
            leaves[i] = leaves[i]._replace(blocks=(stack.sliced_block(leaves[i].dtype),))
    return leaves, sliced


def _scopes_and_taps(
    traced: Traced,
    weights: Sequence[WeightPlan],
    pulled_back: Mapping[Value, Loops],
    pull_backs: Mapping[Loops, PullBack],
) -> tuple[dict[Loops, Scope], list[Tap]]:
    by_loops: dict[Loops, dict[Source, PlannedBlock]] = {(): {}}
    for i, weight in enumerate(weights):
        for j, planned in enumerate(weight.blocks):
            by_loops.setdefault(planned.loops, {})[i, j] = planned
    numbers: dict[InnerTap, int] = {}  # Blocks that meet at one site share its tap.
    scopes, scan_taps = {}, []
    for loops in dict.fromkeys([*by_loops, *pull_backs]):
        here = by_loops.get(loops, {})
        to_pull_back = {index: x for index, x in here.items() if weights[index[0]].value in pulled_back}
        blocks = {index: x for index, x in here.items() if index not in to_pull_back}
        own: dict[int, InnerTap] = {}
        branch_taps = _numbered(_branch_taps(pull_backs.get(loops)), numbers, own)
        taps = {}
        for (i, j), planned in (blocks | to_pull_back).items():
            derived = weights[i].value if i >= len(traced.leaves) else None
            taps[i, j] = _numbered(_taps_of(planned, derived, traced), numbers, own)
        scopes[loops] = Scope(loops, blocks, to_pull_back, pull_backs.get(loops), taps, branch_taps)
        if loops:
            scan_taps.append(ScanTap(loops, own, scopes[loops].reads))
    return scopes, [*numbers, *scan_taps]


def _numbered(taps: Sequence[InnerTap], numbers: dict[InnerTap, int], own: dict[int, InnerTap]) -> list[int]:
    """The numbers of `taps`. New ones are added to `numbers`, and all to those of their scope, `own`."""
    own.update({numbers.setdefault(each, len(numbers)): each for each in taps})
    return [numbers[each] for each in taps]


def _taps_of(planned: PlannedBlock, derived: Value | None, traced: Traced) -> list[InnerTap]:
    """One for each use of a block. A parameter whose gradients backpropagation forms needs none."""
    depth = len(planned.loops)
    if derived is not None and not planned.uses:
        return [WeightTap(derived, depth)]
    return [SiteTap(x.site, depth, x.site.step in traced.alone) for x in planned.uses]


def _branch_taps(pull_back: PullBack | None) -> list[InnerTap]:
    """One for each branch in which a weight is derived. That of a branch around the scan sits in its body."""
    if pull_back is None:
        return []
    loops, taps = pull_back.derivation.loops, list[InnerTap]()
    for branch in pull_back.derivation.guarded:
        is_around_the_scan = loops and loops[-1] in branch.walk()
        taps.append(BranchTap(loops[-1].bodies[0] if is_around_the_scan else branch, len(loops)))
    return taps
