"""The loop of `reach`: bound each sample once, then split those that are too wide."""

import math
from enum import Enum
from functools import cached_property

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.limits import MAX_CELL_ENTRIES
from torchnodev.bounds.method import Bounds, Method, concatenate
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.nodes import Graph
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.proof.cover import split
from torchnodev.search.attack.disturbed import ExtremeRuns
from torchnodev.search.enclosing.partition import Aim, Partition
from torchnodev.search.sizes import FEW_INPUTS, points_at_once
from torchnodev.search.splits import SPLITS, Undecided

# Without a tolerance, a bound this many times as wide as its linear part is split towards an aim.
_NOISY = 1.4
_MODEST_AIM = Aim(0.3, each_output=False, most_cells=256)
_MODEST_CELLS = 2048  # For all samples of a batch.
_MOST_CELLS = 4096  # For one sample, with a tolerance and no timeout.

_TOGETHER = 32  # Samples whose cells share calls.
_LEAST_PARTS, _MOST_PARTS = 8, 128  # Of one sample in one round.
_ENDS = 32  # The ends of outputs for which points are sought in one round.
# Splitting stalls if the excess has not fallen by a tenth over this many times the cells.
_STALL_FACTOR = 16


class Stop(Enum):
    """Why an aim was not met. A value completes "The tolerance was not met, since …"."""

    TIME = "the time ran out"
    CELLS = "the limit on cells was reached"
    STALLED = "splitting no longer narrows the bounds"
    UNDEFINED = "the model gives no finite value at some inputs"


