"""Why a search found no proof, and what would help. Nothing here bears on a verdict."""

import math
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import pulled_in
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Method
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.conditions import checks_of, without_checks
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.graph.pruning import prune
from torchnodev.graph.rewriting import in_all_parts
from torchnodev.graph.simulation.instants import Track
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.proof.cells import Cells
from torchnodev.results.wording import brief, percentage
from torchnodev.search.attack.sampling import scattered_points
from torchnodev.search.sizes import FEW_INPUTS
from torchnodev.search.verifier import Verifier

TRACING = (
    "The model was still being traced. Allow more time, or use fewer fixed solver steps or an "
    "adaptive solver."
)
DISTURBED = "Splitting the inputs cannot shrink the disturbance's share of the bounds."
UNDEFINED = "Look for a NaN weight, or a log, root or division at the edge of its domain."

_TOLERANCE = 1e-5
_NO_MARGIN = 1e-5  # Over time, the bound of a single point is about this loose.
_STIFF = 300  # The horizon, in time constants of the fastest decay.
_LONG = 200  # Steps of the simulator.
_PROBED_STATES = 5
_POWERS = 24  # Of the Jacobian, for its spectral radius.


def explain(verifier: Verifier, open_cells: Cells, proved: float, deadline: Deadline) -> str:
    """The cause, for a search that reached a limit with a share of its box `proved`."""
    cell = open_cells.box.take(open_cells.margin.argmin()[None])
    hull = Box(open_cells.lower.amin(0, keepdim=True), open_cells.upper.amax(0, keepdim=True))
    is_unbounded = open_cells.margin.min() == -math.inf
    if is_unbounded and (branch := blame_branch(verifier, verifier.cut(hull), deadline)):
        return branch
    simulation = _Simulation.of(verifier.graph, verifier.cut(hull), deadline)
    if simulation.failure:
        return simulation.failure
    if touching := _touches_the_limit(verifier, verifier.cut(hull), deadline):
        return touching
    varying = int((cell.lower < cell.upper).sum())
    if proved >= 0.01:
        return (
            f"{percentage(proved)} of the box is proved, and splitting still gains. "
            "Resume with a higher limit, or with more workers."
        )
    point = verifier.middle(cell)
    with suppress(OutOfTime):
        margins, bounds = verifier.prover.bound(Box(point, point), deadline)
        if not margins.lower >= 0:
            return _at_a_point(verifier, point, bounds.box, simulation)
        if open_cells.number > 1:  # A point is proved, and the box was not.
            simulation = _Simulation()
    if simulation.slowness or open_cells.number == 1:
        return simulation.slowness or "The box was not bounded even once. Allow more time."
    if varying > FEW_INPUTS:
        return (
            f"The box is too wide for one bound, and halving gains little in {varying:,} inputs. "
            "Use a smaller box, or let fewer inputs vary."
        )
    shorter = " or a shorter horizon" if verifier.graph.solves else ""
    return f"The box is too wide for the cells tried so far. Use a smaller box{shorter}, or resume."


def _touches_the_limit(verifier: Verifier, cell: Box, deadline: Deadline) -> str | None:
    """No cell round a point is ever proved if the margin there is 0 but for rounding."""
    if verifier.graph.input_size > FEW_INPUTS:
        return None
    soon = Deadline(deadline.remaining / 3)
    with suppress(OutOfTime):
        points = verifier.falsifier.attack(cell, soon, thorough=False).closest
        if points is None or not len(points):
            return None
        margin, worst = verifier.prover.bound(Box(points, points), soon)[0].lower.min(0)
        if -_NO_MARGIN < margin < 0:
            return (
                f"At the input {brief(points[worst])} the property holds with no margin, if at "
                "all. Loosen it a little, or start its window later if the box itself touches it."
            )
    return None


def obstacle_at(verifier: Verifier, point: Tensor, deadline: Deadline) -> str | None:
    """Why no splitting can help, if even a single point has no bound worth the name."""
    bounds = verifier.prover.method.bound(Box(point, point), deadline)
    lowest = verifier.spec.combine(verifier.prover.goal.values(bounds.box))
    highest = verifier.spec.combine(bounds.box.upper[:, : verifier.prover.goal.rows])
    is_coarse = verifier.prover.method.size_limit is not None or bounds.has_lost_slopes()
    if bounds.box.is_finite() and not (is_coarse and lowest < 0 <= highest):
        return None
    return _cause_at(verifier, point, bounds.box, deadline)


