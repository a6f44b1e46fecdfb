"""The search for an input and for signals of a model's disturbances that violate the property."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import cut_like
from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph
from torchnodev.graph.simulation.signals import SignalGraph
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.properties.base import Property
from torchnodev.properties.specification import Specification
from torchnodev.search.attack.falsifier import Attack, Falsifier
from torchnodev.search.attack.replay import Counterexample

PIECES, FINE_PIECES = 64, 256  # Of a signal.
_ENDS = 32  # The ends of outputs towards which the signals are driven.
_RUNS = 256
_ASCENTS = 2


class DisturbedFalsifier:
    """A `Falsifier` for which the signals' values are further inputs.

    Its signed gradient steps drive each value to a bound, as the worst signals mostly are.
    """

    def __init__(self, graph: Graph, property: Property, seed: int, pieces: int = PIECES) -> None:
        with torch.inference_mode(False):
            self._signals = signals = SignalGraph(graph, pieces)
            spec = Specification(signals.graph, property, signals.bounds.lower.new_zeros(()))
        self._falsifier = Falsifier(spec, seed)
        self._worst_values = signals.bounds.ball().centre  # Until an attack finds worse.

    def attack(
        self, cells: Box, deadline: Deadline, *, thorough: bool, hints: Tensor | None = None
    ) -> Attack:
        if not thorough:
            hints = self._with_values(cells.ball().centre if hints is None else hints)
        cells, size = cut_like(self._signals.widened(cells), cells), self._signals.inputs
        attack = self._falsifier.attack(cells, deadline, thorough=thorough, hints=hints)
        if self._falsifier.worst_point is not None:
            self._worst_values = self._falsifier.worst_point[size:]
        closest = None if attack.closest is None else attack.closest[:, :size]
        return attack._replace(counterexample=self._parted(attack.counterexample), closest=closest)

    def confirm(
        self, points: Tensor, cell: Box, deadline: Deadline, *, quick: bool
    ) -> Counterexample | None:
        points, cell = self._with_values(points), cut_like(self._signals.widened(cell), cell)
        return self._parted(self._falsifier.confirm(points, cell, deadline, quick=quick))

    def _with_values(self, points: Tensor) -> Tensor:
        return torch.cat([points, self._worst_values.expand(len(points), -1)], 1)

    def _parted(self, found: Counterexample | None) -> Counterexample | None:
        if found is None:
            return None
        point, signals = found.point[: self._signals.inputs], self._signals.signals(found.point)
        return found._replace(point=point, disturbances=signals)


class ExtremeRuns:
    """Real outputs of a disturbed model, under signals that drive them to their ends."""

    def __init__(self, graph: Graph) -> None:
        with torch.inference_mode(False):
            self._signals = SignalGraph(graph, PIECES)
        self._simulator, self._turn = Simulator(self._signals.graph), 0

    def outputs(self, points: Tensor, tolerance: float, deadline: Deadline) -> Tensor:
        """(runs, outputs), from some flat points. With many outputs, the ends take turns."""
        size, (lower, upper) = self._signals.graph.output_size, self._signals.bounds
        count = min(2 * size, _ENDS)
        ends = (self._turn + torch.arange(count, device=points.device)) % (2 * size)
        self._turn += count
        # Evenly spread, since the points come sorted.
        points = points[:: math.ceil(len(points) * count / _RUNS)]
        with torch.inference_mode(False), torch.enable_grad():
            points, ends = points.repeat_interleave(count, 0), ends.repeat(len(points))
            values, reached = (lower / 2 + upper / 2).repeat(len(points), 1), []
            for step in range(_ASCENTS + 1):
                runs = torch.cat([points, values.requires_grad_(step < _ASCENTS)], 1)
                reached.append(self._simulator.outputs(runs, tolerance, deadline))
                if not (values.requires_grad and reached[-1].requires_grad):
                    break
                aims = reached[-1].gather(1, ends[:, None] // 2)[:, 0] * (1 - 2 * (ends % 2))
                (slopes,) = torch.autograd.grad(aims.sum(), values, materialize_grads=True)
                values = torch.where(slopes > 0, upper, lower)
        return torch.cat(reached).detach()
