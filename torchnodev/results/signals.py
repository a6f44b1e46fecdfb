"""A counterexample's disturbances as saved data."""

from typing import Any

import torch

from torchnodev.nn.disturbance import Signal
from torchnodev.results.documents import decode_tensor, encode, layout


def signal_to_data(signal: Signal) -> dict[str, Any]:
    return {
        "number": signal.number,
        "times": None if signal.times is None else encode(signal.times),
        "values": encode(signal.values),
        "layout": layout(signal.values),
    }


def signal_from_data(data: dict[str, Any]) -> Signal:
    values, times = decode_tensor(data["values"], data["layout"]), None
    if data["times"] is not None:
        times = torch.tensor(data["times"], dtype=torch.float64)
        if times.shape != (len(values) + 1,) or not (times.diff() >= 0).all():
            raise ValueError("a disturbance's times do not ascend, or do not match its values")
    return Signal(int(data["number"]), values, times)
