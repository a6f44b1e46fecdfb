"""Independent truths for the bounds: sampled points and tightly solved trajectories."""

import torch
from torchdiffeq import odeint


def points(box, count=200):
    """Random corners and inner points of a one-dimensional Interval."""
    shares = torch.rand(count, *box.shape, dtype=torch.float64)
    shares[: count // 2].round_()
    lower, upper = box.box()
    return torch.lerp(lower, upper, shares).clamp(lower, upper)


def solve(field, starts, times):
    with torch.no_grad():
        times = torch.tensor(times, dtype=torch.float64)
        return odeint(field, starts, times, rtol=1e-10, atol=1e-11)


def contains(enclosure, values, tolerance=1e-8):
    slack = tolerance * (1 + values.abs())
    return bool(((enclosure.lower - slack <= values) & (values <= enclosure.upper + slack)).all())


def looseness(enclosure, values):
    """The enclosure's summed widths over those of the samples."""
    return (
        (enclosure.upper - enclosure.lower).sum() / (values.amax(0) - values.amin(0)).sum()
    ).item()


def covers(cells, samples):
    """For each sample, whether it lies in one of the cells."""
    inside = (cells.lower <= samples[:, None]) & (samples[:, None] <= cells.upper)
    return inside.all(2).any(1)
