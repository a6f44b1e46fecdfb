from math import inf

import pytest
import torch
from matplotlib import pyplot

from torchnodev import Inside, Interval, Result, Verdict
from torchnodev.results.result import Stats


@pytest.fixture(autouse=True)
def closed_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def make_result():
    """Builds a FALSIFIED result with every field filled, and any of them replaced."""

    def make(**changes):
        fields = {
            "verdict": Verdict.FALSIFIED,
            "semantics": "flow",
            "reason": "An input violates the property.",
            "method": "zonotope",
            "split": "influence",
            "property": Inside([-inf, 1.5], [0.1, 3]),
            "inputs": Interval(torch.tensor([[1.8, -0.2]]), torch.tensor([[2.2, 0.2]])),
            "margin": -1 / 30,
            "witness": torch.tensor([[1.8, 0.1]]),
            "witness_output": torch.tensor([-0.5, 1.5 - 1 / 30], dtype=torch.float64),
            "trajectory": torch.tensor([[1.8, 0.1], [-0.5, 1.5 - 1 / 30]], dtype=torch.float64),
            "trajectory_times": torch.tensor([0, 1], dtype=torch.float64),
            "cells": Interval([[2.0, -0.2]], [[2.2, 0.2]]),
            "cells_guarantee": "proved",
            "cells_margin": 0.1,
            "open_cells": Interval([[1.8, -0.2]], [[2.0, 0.2]]),
            "verified_fraction": 0.5,
            "enclosure": Interval([-inf, 1.4], [-0.3, inf]),
            "cell_enclosures": Interval([[-0.7, 1.6]], [[-0.4, 2.0]]),
            "samples": torch.tensor([[-0.6, 1.7], [5e-324, 1.9]], dtype=torch.float64),
            "warnings": ("The solver strays by 2 × the margin.",),
            "fingerprint": "0123abcd",
            "stats": Stats(reach_calls=3, iterations=2, seconds=0.25),
        }
        return Result(**fields | changes)

    return make
