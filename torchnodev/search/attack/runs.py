"""A specification at points, each clause at its decisive instant. Nothing here is a bound."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.simulation.instants import Instant, clause_margins
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.properties.base import Margins
from torchnodev.properties.specification import Specification


class Failure(NamedTuple):
    """When an `Always` fails worst, as the user counts time, and the ODE's state then."""

    time: float
    state: Tensor


def row_values(
    spec: Specification, points: Tensor, tolerance: float = 1e-5, deadline: Deadline = NEVER
) -> Tensor:
    """The (points, rows) values that `spec.combine` takes, at flat float64 points.

    They are NaN for a run that failed. Gradients pass to the points and to the graph's constants.
    """
    runner = Runner(spec)
    return runner.values(runner.readings(points, tolerance, deadline))


class Runner:
    """A run's readings are the output of the specification's graph, then each clause's margin over
    the flows. `rows` are the specification's, with the placeholders reading those margins.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, self.simulator = spec, Simulator(spec.graph, chatters=True)
        weight, bias = spec.rows
        clauses = len(spec.clauses)
        own = torch.eye(len(bias), clauses, dtype=weight.dtype, device=weight.device)
        bias = torch.cat([0 * bias[:clauses], bias[clauses:]])
        self.rows = Margins(torch.cat([weight, own], 1), bias)

    def readings(self, points: Tensor, tolerance: float, deadline: Deadline) -> Tensor:
        return self.join(*self.simulator.run(points, tolerance, deadline))

    def join(self, outputs: Tensor, instants: dict[int, Instant]) -> Tensor:
        """The readings. That of a clause which no flow watches is 0, and nothing reads it."""
        margins = (
            instants[clause].margin if clause in instants else outputs.new_zeros(len(outputs))
            for clause in range(len(self.spec.clauses))
        )
        return torch.column_stack([outputs, *margins])

    def values(self, readings: Tensor) -> Tensor:
        """The specification's rows, NaN for a run that failed."""
        values = readings @ self.rows.weight.T + self.rows.bias
        return values.masked_fill(~values.isfinite().all(-1, keepdim=True), math.nan)

    def magnitudes(self, readings: Tensor) -> Tensor:
        """About how large the terms of each row are, to which a solver's error is in proportion."""
        sizes = readings.abs() @ self.rows.weight.abs().T
        if self.spec.watch is not None:
            # A function's terms are not known, and count as 1.
            terms = [*self.spec.watch.bias.abs().tolist(), self.spec.watch.function is not None]
            sizes[..., : len(self.spec.clauses)] += max(terms)
        return sizes

    def failure(self, output: Tensor, instants: dict[int, Instant], run: int) -> Failure | None:
        """The worst failure of an `Always` in one of some runs, given that run's output."""
        spec, timeline = self.spec, self.spec.timeline
        if timeline is None or spec.watch is None:
            return None
        states = spec.step_states(output)
        at_steps = clause_margins(spec.watch, states) if len(states) else states
        seen: list[tuple[float, float, Tensor]] = []
        for place, clause in enumerate(spec.clauses):
            if clause.is_eventual:
                continue
            for step in timeline.steps_within(clause.window):
                time = float(timeline.steps[step][0])
                seen.append((float(at_steps[step, place]), time, states[step]))
            if place in instants:
                margin, when, state = (part[run] for part in instants[place])
                time = float(when.clamp(*map(float, clause.window)))
                seen.append((float(margin), time, state))
        least, time, state = min(seen, key=lambda entry: entry[:2], default=(0, 0, output))
        return Failure(timeline.sign * time + 0.0, state) if least < 0 else None
