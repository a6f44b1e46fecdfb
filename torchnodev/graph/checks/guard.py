"""The last guard: the user's own code, with real solves, must agree with its graph.

`guard` runs the model once. `judge` takes outputs of the model that are already at hand. Both raise
`UnsupportedModelError` on a mismatch, and return a warning if they could not tell. They are tests
at single points, and no proof.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import pulled_in
from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import NEVER, Deadline, OutOfTime
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.checks.guard_run import CouldNotRun, RealRun, narrows_to_float32, real_run
from torchnodev.graph.checks.guard_values import Counterpart, Reading
from torchnodev.graph.libraries.jumps import jumping_at
from torchnodev.graph.nodes import Graph
from torchnodev.graph.recording.run import Model
from torchnodev.graph.simulation.simulator import Simulator

# The tightest tolerance that a solver is asked for, by the model's dtype.
_TIGHTEST = {torch.float32: 1e-6, torch.float64: 1e-9}
_TIGHTER = 100  # Each further run divides the solvers' tolerance by this.
# Solved in a batch, a row may be this much less accurate than alone.
_BATCH_FACTOR = 32


class Guarded(NamedTuple):
    """The flat (1, size) point of a run and the model's output there, or (0, size) if it failed."""

    points: Tensor
    outputs: Tensor
    warnings: list[str]


class PointRun(NamedTuple):
    """A flat (1, size) point, and the model's run from it."""

    point: Tensor
    run: RealRun


def guard(
    model: Model, graph: Graph, cell: Box, deadline: Deadline = NEVER, *, always: bool = False
) -> Guarded:
    """Run the model at a point of a (1, input size) cell, away from its centre, and compare.

    Compared are the output, the start of each adaptive solve, and its field at some of the states
    that the solver visits. The graph goes on from the real solver's states, so a loose solver makes
    no difference. With `always`, the graph must also hold every solve that the model runs.
    """
    return guard_and_run(model, graph, cell, deadline, always=always)[0]


def guard_and_run(
    model: Model, graph: Graph, cell: Box, deadline: Deadline, *, always: bool
) -> tuple[Guarded, PointRun | None]:
    """Like `guard`, and gives the run too, unless it failed."""
    points, warnings = _off_centre(cell).to(graph.dtype).double(), list[str]()
    with _unless_it_cannot_run(warnings):
        comparison = _Comparison(model, graph, points[0], deadline)
        run = comparison.run()
        comparison.compare_parts(run, always)
        if not run.output.isfinite().all():
            raise CouldNotRun("its output there is not finite")
        return Guarded(points, run.output.to(points)[None], warnings), PointRun(points, run)
    return Guarded(points[:0], points.new_zeros(0, graph.output_size), warnings), None


def judge(
    model: Model,
    graph: Graph,
    points: Tensor,
    outputs: Tensor,
    deadline: Deadline = NEVER,
    *,
    bounds: Box | None = None,
) -> list[str]:
    """Hold the model's real outputs at some points, one a row, against the graph. Gives warnings.

    The graph is simulated at the points. With `bounds`, which enclose each row's flat output, it is
    not, and only an output outside them counts as a gap. The model runs only for the row with the
    largest gap, alone and with tighter solves. Outputs that are not finite are passed over.
    """
    warnings: list[str] = []
    if not len(points):
        return warnings
    with _unless_it_cannot_run(warnings):
        points = points.detach().to(graph.dtype).double().reshape(len(points), -1)
        outputs = outputs.detach().to(points).reshape(len(points), -1)
        tolerance = _own_tolerance(graph)
        if bounds is None:
            simulated = min(max(tolerance, _TIGHTEST[graph.dtype]), 1e-4)
            expected = Simulator(graph).outputs(points, simulated, deadline)
            tolerance = max(tolerance, simulated) if graph.flows else 0.0
        else:
            expected = outputs.clamp(*bounds)
        if expected.equal(outputs):
            return warnings
        gaps = ((outputs - expected).abs() / _plain(outputs, graph.dtype, tolerance)).nan_to_num(0)
        worst, row = gaps.where(outputs.isfinite(), 0).amax(1).max(0)
        if worst > 1:
            comparison = _Comparison(model, graph, points[row], deadline)
            run = comparison.run()
            if bounds is None or not run.solves:
                comparison.compare_parts(run, always=False)
                comparison.compare_output(run, outputs[row])
            if run.solves:
                comparison.compare_flows(run)
    return warnings


