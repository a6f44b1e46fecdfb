"""Looks for a point of a box at which the model takes another branch than its graph.

It is a search by sampling, for a prompt and clear refusal. Soundness does not rest on it: where it
finds nothing, the graph's checks still keep such a point from having a bound.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import pulled_in
from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.conditions import Check, checks_of, without_checks
from torchnodev.graph.evaluation import node_values
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.graph.simulation.simulator import Simulator

_TOLERANCE = 1e-6
_SOLVER_ERROR = 1e-4  # The share of a simulated value that may be the solver's error.
_INSTANTS = 32  # A field's checks are read at so many instants of a flow.
_CORNERS = 8
_FOLLOWED = 4  # The checks whose gradient is followed to a corner.
_SECONDS = 5.0


class Departure(NamedTuple):
    """A flat input at which a check fails."""

    point: Tensor
    line: str


def require_one_branch(graph: Graph, cells: Box) -> None:
    """Refuses a model that is seen to take different branches in (rows, input size) cells."""
    if not any(check.is_comparison for check in checks_of(graph)):
        return
    if found := find_departure(graph, cells, Deadline(_SECONDS)):
        entries = [f"{value:.6g}" for value in found.point[:4].tolist()]
        point = ", ".join(entries + ["…"] * (len(found.point) > 4))
        raise UnsupportedModelError(
            "The model cannot be followed: a branch on a value that depends on the input does not "
            f"always go the same way. On the way from the input [{point}] it goes another way than "
            "it first did at the box's centre. Use a box that keeps clear of it, or write it with "
            f"torch.where.{found.line}"
        )


def find_departure(graph: Graph, cells: Box, deadline: Deadline) -> Departure | None:
    lower, upper = (end.detach() for end in cells)
    with torch.inference_mode(False), torch.enable_grad(), suppress(OutOfTime):
        lower, upper = lower.clone(), upper.clone()
        centres = (lower / 2 + upper / 2).requires_grad_()
        margins = _margins(graph, centres, deadline)
        if found := _first_failure(margins, centres):
            return found
        generator = torch.Generator().manual_seed(0)
        shape = max(_CORNERS // len(lower), 1), *lower.shape
        sides = [torch.rand(shape, generator=generator, device="cpu").to(lower) < 0.5]
        sides.append(~sides[0])
        for _, margin in sorted(margins, key=lambda pair: pair[1].detach().min())[:_FOLLOWED]:
            if margin.requires_grad:
                (slopes,) = torch.autograd.grad(
                    margin.sum(), centres, retain_graph=True, materialize_grads=True
                )
                sides.append(slopes[None] > 0)
        corners = pulled_in(cells, torch.where(torch.cat(sides), lower, upper)).flatten(0, 1)
        with torch.no_grad():
            return _first_failure(_margins(graph, corners, deadline), corners)
    return None


def _first_failure(margins: list[tuple[Check, Tensor]], points: Tensor) -> Departure | None:
    for check, margin in margins:
        if (margin < 0).any():
            return Departure(points[margin.argmin()].detach(), check.line)
    return None


def _margins(graph: Graph, points: Tensor, deadline: Deadline) -> list[tuple[Check, Tensor]]:
    """For each comparison in order, how far each point is from failing it."""
    simulator, unchecked, paths = Simulator(graph), cache(without_checks), dict[Flow, Tensor]()

    def solve(flow: Flow, start: Tensor) -> Tensor:
        plain = replace(flow, field=unchecked(flow.field))
        pieces = 1 if plain.field is flow.field else _INSTANTS
        paths[flow] = simulator.path(plain, start, pieces, _TOLERANCE, deadline)
        return paths[flow][-1]

    values, margins, allowance = node_values(unchecked(graph), points, solve), [], 0.0
    for node in graph.nodes:
        if isinstance(node, Check):
            margins.append((node, _margin(node, values[node.source], allowance)))
        elif isinstance(node, Flow):
            allowance, checks = _SOLVER_ERROR, checks_of(node.field)
            own = node_values(unchecked(node.field), paths[node].flatten(0, 1)) if checks else []
            for check in checks:
                over_time = _margin(check, own[check.source], allowance).view(-1, len(points))
                margins.append((check, over_time.amin(0)))
    return [pair for pair in margins if pair[0].is_comparison]


def _margin(check: Check, values: Tensor, allowance: float) -> Tensor:
    """A value that the simulation has lost is no evidence."""
    low, high = check.function.parameters
    margins = torch.minimum(values - low, high - values) + allowance * (1 + values.detach().abs())
    return margins.nan_to_num(math.inf).amin(1)
