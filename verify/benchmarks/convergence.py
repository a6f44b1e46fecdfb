"""Print by how much one call of `zonotope` exceeds the true width, as the box shrinks.

The excess is that of the output with the most. Exits with 1 unless, for each smooth field, it falls
with the radius and ends under 2 %, and every enclosure holds the solved trajectories.
"""

import argparse
import math
import sys
from collections.abc import Callable
from itertools import pairwise, product
from typing import NamedTuple

import torch
from measuring import print_table
from torch import Tensor, nn
from torchdiffeq import odeint

import torchnodev as nv
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.cli.config.problem import load_problem
from torchnodev.deadline import NEVER
from torchnodev.graph.tracer import trace

RADII = [10.0**-power for power in range(2, 9)]
TARGET = 0.02
# Below this the excess need not fall further: the step control spends a share of the width.
SETTLED = 0.002
SOLVER_ERROR = 1e-10


class Problem(NamedTuple):
    field: Callable[[Tensor, Tensor], Tensor]
    centre: Tensor
    horizon: float
    is_smooth: bool = True

    def solve(self, starts: Tensor) -> Tensor:
        """All starts share their steps, so the solver's error cancels in a width."""
        times = starts.new_tensor([0, self.horizon])
        ends: Tensor = odeint(self.field, starts, times, rtol=1e-13, atol=1e-13)[-1]
        return ends


def cubic_spiral() -> Problem:
    """The system of torchdiffeq's ode_demo.py."""
    turn = torch.tensor([[-0.1, 2.0], [-2.0, -0.1]], dtype=torch.float64)
    return Problem(lambda t, y: y**3 @ turn, turn.new_tensor([2, 0]), 25.0)


def fpa() -> Problem:
    model, inputs, _, _ = load_problem("fpa")
    assert isinstance(model, nv.ODEBlock) and isinstance(model.t, float)
    return Problem(model.double().field, inputs.centre.double().flatten(), model.t)


def relu_field() -> Problem:
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 3)).double()
    centre = torch.randn(3, dtype=torch.float64)
    return Problem(lambda t, y: 3 * network(y), centre, 2.0, is_smooth=False)


PROBLEMS = {"cubic spiral": cubic_spiral, "fpa": fpa, "ReLU field": relu_field}


def surface(size: int) -> Tensor:
    """The unit box's corners and points on its faces. A flow has its extremes on the surface."""
    corners = torch.tensor(list(product([-1.0, 1.0], repeat=size)))
    inner = 2 * torch.rand(200, size, generator=torch.Generator().manual_seed(0)) - 1
    return torch.cat([corners, inner / inner.abs().amax(1, keepdim=True)]).double()


@torch.no_grad()
def excesses(problem: Problem) -> list[float]:
    """For each radius. It is NaN if a trajectory escapes."""
    offsets = surface(len(problem.centre))
    starts = torch.cat([problem.centre + radius * offsets for radius in RADII])
    found = []
    for radius, ends in zip(RADII, problem.solve(starts).split(len(offsets)), strict=True):
        cells = nv.Interval.around(problem.centre[None], radius).box()
        method = ZonotopeMethod(trace(problem.solve, cells), cells.lower)
        lower, upper = nv.Interval.enclosing(method.bound(cells, NEVER).box).box()
        holds = ((lower - SOLVER_ERROR <= ends) & (ends <= upper + SOLVER_ERROR)).all()
        ratios = (upper - lower) / (ends.amax(0) - ends.amin(0))
        found.append(ratios.max().item() - 1 if holds else math.nan)
    return found


def is_met(problem: Problem, found: list[float]) -> bool:
    falls = all(later <= max(earlier, SETTLED) for earlier, later in pairwise(found))
    converges = falls and found[-1] < TARGET
    return not any(map(math.isnan, found)) and (converges or not problem.is_smooth)


def row(name: str) -> dict[str, str | bool]:
    problem = PROBLEMS[name]()
    found = excesses(problem)
    cells = {
        f"{radius:.0e}": "ESCAPE" if math.isnan(excess) else f"{100 * excess:.3g}"
        for radius, excess in zip(RADII, found, strict=True)
    }
    return {"field": name, **cells, "met": is_met(problem, found)}


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = [row(name) for name in PROBLEMS]
    print_table("Excess over the true width, in %, by the box's radius", rows)
    return int(not all(found["met"] for found in rows))


if __name__ == "__main__":
    sys.exit(main())