def disturbance_at(verifier: Verifier, point: Tensor, deadline: Deadline) -> str | None:
    """Why no splitting can help, if a disturbed model is undecided at a single point."""
    margins, bounds = verifier.prover.bound(Box(point, point), deadline)
    return None if margins.lower >= 0 else _cause_at(verifier, point, bounds.box, deadline)


def _cause_at(verifier: Verifier, point: Tensor, box: Box, deadline: Deadline) -> str:
    if branch := blame_branch(verifier, Box(point, point), deadline):
        return branch
    simulation = _Simulation.of(verifier.graph, Box(point, point), deadline)
    return simulation.failure or _at_a_point(verifier, point, box, simulation)


def blame_branch(verifier: Verifier, cell: Box, deadline: Deadline) -> str | None:
    return unproved_branch(verifier.graph, METHODS[verifier.prover.method_name], cell, deadline)


def branch_warning(graph: Graph) -> str | None:
    """For an evaluation that leaves samples undecided."""
    lines = dict.fromkeys(check.line for check in checks_of(graph) if check.is_comparison)
    if not lines:
        return None
    return (
        "The model branches on its input. A sample stays undecided unless it is proved to go the "
        f"way that the centre of the data goes.{''.join(lines)}"
    )


def unproved_branch(
    graph: Graph, build: Callable[[Graph, Tensor], Method], cell: Box, deadline: Deadline
) -> str | None:
    """None unless a single cell has no bound, and has one without the graph's checks."""
    lines = list(dict.fromkeys(check.line for check in checks_of(graph) if check.line))

    def is_bounded(kept: list[str]) -> bool:
        # The flows take no field that has nodes which nothing reads.
        method = build(in_all_parts(graph, lambda g: prune(without_checks(g, kept))), cell.lower)
        return bool(method.bound(cell, deadline).box.is_finite())

    if not lines:
        return None
    with suppress(OutOfTime), torch.no_grad():
        if is_bounded(lines) or not is_bounded([]):
            return None
        # The first line whose checks, with those before it, leave no bound.
        place = bisect_left(
            range(len(lines) - 1), True, key=lambda n: not is_bounded(lines[: n + 1])
        )
        return (
            "A branch on a value that depends on the input could not be proved to go one way all "
            "over the box. Use a box that keeps clear of it, or write it with torch.where."
            + lines[place]
        )
    return None


def trouble_at(graph: Graph, cell: Box, deadline: Deadline) -> str | None:
    """What real points of a single cell show to stand in the way of a bound."""
    simulation = _Simulation.of(graph, cell, deadline)
    return simulation.failure or simulation.slowness


def _at_a_point(verifier: Verifier, point: Tensor, box: Box, simulation: "_Simulation") -> str:
    """For a point at which the model has a value, and which the method does not prove."""
    width = float((box.upper - box.lower).max())
    seen = f"No bound was found even for the single input {brief(point)}."
    if math.isfinite(width):
        seen = f"Even the single input {brief(point)} is undecided, with bounds {width:.2g} wide."
    if cause := verifier.prover.method.size_limit or simulation.slowness:
        return f"{seen} {cause}"
    if verifier.graph.is_disturbed:
        other = ", or use method='auto'" * (verifier.prover.method_name not in ("auto", "zonotope"))
        return f"{seen} {DISTURBED} Narrow its bounds, or loosen the property{other}."
    if width <= 1e-6 * float(box.magnitude().max()) < math.inf:
        return f"{seen} The property holds with no margin there, if at all. Loosen it a little."
    if verifier.graph.solves and verifier.prover.method_name not in ("auto", "zonotope"):
        return f"{seen} The horizon is too long for this method. Shorten it, or use method='auto'."
    if verifier.graph.solves:
        return f"{seen} The horizon is too long for errors to stay small. Use a shorter one."
    return f"{seen} {UNDEFINED}"


