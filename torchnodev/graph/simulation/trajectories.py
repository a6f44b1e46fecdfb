"""The states of a model's solves over time, for results and their plots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.evaluation import node_values
from torchnodev.graph.nodes import Flow, Graph, Node
from torchnodev.graph.simulation.simulator import Simulator


class Trajectories(NamedTuple):
    times: Tensor
    states: Tensor  # (points, times, size)


def trajectories(
    graph: Graph, points: Tensor, tolerance: float, deadline: Deadline = NEVER
) -> Trajectories | None:
    """From flat points, through an unwatched graph. None if it has no solve.

    Each solve starts at the time where the one before ended. Time runs backwards if all
    solves do. Solves whose state differs in size from the first one's are left out.
    """
    if not graph.solves:
        return None
    size = graph.solves[0].size
    solves = [solve for solve in graph.solves if solve.size == size]
    stretches = max(1, sum(len(solve.times) - 1 for solve in solves))
    pieces = max(4, min(200, 100_000 // size) // stretches)
    simulator, paths = Simulator(graph, chatters=True), dict[Node, Tensor]()

    def keep_path(flow: Flow, start: Tensor) -> Tensor:
        paths[flow] = simulator.path(flow, start, pieces, tolerance, deadline)
        return paths[flow][-1]

    values = node_values(graph, points, keep_path)
    times: list[float] = []
    states: list[Tensor] = []
    for solve in solves:
        shift = times[-1] - solve.times[0] if times else 0.0
        for index, (time, place) in enumerate(zip(solve.times, solve.states, strict=True)):
            if index and (path := paths.get(graph.nodes[place])) is not None:
                step = (time - solve.times[index - 1]) / pieces
                times += [time + shift - step * left for left in range(pieces - 1, 0, -1)]
                states.append(path[1:-1, :, :size])
            times.append(time + shift)
            states.append(values[place][None, :, :size])
    instants = points.new_tensor(times)
    instants = 0.0 - instants if all(solve.backwards for solve in solves) else instants
    return Trajectories(instants, torch.cat(states).transpose(0, 1))
