"""CTMM's tube of states, and the Jacobian bounds over it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.ctmm import CtmmMethod
from torchnodev.bounds.flows.ctmm import FlowTube
from torchnodev.bounds.jacobian import jacobian
from torchnodev.deadline import NEVER
from torchnodev.errors import SpecificationError
from torchnodev.graph.conditions import checks_of
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.graph.samples import trace_samples
from torchnodev.search.devices import beside
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import one_sample


class Tube(NamedTuple):
    """Row k of `states` and of `jacobian` holds at every instant from times[k] to times[k + 1]."""

    times: Tensor  # (stretches + 1,)
    states: Interval  # (stretches, size)
    jacobian: Interval  # (stretches, size, size): entry [k, i, j] bounds ∂f_i/∂x_j on states[k].


def tube(model: Callable[..., Any], inputs: Interval) -> Tube:
    """Enclose the flattened state of the model's ODE over time, and its field's Jacobian.

    This is what `method="ctmm"` computes for one sample, and it holds up to an ODE solver's
    tolerance. It is infinite where no bound was found. Each solve starts on the clock where the
    one before ended.
    """
    with plain_torch():
        box = beside(model, one_sample(inputs))
        samples = trace_samples(model, box, dtype=inputs.lower.dtype)
        graph, size = samples.graph, _state_size(samples.graph)
        method = CtmmMethod(graph, box.lower)
        tubes = method.tubes(samples.cells)
        if checks_of(graph) and not method.bound(samples.cells, NEVER).box.is_finite():
            # Only the output holds the checks, and another branch may have other flows.
            tubes = {place: _without_bounds(part) for place, part in tubes.items()}
        times, states, slopes = [box.lower.new_tensor([graph.solves[0].times[0]])], [], []
        for solve in graph.solves:
            for place in solve.states[1:]:
                flow, part = graph.nodes[place], tubes[place]
                assert isinstance(flow, Flow)
                swept = part.boxes.take(0)
                times.append(times[-1][-1] + (part.times[1:] - part.times[0]))
                states.append(Box(*(end[:, :size] for end in swept)))
                lower, upper = (end[:, :size, :size] for end in jacobian(flow.field, swept))
                # A solve that runs backwards is in the graph with its field negated.
                slopes.append(Box(-upper, -lower) if solve.backwards else Box(lower, upper))
        clock = torch.cat(times)
        return Tube(
            0.0 - clock if all(solve.backwards for solve in graph.solves) else clock,
            Interval.enclosing(boxes.concatenate(states)),
            Interval.enclosing(boxes.concatenate(slopes)),
        )


def _without_bounds(part: FlowTube) -> FlowTube:
    return part._replace(boxes=Box(*(end * math.nan for end in part.boxes)))


def _state_size(graph: Graph) -> int:
    if graph.semantics == "solver" or not graph.flows:
        raise SpecificationError(
            "A tube needs an ODE's flow, but the model solves none, or one with fixed steps. "
            "Solve it with an adaptive method such as dopri5, or use reach."
        )
    sizes = sorted({solve.size for solve in graph.solves})
    if len(sizes) > 1:
        raise SpecificationError(
            f"The model's ODEs have states of the sizes {sizes}, which make no single tube. "
            "Pass a part of the model whose states all have one size."
        )
    return sizes[0]
