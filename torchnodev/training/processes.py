"""Work that all the processes of a distributed training do together."""

from collections.abc import Callable
from typing import Any, TypeVar

import lightning as L
import torch

Value = TypeVar("Value")


def on_every_process(trainer: L.Trainer, work: Callable[[], Value]) -> list[Value]:
    """Every process's value, by rank. An error on one is raised on all, so that none waits."""
    if trainer.world_size == 1:
        return [work()]
    outcome: tuple[Value | None, Exception | None]
    try:
        outcome = work(), None
    except Exception as error:
        outcome = None, error
    outcomes: list[Any] = [None] * trainer.world_size
    with torch.inference_mode(False):
        torch.distributed.all_gather_object(outcomes, outcome)
    for _, failure in [outcome, *outcomes]:
        if failure is not None:
            raise failure
    return [value for value, _ in outcomes]
