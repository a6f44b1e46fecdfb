"""Boxes to try a scalar function on, and the points in them where a bound would fail."""

import math
import random
from functools import cache

import torch

from tests.arithmetic.functions.exact import (
    INF,
    defined,
)
from torchnodev.arithmetic.rounding import Box

LANDMARKS = [0, 1, -1, 1 / 3, 0.1, 2, -2, 20, -40, 40, -0.7518, -1.2785, 2**0.5, -2.3994, 709.7]
LANDMARKS += [math.pi / 2, -math.pi, 1e9 * math.pi]


def boxes(*pairs, dtype=torch.float64):
    return Box(*torch.tensor(pairs, dtype=dtype).T.contiguous())


@cache
def hard_pairs():
    draw, pairs = random.Random(0), []
    for x in LANDMARKS:
        pairs += [(x, x), (x - 10 ** draw.uniform(-15, 1), x + 10 ** draw.uniform(-15, 1))]
        pairs += [(x, x + 10 ** draw.uniform(-9, 1)), (x - 10 ** draw.uniform(-9, 1), x)]
    for w in 5e-324, 1e-300, 1e-150, 1e-20, 1e-3, 5, 1e3, 1e16, 1e150, 1e300, 1.7e308:
        pairs += [(0, w), (-w, w), (w / 3, w), (-w, -w / 2), (min(w, 5), max(w, 5)), (-w, 0.5)]
    for _ in range(30):
        x = draw.gauss(0, 3)
        pairs.append((x, x + 10 ** draw.uniform(-1, 1.3)))
    return [*pairs, (-1 + 2**-53, -1 + 2**-51), (-1 + 2**-53, 3), (-1e-20, 1), (-1, 1e-20)]


def extremes(function, box):
    """Where `function` is least and greatest on each box, found by zooming in on a grid."""
    share = torch.linspace(0, 1, 65, dtype=torch.float64)[:, None]
    decades = torch.logspace(-300, 300, 61, dtype=torch.float64)
    fixed = torch.cat([decades, -decades, torch.tensor(LANDMARKS), share[:, 0] * 16 - 8])
    found = []
    for sign in 1, -1:
        (lower, upper), extra = box, fixed[:, None].clamp(*box)
        for _ in range(6):
            grid = torch.cat([(lower * (1 - share) + upper * share).clamp(*box), extra])
            best = grid.gather(0, (sign * function(grid)).nan_to_num(-INF).argmax(0)[None])
            lower = grid.where(grid < best, box.lower).amax(0)
            upper, extra = grid.where(grid > best, box.upper).amin(0), best
        found.append(best[0])
    return found


def slope_at(f, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(f(x).sum(), x)[0]


def rows(*columns):
    return zip(*(column.tolist() for column in columns), strict=True)


def moderate_boxes(f, widths, count=150):
    lower = torch.randn(count).double() * 2.5
    upper = lower + torch.logspace(*map(math.log10, widths), count, dtype=torch.float64)
    return Box(lower, upper).take([defined(f, *pair) for pair in rows(lower, upper)])


def outputs(f, box):
    return (*f.range(box), *f.derivative_range(box), *f.relax(box))
