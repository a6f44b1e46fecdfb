"""Random models from all kinds of supported operation, and every proved method checked on them."""

import math
import random
from collections import Counter

import torch
import torch.nn.functional as F
from torchdiffeq import odeint

from tests.deadlines import CountedDeadline
from torchnodev.arithmetic.interval import Interval
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import OutOfTime
from torchnodev.graph.tracer import trace

WIDTH = 4
MOST_CHECKS = 5000  # Of its deadline by one bound. Most need fewer than a hundred.
PROVED = [name for name in METHODS if name not in ("auto", "ctmm")]


def weight(*shape):
    return torch.randn(shape, dtype=torch.float64) / math.sqrt(shape[-1])


def image(x):
    return x.reshape(-1, 1, 2, 2)


def fit(y):
    """Back to (batch, WIDTH), by repeating or dropping entries."""
    y = y.flatten(1)
    return (
        y.repeat(1, WIDTH)[:, -WIDTH:] if y.shape[1] < WIDTH else y[:, :WIDTH] - y[:, -WIDTH:] / 2
    )


def written(x, y):
    z = x.clone()
    z[:, 1:3] = y[:, :2]
    z[:, 0] *= 2
    return z.relu_()


FUNCTIONS = [
    *(torch.tanh, torch.sigmoid, torch.relu, torch.sin, torch.cos, torch.abs, torch.atan),
    *(torch.exp, torch.expm1, torch.exp2, torch.erf, torch.erfc, torch.sinh, torch.cosh, torch.tan),
    *(F.elu, F.selu, F.celu, F.silu, F.gelu, F.mish, F.softplus, F.logsigmoid, F.softsign),
    *(F.leaky_relu, F.relu6, F.hardtanh, F.hardsigmoid, F.hardswish, F.softshrink, F.tanhshrink),
    *(torch.neg, torch.square, lambda x: x**3, lambda x: x**4, lambda x: x.clamp(-0.3, 0.7)),
    lambda x: F.gelu(x, approximate="tanh"),
    lambda x: F.softplus(x, 3, 2),
]
# These have a domain. They get their argument as it is, or moved into the domain.
PARTIAL = [
    *(torch.log, torch.log1p, torch.log2, torch.log10, torch.sqrt, torch.rsqrt, torch.reciprocal),
    *(lambda x: x**1.5, lambda x: x**-2, lambda x: x**-0.3),
]
PAIRS = [
    *(
        torch.add,
        torch.sub,
        torch.mul,
        torch.div,
        torch.maximum,
        torch.minimum,
        torch.hypot,
        written,
    ),
    torch.atan2,
    lambda x, y: torch.linalg.solve(image(x).tanh() + 3 * torch.eye(2), image(y)).flatten(1),
    lambda x, y: torch.linalg.solve_triangular(image(x), image(y), upper=True).flatten(1),
    lambda x, y: F.scaled_dot_product_attention(
        image(x), image(y), image(x), is_causal=True
    ).flatten(1),
    lambda x, y: torch.ops.aten.gelu_backward(x, y),
    lambda x, y: torch.ops.aten.softplus_backward(x, y, 3, 2),
    lambda x, y: torch.ops.aten.elu_backward(x, 0.5, 1, 1, False, y),
    lambda x, y: x / (1 + y * y),
    lambda x, y: torch.lerp(x, y, 0.3),
    lambda x, y: torch.addcmul(x, x, y, value=0.1),
    lambda x, y: (x + 1e8) - 1e8 - y,
    lambda x, y: torch.cat([x[:, :1], y[:, [3, 0, 0]]], 1),
    lambda x, y: torch.stack([x, y], 2).flatten(1)[:, 1:5],
    lambda x, y: torch.where(torch.arange(WIDTH) % 2 == 0, x, y),
    lambda x, y: fit(x.view(-1, 2, 2) @ y.reshape(-1, 2, 2)),
    lambda x, y: fit(torch.einsum("bi,bj->bij", x, y)),
    lambda x, y: fit(torch.linalg.cross(x[:, :3], y[:, 1:])),
]
MIXERS = [
    *(
        lambda x: x.flip(1),
        lambda x: x.roll(1, 1),
        lambda x: image(x).mT,
        lambda x: image(x).tril(),
    ),
    *(lambda x: x.cumsum(1), lambda x: x.sum(1, True), lambda x: x - x.mean(1, True), F.glu),
    *(lambda x: x.amax(1, True), lambda x: x.min(1, True)[0], lambda x: x.prod(1, True)),
    *(lambda x: x.var(1, keepdim=True), lambda x: x.std(1, keepdim=True), F.normalize),
    *(lambda x: x.norm(dim=1, keepdim=True), lambda x: x.logsumexp(1, True), lambda x: x / 3),
    *(lambda x: x.softmax(1), lambda x: x.log_softmax(1), lambda x: F.layer_norm(x, [WIDTH])),
    *(lambda x: F.group_norm(x.reshape(-1, 2, 2), 2), lambda x: F.max_pool2d(image(x), 2, 1, 1)),
    *(lambda x: F.avg_pool2d(image(x), 2, 1, 1), lambda x: F.adaptive_avg_pool2d(image(x), 3)),
    *(lambda x: F.pad(image(x), (1, 0, 0, 1), "reflect"), lambda x: F.pad(x, (1, 0), value=0.1)),
    *(lambda x: F.interpolate(image(x), scale_factor=2), lambda x: F.unfold(image(x), (1, 2))),
    lambda x: F.interpolate(image(x), (3, 4), mode="bicubic"),
]


