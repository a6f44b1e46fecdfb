"""The exact verdicts for the linear classifier of the `case` fixture."""

import torch

EPS = 0.06


def truth(model, images, labels, radius=EPS, clip=(0, 1)):
    """A linear margin is least at a corner."""
    weight = model[2].weight.detach().double()
    rows = weight[labels][:, None] - weight
    ends = [(images.double() + r).clamp(*clip).flatten(1)[:, None] for r in (-radius, radius)]
    least = torch.minimum(*(rows * end for end in ends)).sum(2).scatter(1, labels[:, None], 1)
    return ["SAFE" if margin > 0 else "FALSIFIED" for margin in least.amin(1)]
