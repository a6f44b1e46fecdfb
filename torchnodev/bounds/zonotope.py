"""The method `zonotope`: affine arithmetic through layers, and the relaxed flow through ODEs."""

from functools import partial

from torch import Tensor

from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.affine import solve_affine_flows
from torchnodev.bounds.flows.relaxed.march import RelaxedFlow
from torchnodev.bounds.flows.relaxed.proposals.plan import is_wide
from torchnodev.bounds.flows.relaxed.wide.proposals import efforts
from torchnodev.bounds.flows.subspace import reduce_flows
from torchnodev.bounds.limits import CHUNK_ENTRIES, require_dense, require_entries
from torchnodev.bounds.method import Bounds, Goal, Method, concatenate, escalate
from torchnodev.bounds.trajectories import join_flows
from torchnodev.bounds.zonotope_walk import Settings, Walk
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph


class ZonotopeMethod(Method):
    def __init__(self, graph: Graph, like: Tensor) -> None:
        self.graph = join_flows(reduce_flows(solve_affine_flows(graph, like), like), like)
        self.horizon, self._like = graph.horizon, like
        self._flows: dict[Graph, RelaxedFlow] = {}
        widest = self.graph.widest
        require_entries(graph.input_size * widest, "A zonotope of this model")
        self.chunk = max(CHUNK_ENTRIES // (widest * (graph.input_size + 256)), 1)
        self.batch = min(self.batch, 4 * self.chunk)
        for field in self.graph.with_fields[1:]:
            if field.is_affine:  # Box steps take a second where the wide flow would take minutes.
                require_dense(field.input_size, "The state of this affine field")
            require_entries(4 * field.input_size**2, "The ellipsoid round this field's noise")
            cells = 1 if is_wide(field, graph.input_size <= 16) else self.flow(field).plan.cells
            self.batch = min(self.batch, 8 * cells)

    def flow(self, field: Graph) -> RelaxedFlow:
        if field not in self._flows:
            self._flows[field] = RelaxedFlow(field, self.horizon, len(self.graph.flows), self._like)
        return self._flows[field]

    def bound(
        self, cells: Box, deadline: Deadline, effort: float = 1.0, gives_up: bool = False
    ) -> Bounds:
        """If it `gives_up`, a cell whose noise runs away gets no bound, and costs no more time."""
        monomials = Monomials(cells, wanted=bool(self.graph.flows))

        def flow(field: Graph) -> RelaxedFlow | None:
            return None if is_wide(field, monomials.count > 0) else self.flow(field)

        settings = Settings(flow, self.horizon, effort, monomials, deadline)
        walks = (Walk(self.graph, part, settings) for part in cells.chunks(self.chunk))
        return concatenate([walk.run(gives_up) for walk in walks])

    def bound_for_goal(self, cells: Box, goal: Goal, deadline: Deadline) -> Bounds:
        is_curved = Monomials(cells).count > 0
        wide = [field for field in self.graph.with_fields[1:] if is_wide(field, is_curved)]
        if not wide:
            # Halving mends the noise only if few inputs vary, and if it is no disturbance's.
            gives_up = self.graph.is_long_loop and is_curved and not self.graph.is_disturbed
            return self.bound(cells, deadline, gives_up=gives_up)
        tries = min((efforts(field, self.graph.input_size) for field in wide), key=len)
        # With few inputs, splitting mends a loose cell more cheaply than the greatest effort.
        tries = tries[:-1] if is_curved else tries
        stages = [partial(self.bound, deadline=deadline, effort=effort) for effort in tries]
        return escalate(stages, cells, goal)
