"""The state of torch in which the entry points work."""

from collections.abc import Iterator
from contextlib import contextmanager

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
