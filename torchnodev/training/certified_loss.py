"""A classification loss that trains toward a proof of robustness."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torchnodev.arithmetic.rounding import Box
from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Graph, Input
from torchnodev.graph.pruning import starting_at
from torchnodev.graph.tracer import trace
from torchnodev.proof.regions import Perturbation
from torchnodev.properties.linear import Label
from torchnodev.properties.specification import checked_graph
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import look_up, require_radius
from torchnodev.training.worst_case import WORST_CASES


class _Checked(NamedTuple):
    """What the first call found out."""

    limits: Box
    gives_probabilities: bool


class CertifiedLoss(nn.Module):
    """`loss(x, y)`: the cross-entropy of the worst logits within `eps`, mixed with the plain one.

    In training mode ε is 0 for `warmup_steps` calls, then grows to `eps` over `ramp_steps` calls,
    and the worst case's share grows with it to `weight`. In eval mode both are at their full value.
    The count of calls is in the state dict. The model is not: it stays its owner's to save.

    Args:
        model: A classifier of batches. Its bounds are those of eval mode.
        eps: The radius in the units that the model takes, as in `evaluate`, and so is `clip`.
        method: "interval", which is quick, or "zonotope", for models with few inputs.
    """

    steps: Tensor

    def __init__(
        self,
        model: Callable[..., Tensor],
        eps: float,
        ramp_steps: int = 2000,
        *,
        warmup_steps: int = 0,
        weight: float = 0.7,
        clip: tuple[Any, Any] | None = (0, 1),
        method: str = "interval",
    ) -> None:
        super().__init__()
        require_radius(eps)
        if not isinstance(weight, float | Real) or not 0 <= float(weight) <= 1:
            raise SpecificationError(f"weight must be a share from 0 to 1, not {weight!r:.80}.")
        require_count(ramp_steps, "ramp_steps", least=0)
        require_count(warmup_steps, "warmup_steps", least=0)
        look_up(WORST_CASES, method, "method for training")
        self.eps, self.weight, self.clip, self.method = eps, weight, clip, method
        self.ramp_steps, self.warmup_steps = ramp_steps, warmup_steps
        self.register_buffer("steps", torch.tensor(0))
        self._held = (model,)  # In a tuple, so that it does not become a submodule.
        self._checked: _Checked | None = None

    @property
    def current_eps(self) -> float:
        """The radius of the next call."""
        return self.eps * self._progress()

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        (model,), progress, gradients = self._held, self._progress(), torch.is_grad_enabled()
        if self._checked is None:  # So an unfit model or batch is refused at the first step.
            self._checked = self._check(x, y)
        if self.training:
            self.steps += 1
        share, loss = self.weight * progress, x.new_zeros(())
        if share < 1:
            output = model(x)
            if self._checked.gives_probabilities:
                output = output.clamp_min(torch.finfo(output.dtype).tiny).log()
            loss = (1 - share) * cross_entropy(output, y)
        if share > 0:
            with plain_torch(), torch.set_grad_enabled(gradients):
                first = x[:1].detach().double()
                graph = trace(
                    model, Box(first, first), differentiable=True, check=False, dtype=x.dtype
                )
                flat, eps = x.flatten(1), self.eps * progress
                floor, ceiling = (end.to(flat) for end in self._checked.limits)
                # A later sample beyond `clip` must not get a lower end above its upper end.
                floor, ceiling = floor.minimum(flat), ceiling.maximum(flat)
                ball = Box((flat - eps).maximum(floor), (flat + eps).minimum(ceiling))
                worst = WORST_CASES[self.method](checked_graph(graph, Label(0)), ball, y)
                loss = loss + share * _bounded_cross_entropy(worst, y)
        return loss

    def extra_repr(self) -> str:
        return f"eps={self.eps}, ramp_steps={self.ramp_steps}, weight={self.weight}"

    def _progress(self) -> float:
        done = int(self.steps) - self.warmup_steps
        if not self.training or done >= self.ramp_steps:
            return 1.0
        return max(done, 0) / max(self.ramp_steps, 1)

    def _check(self, x: Tensor, y: Tensor) -> _Checked:
        if y.shape != x.shape[:1] or y.is_floating_point():
            raise SpecificationError(
                f"y must hold one class index for each of the {len(x)} samples, but it is "
                f"{y.dtype} of the shape {tuple(y.shape)}."
            )
        with plain_torch():
            perturbation = Perturbation(self.eps, self.clip, None, x.shape[1:], x.device)
            perturbation.require_within_limits(x.detach().cpu())
            ball = Box(*(end.view(1, *x.shape[1:]) for end in perturbation.ball(x[:1])))
            graph = trace(self._held[0], ball, dtype=x.dtype)
            Label(int(y.max())).margins(graph.output_size)
            is_softmax = graph.logits is not None and _is_positive_at_even_logits(graph, ball.lower)
        return _Checked(perturbation.limits, is_softmax)


def _is_positive_at_even_logits(graph: Graph, like: Tensor) -> bool:
    """Tells a final softmax from a log-softmax."""
    assert graph.logits is not None
    size = graph.nodes[graph.logits].size
    nodes = (*graph.nodes[: graph.logits], Input(size), *graph.nodes[graph.logits + 1 :])
    tail = starting_at(replace(graph, nodes=nodes, solves=(), logits=None), graph.logits)
    return bool((output_value(tail, like.new_zeros(1, size)) > 0).all())


def _bounded_cross_entropy(worst: Tensor, labels: Tensor) -> Tensor:
    """Samples with no bound are left out, so that one of them cannot turn the loss into NaN."""
    bounded = worst.isfinite().all(1)
    return cross_entropy(worst[bounded], labels[bounded], reduction="sum") / len(labels)