def weighted(rng):
    matrix, bias, kernel = weight(WIDTH, WIDTH), weight(WIDTH), weight(2, 1, 2, 2)
    return rng.choice(
        [
            *[lambda x: F.linear(x, matrix, bias)] * 5,
            lambda x: F.conv2d(image(x), kernel, bias[:2], padding=1),
            lambda x: F.conv1d(
                x.reshape(-1, 2, 2), kernel[:, :, 0], padding=1, dilation=2, groups=2
            ),
            lambda x: F.conv_transpose2d(x.reshape(-1, 2, 1, 2), kernel, stride=2),
            lambda x: F.batch_norm(x, bias, matrix[0].abs() + 0.1, matrix[1], matrix[2]),
            lambda x: F.prelu(x, bias),
        ]
    )


def block(rng):
    """An ODE solve, whose field may read the time and an earlier value."""
    matrix, kind = weight(WIDTH, WIDTH), rng.choice(["affine", "nonlinear", "nonlinear", "steps"])
    inner = chain(rng, 0 if kind == "affine" else rng.randint(1, 2), flows=False)
    times = torch.tensor(rng.choice([(0, 0.3), (0.1, 0.2, 0.5), (0.4, 0)]), dtype=torch.float64)
    clock, context = rng.choice([0, 0, 1]), rng.choice([0, 0, 0.5])
    options = {"rtol": 1e-9, "atol": 1e-11, "options": {"max_num_steps": 150}}
    if kind == "steps":
        options = {"method": rng.choice(["euler", "midpoint", "rk4"])}

    def solve(x, y):
        def field(t, state):
            slope = inner(state) @ matrix
            slope = slope + t if clock else slope
            return slope + context * y if context else slope

        return odeint(field, x, times, **options)[-1]

    return solve, kind != "steps"


def chain(rng, length, flows):
    """Each layer reads the value before it, and perhaps an earlier one."""
    layers, has_flow = [], False
    for place in range(length):
        kinds = ["function", "partial", "pair", "mixer", "weighted", "block"]
        (kind,) = rng.choices(kinds, [5, 1, 3, 3, 4, 0.9 * flows])
        if kind == "block":
            layer, is_flow = block(rng)
            has_flow |= is_flow
        elif kind == "pair":
            layer = rng.choice(PAIRS)
        else:
            table = {"function": FUNCTIONS, "partial": PARTIAL, "mixer": MIXERS}.get(kind)
            unary = weighted(rng) if table is None else rng.choice(table)
            guard = kind == "partial" and rng.random() < 0.7

            def layer(x, y, unary=unary, guard=guard):
                result = unary(x.abs() + 0.1 if guard else x)
                return result.flatten(1) if result[0].numel() == WIDTH else fit(result)

        layers.append((layer, rng.randint(0, place)))

    def model(x):
        values = [x]
        for layer, other in layers:
            values.append(layer(values[-1].contiguous(), values[other].contiguous()))
        return values[-1]

    model.has_flow = has_flow
    return model


def check(seed):
    """Counts for one random model and box. Keys that begin with "escape" are faults."""
    rng, counts = random.Random(seed), Counter(models=1)
    torch.manual_seed(seed)
    model = chain(rng, rng.randint(1, 5), flows=True)
    widths = 10 ** (rng.uniform(-12, 3) if rng.random() < 0.6 else rng.uniform(-2, 0.5))
    widths = widths * torch.rand(1, WIDTH, dtype=torch.float64) * (torch.rand(1, WIDTH) > 0.1)
    box = Interval.around(weight(1, WIDTH) * rng.choice([0.1, 2, 2, 20]), widths / 2).box()
    shares = torch.rand(48, WIDTH, dtype=torch.float64)
    shares[:24].round_()
    try:
        outputs = model(torch.lerp(*box, shares).clamp(*box))
    except AssertionError:  # From torchdiffeq: a run blew up, or is too stiff for a reference.
        return counts + Counter({"no reference": 1})
    # The reference is rounded too. Its error is far inside the enclosure's own rounding terms.
    slack = 1e-6 * (1 + outputs.abs()) if model.has_flow else 1e-14 * outputs.abs()
    graph = trace(model, box)
    for name in PROVED:
        try:
            bounds = METHODS[name](graph, box.lower).bound(box, CountedDeadline(MOST_CHECKS)).box
        except OutOfTime:
            counts["out of time"] += 1
            continue
        lower, upper = Interval.enclosing(bounds).box()
        bounded = lower.isfinite() & upper.isfinite()
        outside = (
            (outputs < lower - slack) | (outputs > upper + slack) | (outputs.isnan() & bounded)
        )
        counts["finite" if bounded.all() else "no bound"] += 1
        if outside.any():
            counts[f"escape from {name}, seed {seed}"] += 1
    return counts
