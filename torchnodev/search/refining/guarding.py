"""The check of `verify`'s graph against a real run of the model, before and after the search.

The run comes first, so that a refusal does not cost a long search.
"""

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline
from torchnodev.graph.checks.guard import Guarded, PointRun, guard_and_run, judge
from torchnodev.graph.nodes import Graph
from torchnodev.graph.recording.run import Model
from torchnodev.proof.cells import gather
from torchnodev.proof.ledger import Ledger
from torchnodev.search.verifier import Verifier

# Cells that are proved get their guard even if the search has used up the time.
_LEAST_SECONDS = 10.0


class SearchGuard:
    """Raises `UnsupportedModelError` if the model differs from `graph`, its whole trace."""

    def __init__(
        self, model: Model, graph: Graph, verifier: Verifier, whole: Box, deadline: Deadline
    ) -> None:
        self._model, self._graph, self._verifier, self._deadline = model, graph, verifier, deadline
        self._first, self.run = self._guard(whole)

    def finish(self, ledger: Ledger) -> list[str]:
        """Hold the real output against its verified cell's bounds. Gives the warnings."""
        cells, (points, outputs, warnings) = gather(ledger.verified), self._first
        if not cells.number:
            return []
        if warnings and ledger.open_count:  # It may have failed in a part that is not proved.
            largest = self._verifier.cut(cells.box.take(cells.share.argmax()[None]))
            points, outputs, warnings = self._guard(largest)[0]
        # The bounds are of the logits if the property has dropped a softmax.
        if warnings or self._verifier.graph is not self._graph:
            return warnings
        holding = ((cells.lower <= points) & (points <= cells.upper)).all(1).nonzero()[:1, 0]
        if not len(holding):
            return []
        bounds = boxes.concatenate(list(ledger.outputs)).take(holding)
        return judge(self._model, self._graph, points, outputs, self._soon(), bounds=bounds)

    def _guard(self, cell: Box) -> tuple[Guarded, PointRun | None]:
        always = bool(self._verifier.spec.clauses)
        return guard_and_run(self._model, self._graph, cell, self._soon(), always=always)

    def _soon(self) -> Deadline:
        return self._deadline.at_least(_LEAST_SECONDS)
