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
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.nodes import Graph
from torchnodev.messages import describe
from torchnodev.proof.prover import Proof, Prover
from torchnodev.proof.regions import Perturbation
from torchnodev.results.report import Outcome
from torchnodev.search.datasets.traced_model import property_of
from torchnodev.search.faults import Fault
from torchnodev.search.sample import refine_sample
from torchnodev.search.verifier import Verifier

_KEPT_VERIFIERS = 32  # Each holds its own fused graph, and there may be a thousand labels.


class Task(NamedTuple):
    """`last` says that the one sample has its whole time limit, and no turn after this one."""

    samples: list[int]
    images: Tensor
    label: int
    last: bool
    is_bounded: bool  # Whether its batch has bounded it, and did not fail or run out of time.
    budget: Deadline
    targets: Tensor | None = None
    # The fingerprint and the graph for the samples' held inputs, if they have any.
    own_graph: tuple[str, Graph] | None = None


class Answer(NamedTuple):
    """For each sample a lower bound on its margin and any proof. `outcome` is of those without."""

    margins: list[float]
    proofs: list[Proof | None]
    outcome: Outcome
    seconds: float = 0.0
    witness: Tensor | None = None
    error: str | None = None
    method: str = ""  # What "auto" stood for.
    size_limit: str | None = None

    @classmethod
    def without_bounds(cls, task: Task, outcome: Outcome) -> "Answer":
        return cls([-math.inf] * len(task.samples), [None] * len(task.samples), outcome)


@dataclass
class Certifier:
    graph: Graph
    perturbation: Perturbation
    method: str
    refine: bool
    timeout: float
    device: torch.device
    tolerance: float | None = None
    _verifiers: dict[tuple[str, int], Verifier] = field(default_factory=dict)

    def verifier(self, task: Task) -> Verifier:
        """Built on first use. The one that was used longest ago makes room."""
        name, graph = task.own_graph or ("", self.graph)
        verifier = self._verifiers.pop((name, task.label), None)
        if verifier is None:
            property = property_of(task.label, self.tolerance)
            verifier = Verifier(Prover(graph, property, self.method, self.device))
        if len(self._verifiers) >= _KEPT_VERIFIERS:
            del self._verifiers[next(iter(self._verifiers))]
        self._verifiers[name, task.label] = verifier
        return verifier

    def cells(self, task: Task) -> Box:
        """For regression the targets follow, as inputs that do not vary."""
        balls = self.perturbation.ball(task.images)
        if task.targets is None:
            return balls
        targets = task.targets.reshape(len(task.targets), -1).to(balls.lower)
        return cut_like(boxes.concatenate([balls, Box(targets, targets)], 1), balls)


def certify(certifier: Certifier, task: Task) -> Answer:
    """A batch gets no more time than one sample. If it fails, each has a turn alone."""
    verifier = certifier.verifier(task)
    method = verifier.prover.method  # A method that refuses the model ends the evaluation.
    started = time.perf_counter()
    deadline = Deadline(min(certifier.timeout, task.budget.remaining))
    cells = certifier.cells(task)
    answer = Answer.without_bounds(task, Outcome.UNDECIDED)
    try:
        if task.last and certifier.refine:
            margin, found, proof = refine_sample(
                verifier, cells, deadline, is_bounded=task.is_bounded
            )
            if found is None:
                answer = answer._replace(margins=[margin], proofs=[proof])
            else:
                answer = answer._replace(witness=found.point[: task.images[0].numel()])
        else:
            margins, _ = verifier.prover.bound(cells, deadline)
            answer = answer._replace(margins=margins.lower.tolist(), proofs=margins.proofs())
        if deadline.has_stopped_work:
            raise OutOfTime
    except OutOfTime:
        answer = answer._replace(outcome=Outcome.TIMEOUT)
    except Exception as error:
        cause = error.__cause__ if isinstance(error, Fault) else None  # The loop wraps errors.
        answer = answer._replace(outcome=Outcome.ERROR, error=describe(cause or error))
    return answer._replace(
        seconds=time.perf_counter() - started,
        method=verifier.method_used(),
        size_limit=method.size_limit,
    )