class Narrowing:
    """`box` encloses the (samples, outputs) values at every moment, and is NaN where it must be."""

    def __init__(self, graph: Graph, method: Method, samples: Box, deadline: Deadline) -> None:
        self._graph, self._method, self._samples, self._deadline = graph, method, samples, deadline
        self.box = Box(
            *samples.lower.new_full((2, len(samples.lower), graph.output_size), math.nan)
        )
        # For each sample that was split and falls short: why, and its largest excess.
        self.shortfalls: dict[int, tuple[Stop, float]] = {}
        self.is_out_of_time = False

    def run(self, tolerance: float | None, *, splits_noise: bool) -> None:
        """With no tolerance, only infinite bounds are split, and noisy ones if `splits_noise`."""
        try:
            first = self._bound_once()
            if tolerance is None:
                aim, samples, left = (
                    _MODEST_AIM,
                    self._loose_samples(first, splits_noise),
                    _MODEST_CELLS,
                )
            else:
                most = _MOST_CELLS if self._deadline.remaining == math.inf else math.inf
                aim, samples, left = (
                    Aim(tolerance, True, most),
                    list(range(len(first.box.lower))),
                    0,
                )
            for start in range(0, len(samples), _TOGETHER):
                left -= self._narrow(samples[start : start + _TOGETHER], first, aim)
                if tolerance is None and left <= 0:
                    break
        except OutOfTime:
            self.is_out_of_time = True

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._graph)

    @cached_property
    def _extremes(self) -> ExtremeRuns:
        return ExtremeRuns(self._graph)

    def _bound_once(self) -> Bounds:
        """Under a time limit a part at a time, so that the samples that are done are kept."""
        is_timed, parts, done = self._deadline.remaining < math.inf, [], 0
        for part in self._samples.chunks(self._method.batch) if is_timed else [self._samples]:
            parts.append(self._method.bound(part, self._deadline))
            self._store(slice(done, done + len(part.lower)), parts[-1].box)
            done += len(part.lower)
        return parts[0] if len(parts) == 1 else concatenate(parts)

    def _loose_samples(self, first: Bounds, splits_noise: bool) -> list[int]:
        """The samples with few varying inputs and an infinite or noisy bound, worst first."""
        width = (first.box.upper - first.box.lower).sum(1)
        explained = torch.full_like(width, math.inf)
        if splits_noise and first.linear is not None:
            explained = 2 * first.linear.slopes.abs().sum((1, 2)).nan_to_num(0, 0)
            explained += (
                1e-9 * first.box.magnitude().sum(1) + 1e-100
            )  # Splitting cannot shrink rounding.
        noise = (width / explained).nan_to_num(math.inf, math.inf)
        if not (noise > _NOISY).any():
            return []
        varying = (self._samples.lower < self._samples.upper).sum(1)
        is_loose = (noise > _NOISY) & (varying > 0) & (varying <= FEW_INPUTS)
        order = noise.argsort(descending=True, stable=True)
        return order[is_loose[order]].tolist()

    def _narrow(self, samples: list[int], first: Bounds, aim: Aim) -> int:
        """Split some samples in step with each other. Gives the number of cells bounded."""
        partitions = {}
        for sample in samples:
            index = torch.tensor([sample], device=self.box.lower.device)
            partitions[sample] = Partition(self._samples.take(index), first.take(index), aim)
        running, progress = dict(partitions), {sample: _Progress() for sample in samples}
        try:
            while running:
                self._run_points(list(running.values()))
                proposals = []
                for sample, partition in list(running.items()):
                    stop = self._limit(partition, progress[sample])
                    least = max(_LEAST_PARTS // len(running), 2)
                    room = min(_MOST_PARTS, self._method.batch, aim.most_cells - partition.bounded)
                    most = max(int(room), 2)
                    proposal = None if stop else partition.propose(self._score, least, most)
                    if proposal is None:
                        is_undefined = bool(partition.is_undefined.any())
                        self._note(sample, partition, Stop.UNDEFINED if is_undefined else stop)
                        del running[sample]
                    else:
                        proposals.append(proposal)
                counts = split(proposals, self._method, self._deadline) if proposals else []
                for (sample, partition), count in zip(running.items(), counts, strict=True):
                    partition.note_split(count)
                    self._store(sample, partition.cover.enclosure)
        except OutOfTime:
            for sample, partition in running.items():
                self._note(sample, partition, Stop.TIME)
            raise
        return sum(partition.bounded for partition in partitions.values())

    def _run_points(self, partitions: list[Partition]) -> None:
        points = [partition.promising_points(_ENDS) for partition in partitions]
        accuracy = min(map(_accuracy, partitions))
        if self._graph.is_disturbed:
            for partition, own in zip(partitions, points, strict=True):
                runs = self._extremes.outputs(own, accuracy, self._deadline) if len(own) else own
                partition.note_outputs(runs)
            return
        outputs = [
            self._simulator.outputs(part, accuracy, self._deadline)
            for part in torch.cat(points).split(points_at_once(self._graph))
            if len(part)
        ]
        values = torch.cat([self.box.lower[:0], *outputs]).split([len(part) for part in points])
        for partition, own in zip(partitions, values, strict=True):
            partition.note_outputs(own)

    def _limit(self, partition: Partition, progress: "_Progress") -> Stop | None:
        input_size, output_size = self._graph.input_size, self._graph.output_size
        entries = len(partition.cover.cells.lower) * (input_size + 2) * (output_size + 2)
        if partition.bounded + 2 > partition.aim.most_cells or entries > MAX_CELL_ENTRIES // 4:
            return Stop.CELLS
        return Stop.STALLED if progress.has_stalled(partition) else None

    def _score(self, cells: Box, bounds: Bounds, outputs: Tensor) -> Tensor:
        undecided = Undecided(cells, bounds, outputs, self._method, self._deadline, self._graph)
        return SPLITS["auto"](undecided)

    def _note(self, sample: int, partition: Partition, stop: Stop | None) -> None:
        if (excess := float(partition.excess().max())) > partition.aim.tolerance:
            self.shortfalls[sample] = stop or Stop.STALLED, excess

    def _store(self, samples: int | slice, box: Box) -> None:
        self.box.lower[samples], self.box.upper[samples] = box


class _Progress:
    """The last excess that was a tenth below the one before, and the cells that it had taken."""

    def __init__(self) -> None:
        self._excess, self._bounded = math.inf, 1

    def has_stalled(self, partition: Partition) -> bool:
        excess = float(partition.excess().masked_fill(partition.is_undefined, 0).max())
        if excess < 0.9 * self._excess:
            self._excess, self._bounded = excess, partition.bounded
        # With few inputs a few hundred cells are cheap, and an infinite bound may need them.
        varying = (partition.cover.cells.lower < partition.cover.cells.upper).any(0).sum()
        spare = 512 if varying <= FEW_INPUTS else 0
        return partition.bounded > _STALL_FACTOR * self._bounded + spare


def _accuracy(partition: Partition) -> float:
    """A tolerance for the simulator, whose error must be small beside the excess that is sought."""
    enclosure = partition.cover.enclosure
    shares = (enclosure.upper - enclosure.lower) / enclosure.magnitude()
    share = float(shares.nan_to_num(1, 1).clamp(max=1).median())
    return min(max(0.01 * partition.aim.tolerance * share, 1e-12), 1e-6)