class _Comparison:
    """The comparisons at one flat point."""

    def __init__(self, model: Model, graph: Graph, point: Tensor, deadline: Deadline) -> None:
        self._model, self._graph, self._point, self._deadline = model, graph, point, deadline
        self._argument = point.to(graph.dtype).reshape(graph.input_shape)
        self._dtype, self._knows_dtype = graph.dtype, graph.dtype == torch.float32

    def run(self, tolerance: float | None = None) -> RealRun:
        # However tight it is, a solver may step over a brief piece of a field.
        switched = [solve for solve in self._graph.solves if solve.is_switched and tolerance]
        # These are the solver's own times: the run's watcher hides that a solve runs backwards.
        jumps = [time for solve in switched for time in solve.times]
        with jumping_at(jumps) if jumps else nullcontext():
            run = real_run(self._model, self._argument, self._deadline, tolerance)
        if len(run.output) != self._graph.output_size:
            sizes = len(run.output), self._graph.output_size
            raise self._refusal("the output's size is {} in the model and {}".format(*sizes))
        return run

    def compare_parts(self, run: RealRun, always: bool) -> None:
        """The arithmetic between the solves and in the fields, from the real solver's states."""
        counterpart = self._counterpart(run, takes_states=True)
        if always and counterpart.lacks_a_solve:
            raise self._refusal("the model runs a solve whose times or size are not")
        if difference := self._difference(counterpart):
            if not (counterpart.simulates and run.solves):
                raise self._refusal(difference)
            self.compare_flows(run)

    def compare_flows(self, run: RealRun) -> None:
        """The states and the output against a simulation, with ever tighter real solves.

        What a tighter solve changes is the solver's error, and a difference within it is explained.
        """
        tolerance = min(_own_tolerance(self._graph), 0.1)
        before = self._counterpart(run, takes_states=False).readings()
        while True:
            tolerance = max(tolerance / _TIGHTER, _TIGHTEST[self._dtype] / 10)
            counterpart = self._counterpart(self.run(tolerance), takes_states=False)
            readings = counterpart.readings()
            earlier = {name: real for name, real, _ in before}
            changes = [_largest(real - earlier.get(name, real)) for name, real, _ in readings]
            if not (difference := self._difference(counterpart, readings, changes)):
                return
            if tolerance < _TIGHTEST[self._dtype]:
                raise self._refusal(difference, f", with its solves tightened to {tolerance:g}")
            before = readings

    def compare_output(self, run: RealRun, output: Tensor) -> None:
        """An output from another run, which may have solved a whole batch at once."""
        tolerance = min(_BATCH_FACTOR * _own_tolerance(self._graph), 1e-2) if run.solves else 0.0
        counterpart = self._counterpart(RealRun(output, []), tolerance, takes_states=False)
        readings = counterpart.readings()
        error = _largest(run.output - readings[0].expected) if run.solves else 0.0
        if difference := self._difference(counterpart, readings, [_BATCH_FACTOR * error]):
            raise self._refusal(difference)

    def _counterpart(
        self, run: RealRun, tolerance: float = 0.0, *, takes_states: bool
    ) -> Counterpart:
        tolerance = max(tolerance, _TIGHTEST[self._dtype])
        return Counterpart(
            self._graph, self._point, run, tolerance, self._deadline, takes_states=takes_states
        )

    def _difference(
        self,
        counterpart: Counterpart,
        readings: list[Reading] | None = None,
        errors: list[float] | None = None,
    ) -> str | None:
        """The first value that neither rounding nor a known error explains, in words."""
        readings = readings or counterpart.readings()
        if not readings[0].expected.isfinite().any():
            raise CouldNotRun("its graph has no finite value there")
        gaps = [(expected[0] - real).abs().nan_to_num(0, 0) for _, real, expected in readings]
        if errors is not None:
            gaps = [gap - error for gap, error in zip(gaps, errors, strict=True)]
        # Most readings are exact, or so close that no allowance need be measured.
        tolerance = _TIGHTEST[self._dtype] if counterpart.simulates else 0.0
        limits = [
            _plain(reading.real, self._dtype, tolerance) if gap.any() else gap
            for reading, gap in zip(readings, gaps, strict=True)
        ]
        if not any((gap > limit).any() for gap, limit in zip(gaps, limits, strict=True)):
            return None
        allowances = counterpart.allowances(readings, self._dtype)
        for reading, gap, limit, allowance in zip(readings, gaps, limits, allowances, strict=True):
            excess, entry = (gap - limit.maximum(allowance)).nan_to_num(0).max(0)
            if excess > 0:
                if self._turns_out_float32():
                    return self._difference(counterpart, readings, errors)
                real, expected = float(reading.real[entry]), float(reading.expected[0, entry])
                digits = max(6, 3 + int(math.log10(max(abs(real) / abs(real - expected), 1))))
                place = f" (entry {int(entry)})" if reading is readings[0] and len(gap) > 1 else ""
                return (
                    f"{reading.name}{place} is {real:.{digits}g} in the model "
                    f"and {expected:.{digits}g}"
                )
        return None

    def _turns_out_float32(self) -> bool:
        if self._knows_dtype:
            return False
        self._knows_dtype = True
        if narrows_to_float32(self._model, self._argument, self._deadline):
            self._dtype = torch.float32
        return self._dtype == torch.float32

    def _refusal(self, difference: str, condition: str = "") -> UnsupportedModelError:
        entries = [f"{value:.6g}" for value in self._point[:4].tolist()]
        point = ", ".join(entries + ["…"] * (len(self._point) > 4))
        return UnsupportedModelError(
            f"The model does not compute what was traced. At the input [{point}]{condition}, "
            f"{difference} in its graph. Look for a state that the model or a field keeps between "
            "calls, a gradient taken through a solve, or code outside torch, and make the model a "
            "function of its input alone."
        )


