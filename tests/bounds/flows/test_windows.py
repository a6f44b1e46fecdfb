"""How a flow's span is cut into windows and steps, and what is carried between them."""

import math

import torch
from torch import nn

import torchnodev as nv
from tests.problems import barrier
from tests.sampling import contains, points, solve
from torchnodev.bounds.flows import relaxed, symbols
from torchnodev.cli.config.problem import load_problem


def test_a_step_that_underflows_gives_no_wrong_bound():
    model = nv.ODEBlock(lambda t, x: 1e305 * x.relu(), 1.1e-305)
    enclosure = nv.reach(model, nv.Interval([1e-20], [1e-20]))
    assert enclosure.lower.item() <= 1e-20 * math.exp(1.1) <= enclosure.upper.item()


def test_windows_of_fewer_steps_tile_the_span(monkeypatch):
    counts, close = set(), relaxed.close_window

    def counting(field, start, inputs, guess, step, steps, deadline):
        counts.add(steps)
        # Long windows fail, as they do for a strongly nonlinear field.
        is_short = step.max() * steps < 0.15
        return close(field, start, inputs, guess, step, steps, deadline) if is_short else []

    monkeypatch.setattr(relaxed, "close_window", counting)
    starts = torch.linspace(0.1, 0.9, 5, dtype=torch.float64)[:, None]
    boxes = nv.Interval.around(starts, 0.01)
    enclosure = nv.reach(nv.ODEBlock(lambda x: x * (1 - x), 2.0), boxes)
    lower, upper = (x / (x + (1 - x) * math.exp(-2)) for x in (boxes.lower, boxes.upper))
    assert len(counts) > 1
    assert ((enclosure.lower <= lower) & (upper <= enclosure.upper)).all()
    assert (enclosure.upper - enclosure.lower <= 1.1 * (upper - lower)).all()


def test_a_window_that_closes_on_ranges_that_ran_away_is_taken_again():
    model = nv.ODEBlock(barrier)
    lower, upper = nv.reach(model, nv.Interval([0], [0.001])).box()
    assert 0.525 - 1e-4 < lower <= 0.525 <= upper < 0.525 + 1e-4


def test_a_window_that_is_taken_again_starts_with_no_more_symbols(monkeypatch):
    starts, close = [], relaxed.close_window

    def recording(field, start, *rest):
        starts.append(start)
        return close(field, start, *rest)

    monkeypatch.setattr(relaxed, "close_window", recording)
    model, inputs, _, _ = load_problem("fpa")
    nv.reach(model, nv.Interval.around(inputs.centre, inputs.radius / 4))
    first, again = starts[:2]
    assert again.centre.equal(first.centre)
    assert again.symbols == first.symbols


def test_a_cells_bound_does_not_depend_on_its_batch():
    """Or the counts of a search would depend on its workers."""
    model, inputs, _, _ = load_problem("cartpole_long")
    radii = torch.tensor([1e-5, 0.002, 0.005, 0.007], dtype=torch.float64)[:, None]
    boxes = nv.Interval.around(inputs.centre.expand(4, -1), radii)
    together = nv.reach(model, boxes)
    for row, box in enumerate(boxes):
        torch.testing.assert_close(
            nv.reach(model, box).radius, together.radius[row], rtol=1e-6, atol=0
        )


def test_more_symbols_are_carried_where_boxing_would_cost_width(monkeypatch):
    model, inputs, _, _ = load_problem("cartpole_long", {"inputs.radius": 0.01})
    raised = nv.reach(model, inputs)
    assert contains(raised, solve(model.field, points(inputs), [0, 1])[-1])
    monkeypatch.setattr(symbols, "_MOST_RAISED", 1)
    assert raised.mean_width() < 0.95 * nv.reach(model, inputs).mean_width()


def test_symbols_are_dropped_between_layers_alike_in_any_batch():
    layers = [nn.Linear(2, 24), nn.ReLU(), nn.Linear(24, 24), nn.ReLU(), nn.Linear(24, 1)]

    def plant(t, x, u):
        return torch.stack([x[..., 1], u[..., 0] - x[..., 0]], -1)

    loop = nv.ClosedLoop(plant, nn.Sequential(*layers).double(), 0.2, 60)
    centres = torch.tensor([[1, 0.5], [0.2, 0.1], [-0.5, 0.3]], dtype=torch.float64)
    boxes = nv.Interval.around(centres, [[0.05], [0.001], [0.3]])
    together = nv.reach(loop, boxes, method="zonotope")
    for row, box in enumerate(boxes):
        alone = nv.reach(loop, box, method="zonotope")
        torch.testing.assert_close(alone.radius, together.radius[row], rtol=1e-6, atol=0)