class _Simulation(NamedTuple):
    """What a simulation shows: why it has no value, or else why its flows are hard to follow."""

    failure: str | None = None
    slowness: str | None = None

    @classmethod
    def of(cls, graph: Graph, cell: Box, deadline: Deadline) -> "_Simulation":
        """At a point of the cell that gives no value, if one is found, or else at its centre."""
        simulator, point, tracks = (
            Simulator(graph),
            pulled_in(cell, cell.ball().centre),
            list[Track](),
        )
        with suppress(OutOfTime):  # The steps so far still show stiffness, or a long way to go.
            if not simulator.steps(point, tracks, _TOLERANCE, deadline).isfinite().all():
                return cls(failure=_failure(point, tracks))
            if not cell.lower.equal(cell.upper):
                corners = scattered_points(cell, 2, 0, torch.Generator().manual_seed(0))[1:, 0]
                failed = ~simulator.outputs(corners, _TOLERANCE, deadline).isfinite().all(1)
                point, own = corners[failed][:1], list[Track]()
                if len(point) and simulator.steps(point, own, _TOLERANCE, deadline).isnan().any():
                    return cls(failure=_failure(point, own))
        return cls(slowness=_stiffness(tracks) or _long_horizon(tracks))


def _failure(point: Tensor, tracks: list[Track]) -> str | None:
    source, track = f"the input {brief(point)}", tracks[-1] if tracks else None
    if (
        track is None
        or len(track.times) == 1
        or math.isclose(track.times[-1], _duration(track.flow))
    ):
        return f"The model has no finite value at {source}. {UNDEFINED}"
    elapsed = sum(float(each.times[-1]) for each in tracks)
    sizes = track.states.abs().amax((1, 2))
    if sizes[-1] > 1e3 * sizes[0].clamp(min=1e-3) and sizes[-1] > 2 * sizes[len(sizes) // 2]:
        return (
            f"The solution from {source} blows up, about {elapsed:.3g} after the start. "
            "Use a shorter horizon, or a box without that input."
        )
    steps = track.times.diff()
    if (stiffness := _stiffness(tracks)) or steps[-10:].median() > 1e-4 * steps.max():
        return stiffness or _long_horizon(tracks)
    return (
        f"The solution from {source} ends, or turns very stiff, about {elapsed:.3g} after the "
        f"start. {UNDEFINED}"
    )


def _stiffness(tracks: list[Track]) -> str | None:
    if not any(len(track.times) > 1 for track in tracks):
        return None
    horizon = sum(_duration(track.flow) for track in tracks)
    track = max(tracks, key=lambda track: len(track.times))
    rate = _fastest_rate(track)
    # A step longer than the fastest time constant is held back by stability, not by accuracy.
    if rate * horizon > _STIFF and rate * float(track.times.diff().median()) > 1.5:
        return (
            f"The field is stiff: its fastest time constant is {1 / rate:.2g}, against a horizon "
            f"of {horizon:g}. Use a shorter horizon, or replace the fast states by their "
            "equilibrium."
        )
    return None


def _long_horizon(tracks: list[Track]) -> str | None:
    """A solve that was cut short is taken to go on with steps of the same length."""
    moved = [track for track in tracks if len(track.times) > 1]
    steps = sum((len(t.times) - 1) * _duration(t.flow) / float(t.times[-1]) for t in moved)
    if steps <= _LONG:
        return None
    horizon = sum(_duration(track.flow) for track in tracks)
    return (
        f"The horizon is too long: a solver needs about {float(f'{steps:.2g}'):,.0f} steps to "
        f"cover {horizon:g}. Use a shorter one."
    )


def _fastest_rate(track: Track) -> float:
    """The Jacobian's spectral radius by power iteration, as the median over some states."""
    places = torch.linspace(0, len(track.times) - 1, _PROBED_STATES).long()
    states, field = track.states[places, 0], partial(output_value, track.flow.field)
    direction = torch.randn(states.shape, generator=torch.Generator().manual_seed(0)).to(states)
    step, slopes, logs = 1e-7 * (1 + states.norm(dim=1, keepdim=True)), field(states), []
    for _ in range(_POWERS):
        direction = torch.nn.functional.normalize(direction, eps=1e-300)
        direction = (field(states + step * direction) - slopes) / step
        logs.append(direction.norm(dim=1).log())
    return float(torch.stack(logs[_POWERS // 2 :]).mean(0).exp().nan_to_num(0, 0).median())


def _duration(flow: Flow) -> float:
    return flow.end - flow.start
