"""Where the work is done: on the model's device, wherever the inputs were made."""

import torch

from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.preservation import owner
from torchnodev.graph.recording.run import Model
from torchnodev.nn.weights.sources import weights_of


def model_device(model: Model, default: torch.device) -> torch.device:
    """That of the first weight. A plain function shows none, and a meta tensor holds no values."""
    module = owner(model)
    tensors = () if module is None else weights_of(module)
    return next((tensor.device for tensor in tensors if not tensor.is_meta), default)


def beside(model: Model, box: Box) -> Box:
    """The box on the model's device."""
    device = model_device(model, box.lower.device)
    return Box(box.lower.to(device), box.upper.to(device))
