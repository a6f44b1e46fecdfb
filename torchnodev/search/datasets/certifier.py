"""A worker's part in an evaluation: bounding samples of one label, or refining one."""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.cut_boxes import cut_like
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Guarantee
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.nodes import Graph
from torchnodev.messages import describe
from torchnodev.results.report import Outcome
from torchnodev.search.datasets.perturbation import Perturbation
from torchnodev.search.datasets.subject import property_of
from torchnodev.search.problem import Problem
from torchnodev.search.sample import refine_sample

_KEPT_PROBLEMS = 32  # Each holds its own fused graph, and there may be a thousand labels.


class Task(NamedTuple):
    """`last` says that the one sample has its whole time limit, and no turn after this one."""

    samples: list[int]
    images: Tensor
    label: int
    last: bool
    is_bounded: bool  # False also if its batch ran out of time or failed.
    budget: Deadline
    targets: Tensor | None = None
    # The fingerprint and the graph for the samples' held inputs, if they have any.
    own_graph: tuple[str, Graph] | None = None


class Answer(NamedTuple):
    """`outcome` is that of the samples whose margin, a lower bound, does not prove them."""

    margins: list[float]
    outcome: Outcome
    guarantee: Guarantee | None = None
    seconds: float = 0.0
    witness: Tensor | None = None
    error: str | None = None
    method: str = ""  # What "auto" stood for.
    size_limit: str | None = None


@dataclass
class Certifier:
    graph: Graph
    perturbation: Perturbation
    method: str
    refine: bool
    timeout: float
    device: torch.device
    tolerance: float | None = None
    _problems: dict[tuple[str, int], Problem] = field(default_factory=dict)

    def problem(self, task: Task) -> Problem:
        """Built on first use. The one that was used longest ago makes room."""
        name, graph = task.own_graph or ("", self.graph)
        problem = self._problems.pop((name, task.label), None)
        if problem is None:
            property = property_of(task.label, self.tolerance)
            problem = Problem(graph, property, self.method, "auto", 0, self.device)
        if len(self._problems) >= _KEPT_PROBLEMS:
            del self._problems[next(iter(self._problems))]
        self._problems[name, task.label] = problem
        return problem

    def cells(self, task: Task) -> Box:
        """For regression the targets follow, as inputs that do not vary."""
        balls = self.perturbation.ball(task.images)
        if task.targets is None:
            return balls
        targets = task.targets.reshape(len(task.targets), -1).to(balls.lower)
        return cut_like(boxes.concatenate([balls, Box(targets, targets)], 1), balls)


def certify(certifier: Certifier, task: Task) -> Answer:
    """A batch gets no more time than one sample. If it fails, each has a turn alone."""
    problem = certifier.problem(task)
    guarantee = problem.method.guarantee  # A method that refuses the model ends the evaluation.
    started = time.perf_counter()
    deadline = Deadline(min(certifier.timeout, task.budget.remaining))
    cells = certifier.cells(task)
    answer = Answer([-math.inf] * len(task.samples), Outcome.UNDECIDED, guarantee)
    try:
        if task.last and certifier.refine:
            margin, found = refine_sample(problem, cells, deadline, is_bounded=task.is_bounded)
            if found is None:
                answer = answer._replace(margins=[margin])
            else:
                answer = answer._replace(witness=found.point[: task.images[0].numel()])
        else:
            answer = answer._replace(margins=problem.margin(cells, deadline).tolist())
        if deadline.has_stopped_work:
            raise OutOfTime
    except OutOfTime:
        answer = answer._replace(outcome=Outcome.TIMEOUT)
    except Exception as error:
        answer = answer._replace(outcome=Outcome.ERROR, error=describe(error))
    return answer._replace(
        seconds=time.perf_counter() - started,
        method=problem.method_used(),
        size_limit=problem.method.size_limit,
    )
