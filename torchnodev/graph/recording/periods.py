"""Records a `ClosedLoop`'s second period, and copies its nodes for the others where that is exact.

A period's code sees the state and the time only as symbols. So if it branches on neither, and
leaves all that the loop holds as it was, the next period runs the same operations on the next
state, and so on. The first period is not copied: it may fill a cache, and its start is no flow.
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from torchnodev.graph.nodes import Affine, Disturbed, Flow, Node
from torchnodev.graph.pruning import ancestors, renumbered
from torchnodev.graph.recording.exact_snapshot import ExactSnapshot
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.recording.solves import RecordedSolves
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.time_limit import check_time
from torchnodev.nn.closed_loop import ClosedLoop, period_span, run_periods
from torchnodev.nn.disturbance import Calls

TRACED = 2  # The periods that are run.
_FEWEST = 4  # A shorter loop gains nothing.


class RecordedPeriods:
    """Runs the `ClosedLoop`s of one call of a model."""

    def __init__(self, recorder: Recorder, solves: RecordedSolves, calls: Calls) -> None:
        self._recorder, self._builder = recorder, recorder.builder
        self._solves, self._calls = solves, calls
        # For each loop, whether periods were copied in all of its calls.
        self.is_copied: dict[ClosedLoop, bool] = {}

    def run(self, loop: ClosedLoop, x: Tensor) -> Tensor:
        steps, copied = range(loop.steps), self.is_copied.get(loop, True)
        self.is_copied[loop] = False
        x = run_periods(loop, x, steps[:1])
        if len(steps) < _FEWEST or (before := self._snapshot(loop, x)) is None:
            return run_periods(loop, x, steps[1:])
        previous, first_solve = len(self._builder.nodes) - 1, len(self._solves.solves)
        checks = len(self._builder.checks)
        first_field, counts = len(self._solves.fields), self._calls.counts.copy()
        x = run_periods(loop, x, steps[1:TRACED])
        after, nodes = self._snapshot(loop, x), self._builder.nodes
        # A period that branches on the state may take another path the next time.
        after = after if len(self._builder.checks) == checks else None
        if not (after and before.are_the_same(after) and nodes[previous].size == nodes[-1].size):
            return run_periods(loop, x, steps[TRACED:])
        x, calls = x.clone(), self._calls.counts - counts
        try:
            with self._recorder.unobserved():
                end = self._copy(loop, steps[TRACED:], previous, first_solve, calls)
                state = self._builder.entries(end)[: x.numel()].reshape(x.shape)
                self._recorder.memory.create(x, state)
        except Refusal as refusal:
            self._recorder.refuse(refusal)
        self._solves.fields += self._solves.fields[first_field:] * len(steps[TRACED:])
        self._calls.counts.update({key: n * len(steps[TRACED:]) for key, n in calls.items()})
        self.is_copied[loop] = copied
        return x

    def _snapshot(self, loop: ClosedLoop, x: Tensor) -> ExactSnapshot | None:
        """None unless x is the last node, and a flow. Fixed steps round anew in each period."""
        recorder, nodes = self._recorder, self._builder.nodes
        if self._solves.has_constant_flow or not isinstance(nodes[-1], Flow):
            return None
        # A plant that switches with t may do otherwise in a later period.
        if not isinstance(x, Tensor) or self._solves.solves[-1].is_switched:
            return None
        try:
            with recorder.unobserved():
                own, end = recorder.memory.read(x), self._builder.entries(len(nodes) - 1)
                if own is None or not np.array_equal(own.ravel(), end[: own.size]):
                    return None
                return ExactSnapshot(loop, recorder.memory)
        except Refusal:  # The loop holds a tensor whose symbols cannot be read.
            return None

    def _copy(
        self, loop: ClosedLoop, steps: range, previous: int, first_solve: int, calls: dict[int, int]
    ) -> int:
        """Repeats the period that follows the node `previous`. Gives the last state's node."""
        nodes, solves = self._builder.nodes, self._solves.solves[first_solve:]
        start, end = solves[-1].states
        live = ancestors(nodes, [state for solve in solves for state in solve.states])
        own = sorted(index for index in live if index > previous)
        places = {index: index for index in live}
        for count, step in enumerate(steps, 1):
            check_time()
            places[previous], span = places[end], period_span(loop, step)
            for index in own:
                node = renumbered(nodes[index], places)
                if isinstance(node, Disturbed) and not node.channel.is_timed:
                    node = replace(node, call=node.call + count * calls[node.channel.number])
                elif index == start and self._solves.fields[-1][0].is_timed:
                    node = _starting_at(node, solves[-1].size, span[0])
                elif index == end:
                    assert isinstance(node, Flow)
                    node = replace(node, start=span[0], end=span[1])
                places[index] = self._builder.add(node)
            for solve in solves:
                states = tuple(places[state] for state in solve.states)
                times = span if solve is solves[-1] else solve.times
                self._solves.solves.append(replace(solve, times=times, states=states))
        return places[end]


def _starting_at(start: Node, entry: int, time: float) -> Affine:
    """A flow's start, with another constant in the entry that is its time."""
    assert isinstance(start, Affine) and start.bias is not None
    bias = start.bias.clone()
    bias[entry] = time
    return replace(start, bias=bias)