@contextmanager
def _unless_it_cannot_run(warnings: list[str]) -> Iterator[None]:
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    except (CouldNotRun, OutOfTime) as error:
        warnings.append(
            "The model could not be checked against its graph with real solves at a point of the "
            f"box, since {str(error) or 'the time ran out'}. The result rests on the trace alone."
        )


def _off_centre(cell: Box) -> Tensor:
    """A point towards a corner, where real outputs come closest to their bounds."""
    lower, upper = cell
    # Multiples of the golden ratio fall evenly on both sides, and use no random state.
    shares = torch.arange(1, lower.shape[1] + 1).to(lower).mul_(0.6180339887).frac_()
    return pulled_in(cell, torch.lerp(lower, upper, shares / 4 + 0.75 * shares.round())).detach()


def _own_tolerance(graph: Graph) -> float:
    return max((s.rtol + s.atol for s in graph.solves if s.semantics == "flow"), default=0.0)


def _plain(values: Tensor, dtype: torch.dtype, tolerance: float) -> Tensor:
    """Differences this small are plainly rounding or the solver's error. Rows are apart."""
    sizes = values.abs()
    typical = sizes.where(sizes > 0, math.nan).nanmedian(-1, keepdim=True).values.nan_to_num(0)
    return (32 * torch.finfo(dtype).eps + 4 * tolerance) * (sizes + typical)


def _largest(values: Tensor) -> float:
    return float(values.abs().nan_to_num(math.inf, math.inf).max())
