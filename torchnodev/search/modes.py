"""The global state in which the entry points work: torch's modes, and the random generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from torchnodev.arithmetic.underflow import gradual_underflow


@contextmanager
def plain_torch() -> Iterator[None]:
    """No gradients, autocast, inference mode or flushed subnormals, whatever the caller has set.

    Inference mode would make tensors that the falsifier cannot differentiate.
    """
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch._C._DisableAutocast(),
        gradual_underflow(),
    ):
        yield


@contextmanager
def random_state_kept() -> Iterator[None]:
    """Undo what loaders and their transforms draw from the global generators."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
