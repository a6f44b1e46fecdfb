"""Follows a branch on a value that depends on the input, and records its condition as checks."""

import math
import sys
import traceback
from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import Sparse
from torchnodev.graph.builder import (
    Builder,
    Part,
    Symbols,
    entries_of,
    is_from,
    nodes_of,
)
from torchnodev.graph.conditions import Check, checks_of
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Node, Solve
from torchnodev.graph.pruning import ancestors, renumbered
from torchnodev.graph.recording.outcomes import (
    NeedsRealOutcomes,
    Outcomes,
    Site,
    current_site,
    followed,
)
from torchnodev.graph.refusals import TIMES_VARY, Refusal, running_line

_FINITE = ScalarFunction("check", (-sys.float_info.max, sys.float_info.max))
_DISPATCH = "torch.", "torchnodev.graph.recording."
_SOLVERS = "torchdiffeq.", "torchdyn.", "torchode.", "torchnodev.graph.libraries."


class Branches:
    """Chooses the way that each branch goes, and records the checks that say it does."""

    def __init__(self, builder: Builder) -> None:
        self.outcomes = Outcomes()
        # Kept, since the model may catch the exception.
        self.needs_real_outcomes = False
        self._builder, self._visits, self._lines = builder, Counter[Site](), dict[Site, str]()
        self._flowless = 0  # No node before this place is a flow.

    def follow(self, mask: Symbols | None, seen: bool) -> bool:
        """The way that a branch goes. `seen` is its mask's value in this run."""
        site = current_site()
        known = None if followed.value is None else followed.value.next(site, self._visits)
        if mask is None or self._builder.are_constant(mask):
            self.outcomes.note(site, None)
            return seen
        _require_no_solver()
        if followed.value is None and self._follows_a_flow():
            self.needs_real_outcomes = True
            raise NeedsRealOutcomes
        outcome = seen if known is None else known
        self.outcomes.note(site, outcome)
        self.require(mask, outcome)
        return outcome

    def require(self, mask: Symbols, outcome: bool) -> None:
        """Records checks that hold only where every entry of the mask is `outcome`."""
        if (site := current_site()) not in self._lines:
            self._lines[site] = running_line()
        pending = [(mask.ravel(), outcome)]
        while pending:
            masks, wanted = pending.pop()
            for node in nodes_of(masks):
                own = masks[is_from(masks, [node])]
                pending += self._split(node, own, wanted, self._lines[site])

    def _split(
        self, index: int, masks: Symbols, wanted: bool, line: str
    ) -> list[tuple[Symbols, bool]]:
        """Records the check on some masks of one node, or gives simpler masks that say the same."""
        builder, node, places = self._builder, self._builder.nodes[index], entries_of(masks)
        if builder.is_constant(index) and (builder.values(masks) == int(wanted)).all():
            return []
        kind, parts = builder.formulas.get(index, (None, masks))
        if kind in ("not", "all" if wanted else "any"):
            return [(parts[places].ravel(), wanted != (kind == "not"))]
        limits: tuple[float, ...] = (0.5, math.inf) if wanted else (-math.inf, 0.5)
        checked = masks
        if isinstance(node, Elementwise) and (own := _limits(node.function, wanted)):
            checked, limits = builder.entries(node.source)[places], own
        function = ScalarFunction("check", limits)
        check = Check(checked.size, builder.node(checked), function, line=line)
        builder.checks.append(builder.add(check))
        return []

    def _follows_a_flow(self) -> bool:
        nodes, first = self._builder.nodes, self._flowless
        self._flowless = len(nodes)
        return any(isinstance(node, Flow) for node in nodes[first:])


def _require_no_solver() -> None:
    """A solver branches on its times and steps, which the record of a solve takes for constants."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    modules = (frame.f_globals.get("__name__", "") + "." for frame in frames)
    caller = next((module for module in modules if not module.startswith(_DISPATCH)), "")
    if caller.startswith(_SOLVERS):
        raise Refusal(*TIMES_VARY)


def _limits(function: ScalarFunction, wanted: bool) -> tuple[float, ...] | None:
    """The arguments at which a mask's own function surely has the wanted value."""
    if function.name == "check":
        return None if wanted else function.parameters
    if function.name not in ("step", "set_valued_step"):
        return None
    *thresholds, tie = function.parameters
    side = 1 if wanted else -1
    edge = max((side * threshold for threshold in thresholds), default=0.0)
    if bool(tie) != wanted:
        # Next to 0 lies a subnormal number, which a processor may flush.
        edge = math.nextafter(edge, math.inf) if edge else sys.float_info.min
    return (edge, math.inf) if wanted else (-math.inf, -edge)


def require_finite(builder: Builder, values: Symbols) -> None:
    """Records a check that fails wherever one of the values has no bound."""
    builder.checks.append(builder.add(Check(values.size, builder.node(values), _FINITE)))


def with_checks(builder: Builder, values: Symbols, since: int) -> Symbols:
    """The values plus the pending checks from the node `since` on, which it takes off the list."""
    checks = [builder.entries(check) for check in builder.checks if check >= since]
    drop_checks(builder, since)
    if not checks:
        return values
    total = builder.linear((), Part(np.concatenate(checks)))
    return builder.linear(values.shape, Part(values), Part(np.broadcast_to(total, values.shape)))


def drop_checks(builder: Builder, since: int) -> None:
    builder.checks = [check for check in builder.checks if check < since]


def checked_output(
    builder: Builder, output: int, solves: Sequence[Solve], since: int
) -> tuple[int, int | None]:
    """The nodes of a call's output and of its logits, if it has any, with the call's checks."""
    _check_flows(builder, solves)
    logits = builder.node(builder.logits[output]) if output in builder.logits else None
    if not builder.checks:
        return output, logits
    if logits not in (live := ancestors(builder.nodes, [output])):
        return builder.node(with_checks(builder, builder.entries(output), since)), None
    # A property may read the logits in place of the output, so the softmax goes after the checks.
    assert logits is not None
    places = {index: index for index in live}
    places[logits] = builder.node(with_checks(builder, builder.entries(logits), since))
    for index in sorted(index for index in live if index > logits):
        places[index] = builder.add(renumbered(builder.nodes[index], places))
    return places[output], places[logits]


def _check_flows(builder: Builder, solves: Sequence[Solve]) -> None:
    """A field's branches count for every output, also for one that does not read the solution.

    Where a field's check fails, its flow has no bound, and nor has a flow that starts from it. So
    it is enough to require a finite state at the end of each such chain.
    """
    nodes, has_checks = builder.nodes, cache(checks_of)
    ends: dict[int, int] = {}
    for solve in solves:
        flows = [nodes[state] for state in solve.states[1:]]
        if any(isinstance(flow, Flow) and has_checks(flow.field) for flow in flows):
            for earlier in _starts_from(nodes, solve):
                ends.pop(earlier, None)
            ends[solve.states[-1]] = solve.size
    for end, size in ends.items():
        require_finite(builder, builder.entries(end)[:size])


def _starts_from(nodes: Sequence[Node], solve: Solve) -> list[int]:
    """Nodes of which some entry goes linearly into the solve's first state."""
    start = nodes[solve.states[0]]
    terms = start.terms if isinstance(start, Affine) else ()
    gathered = [s for s, m in terms if isinstance(m, Sparse) and (m.rows < solve.size).any()]
    return [solve.states[0], *gathered]
