"""The error of the user's adaptive solver, against the exact flow that a proof is about.

This is an estimate at a few points. The guard's run of the model mostly shows at little cost that
the solver's error is far below the margin. Otherwise the solver runs again, on the graph.
"""

import math
from collections import defaultdict
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.checks.guard import PointRun
from torchnodev.graph.checks.guard_values import Counterpart
from torchnodev.graph.evaluation import node_values, output_value
from torchnodev.graph.nodes import Flow, Graph, Solve
from torchnodev.graph.simulation.instants import rows_at
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.properties.specification import Specification

_FIELD_CALLS = 5000  # For one solve.
_TORCHDIFFEQ_SOLVERS = "dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun"
_TIGHTER = 100
_TIGHTEST, _LOOSEST = 1e-12, 1e-6  # The tolerance of the solve that stands for the flow.
# The solver's error may be this much larger at another point, or after later solves.
_MAGNIFICATION = 100


def solver_error_warnings(
    spec: Specification, points: Tensor, real: PointRun | None, margin: float, deadline: Deadline
) -> list[str]:
    """A warning if, at one of some flat points, the solver moves a row by more than `margin`."""
    solves = [s for s in spec.model.solves if s.semantics == "flow" and len(s.times) > 1]
    if not solves:
        return []
    with suppress(Exception):  # The proof stands without the estimate.
        if real is not None and _is_far_below(spec, solves, real, margin, deadline):
            return []
        if (distance := _distance(spec, solves, points, real, margin, deadline)) > margin:
            loosest = max(solves, key=lambda solve: solve.rtol + solve.atol)
            is_switched = any(solve.is_switched for solve in solves)
            jumps = ", and give it the times of the field's switches as jump_t" * is_switched
            return [
                f"The proof is of the exact flow. The model's solver ({loosest.method}, "
                f"rtol={loosest.rtol:g}, atol={loosest.atol:g}) strays from it by about "
                f"{distance:.2g}, more than the proved margin of {margin:.2g}, so its own output "
                f"may violate the property. Lower rtol and atol{jumps}."
            ]
    return []


def _is_far_below(
    spec: Specification, solves: list[Solve], real: PointRun, margin: float, deadline: Deadline
) -> bool:
    """Whether each flow of a real run ends within a small share of the margin of its exact end.

    The flows start from the real solver's states, so those that are alike are one batch.
    """
    graph = spec.model
    run = Counterpart(graph, real.point[0], real.run, _LOOSEST, deadline, takes_states=True)
    if run.simulates:  # The guard did not see some flow's end.
        return False
    own, alike = run.values(), defaultdict[tuple[Graph, str], list[Flow]](list)
    for flow in graph.flows:
        alike[flow.field, f"{flow.end - flow.start:.12g}"].append(flow)
    allowed = margin / (_MAGNIFICATION * len(graph.flows))
    size = max(float(own[solve.states[-1]].abs().max()) for solve in solves) + 1
    tolerance = min(max(allowed / size / 10, _TIGHTEST), _LOOSEST)
    simulator, ends = Simulator(graph), dict[Flow, Tensor]()
    for flows in alike.values():
        starts = torch.cat([own[flow.source] for flow in flows])
        path = simulator.path(flows[0], starts, 1, tolerance, deadline)
        ends.update(zip(flows, path[-1].split(1), strict=True))
    exact = node_values(graph, real.point, lambda flow, start: ends[flow])
    errors = [own[state] - exact[state] for solve in solves for state in solve.states[1:]]
    is_small = float(torch.cat(errors, 1).abs().max()) <= allowed
    return is_small and _largest_change(spec, solves, own, exact) <= allowed


def _distance(
    spec: Specification,
    solves: list[Solve],
    points: Tensor,
    real: PointRun | None,
    margin: float,
    deadline: Deadline,
) -> float:
    graph = spec.model
    if not any(solve.is_switched for solve in solves):
        own = node_values(graph, points, _UsersSolver(graph, solves, deadline))
    elif real is None:
        return 0.0
    else:
        # The user's solver does not stop at break points, so only its real run shows what it does.
        points, run = real
        own = Counterpart(graph, points[0], run, _LOOSEST, deadline, takes_states=True).values()
    # The flow is needed only to within a small share of the margin, or of the solver's own error.
    size = max(float(own[solve.states[-1]].abs().max()) for solve in solves) + 1
    tolerance = max(margin / size, min(solve.rtol for solve in solves)) / _TIGHTER
    tolerance = min(max(tolerance, _TIGHTEST), _LOOSEST)
    tight = partial(Simulator(graph).follow, tracks=[], tolerance=tolerance, deadline=deadline)
    return _largest_change(spec, solves, own, node_values(graph, points, tight))


def _largest_change(
    spec: Specification, solves: list[Solve], own: list[Tensor], exact: list[Tensor]
) -> float:
    """In a row: on the output, or for a clause at the solves' output times."""
    graph = spec.model
    changes = [spec.output_rows(own[graph.output]) - spec.output_rows(exact[graph.output])]
    if (watch := spec.watch) is not None:
        states = (state for solve in solves for state in solve.states)
        changes += [rows_at(watch, own[node]) - rows_at(watch, exact[node]) for node in states]
    return float(torch.cat(changes, 1).abs().nan_to_num(0.0, math.inf).max())


class _UsersSolver:
    """Solves flows as the model does: all output times of one call in one run of its solver."""

    def __init__(self, graph: Graph, solves: list[Solve], deadline: Deadline) -> None:
        self._graph, self._deadline = graph, deadline
        self._by_first_flow = {graph.nodes[solve.states[1]]: solve for solve in solves}
        self._ends: dict[object, Tensor] = {}

    def __call__(self, flow: Flow, start: Tensor) -> Tensor:
        if solve := self._by_first_flow.get(flow):
            flows = (self._graph.nodes[state] for state in solve.states[1:])
            self._ends.update(zip(flows, self._run(solve, flow.field, start)[1:], strict=True))
        return self._ends[flow]

    def _run(self, solve: Solve, field: Graph, start: Tensor) -> Tensor:
        calls = iter(range(_FIELD_CALLS))

        def slope(time: Tensor, state: Tensor) -> Tensor:
            self._deadline.check()
            if next(calls, None) is None:
                raise OutOfTime
            return output_value(field, state)

        def norm(errors: Tensor) -> Tensor:
            """torchdiffeq's own, without the states that stand for time and captured values."""
            return errors[:, : solve.size].square().mean().sqrt()

        times = start.new_tensor(solve.times)
        # Another library's solver is taken to be about as accurate as dopri5.
        method = solve.method if solve.method in _TORCHDIFFEQ_SOLVERS else "dopri5"
        settings = {"method": method, "rtol": solve.rtol, "atol": solve.atol}
        states: Tensor = odeint(slope, start, times, **settings, options={"norm": norm})
        return states
