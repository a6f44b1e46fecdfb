"""A function's bounds on pieces of a flow hold the values at sampled states and instants."""

import pytest
import torch

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds import conditions
from torchnodev.bounds.conditions import Form
from torchnodev.bounds.pieces import Pieces, Section
from torchnodev.graph.nodes import Watch

SETS, SYMBOLS, SIZE, SAMPLES = 40, 2, 3, 300
FUNCTIONS = {
    "linear": lambda y: y[:, 0] - 2 * y[:, 1],
    "energy": lambda y: 1 - (y**2).sum(1),
    "norm": lambda y: y.norm(dim=1),
    "two branches": lambda y: torch.stack([y[:, 0].sin() * y[:, 1], y.tanh().sum(1).relu()], 1),
}


def uniform(*shape):
    return 2 * torch.rand(*shape, dtype=torch.float64) - 1


def near_corners(*shape):
    return (3 * uniform(*shape)).clamp(-1, 1)


def random_section(scale):
    noise, slack = scale * uniform(2, 1, SETS, SIZE).abs() / 3
    form = Form(
        1 + scale * uniform(1, SETS, SIZE), scale * uniform(1, SETS, SYMBOLS, SIZE), noise, slack
    )
    radius = 1.0001 * (form.generators.abs().sum(-2) + noise + slack)
    return Section(Box(form.centre - radius, form.centre + radius), form)


def sampled_states(pieces, shares):
    symbols, (noise, slack) = (
        near_corners(SAMPLES, SETS, 1, SYMBOLS),
        near_corners(2, SAMPLES, SETS, SIZE),
    )
    first, last = (
        form.centre + (symbols @ form.generators)[:, :, 0] + noise * form.noise + slack * form.slack
        for form in (pieces.first.form, pieces.last.form)
    )
    return torch.lerp(first, last, shares[..., None])


def escapes(name, scale, at_an_instant):
    graph = nv.Satisfies(FUNCTIONS[name]).traced(SIZE, torch.device("cpu")).graph
    none = torch.zeros(0, SIZE, dtype=torch.float64)
    watch = Watch(none, none[:, 0], torch.clone, (True,), 1, function=graph)
    pieces = Pieces(random_section(scale), random_section(scale))
    shares = (near_corners(1 if at_an_instant else SAMPLES, SETS) + 1) / 2
    if at_an_instant:
        box, _ = pieces.at(shares).rows(watch)
    else:
        swept = pieces.swept()
        box, _ = swept.rows(
            watch, lambda along: (swept.form.noise[..., None] * along.abs()).sum(-2)
        )
    values = FUNCTIONS[name](sampled_states(pieces, shares).flatten(0, 1)).view(SAMPLES, SETS, -1)
    return int((~((box.lower <= values) & (values <= box.upper))).sum())


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("at_an_instant", [False, True])
@pytest.mark.parametrize("has_room", [True, False])
def test_no_sampled_value_escapes(name, at_an_instant, has_room, monkeypatch):
    if not has_room:
        monkeypatch.setattr(conditions, "_MOST_ENTRIES", 0)
    assert [escapes(name, scale, at_an_instant) for scale in (1e-6, 0.1, 2)] == [0, 0, 0]


@pytest.mark.parametrize("term", ["noise", "slack"])
def test_values_escape_without_a_term(term, monkeypatch):
    walk = conditions._walk

    def weakened(function, states, form, has_room):
        return walk(function, states, form._replace(**{term: 0 * form.noise}), has_room)

    monkeypatch.setattr(conditions, "_walk", weakened)
    assert escapes("energy", 1e-6, at_an_instant=True)


@pytest.mark.parametrize("undefined", [torch.log, torch.sqrt, torch.reciprocal, lambda y: y**1.5])
@pytest.mark.parametrize("then", [torch.tanh, torch.abs, lambda y: 0 * y, lambda y: y.norm(dim=1)])
def test_a_function_that_may_be_undefined_has_no_bound(undefined, then):
    graph = nv.Satisfies(lambda y: then(undefined(y))).traced(1, torch.device("cpu")).graph
    states = Box(*torch.tensor([[[-0.1]], [[1.0]]], dtype=torch.float64))
    assert not conditions.function_rows(graph, states, None)[0].lower.isfinite().any()
