"""Whatever the heuristics propose, no point leaves a bound, and nothing false is proved."""

import math
import sys

import numpy as np
import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.arithmetic.test_merging import PROTECTED, fan, support
from tests.bounds.crown.test_tightening import exact_minimum, proves, random_layers
from tests.sampling import contains, points
from torchnodev.arithmetic.functions import chords
from torchnodev.arithmetic.merge_plan import plan_merge
from torchnodev.arithmetic.merging import Plan, merged
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds import norm_balls, zonotope_walk
from torchnodev.bounds.boxed import stages
from torchnodev.bounds.crown import tightening
from torchnodev.bounds.crown.ascent import Ascent
from torchnodev.bounds.crown.lagrangian import Lagrangian
from torchnodev.bounds.crown.tightening import Branching
from torchnodev.search.attack.replay import Replay


def sprinkled(values, special):
    return values.masked_fill(torch.rand(values.shape) < 0.1, special)


# Each spoils an honest proposal. Those that stay near it come closest to a wrong bound.
SPOILERS = {
    "near": lambda values: values * (1 + 0.02 * torch.randn_like(values)),
    "lowered": lambda values: values - 0.3 * torch.rand_like(values),
    "random": torch.randn_like,
    "negated": torch.neg,
    "zero": torch.zeros_like,
    "huge": lambda values: 1e30 * torch.randn_like(values),
    "infinite": lambda values: sprinkled(values, math.inf),
    "nan": lambda values: sprinkled(values, math.nan),
}


@pytest.fixture(params=SPOILERS)
def spoil(request):
    return SPOILERS[request.param]


@pytest.fixture
def replace(monkeypatch):
    """Passes a function's results through `change`. It fails the test if nothing calls it."""
    calls = {}

    def install(owner, name, change):
        honest, calls[name] = getattr(owner, name), 0

        def hostile(*arguments):
            calls[name] += 1
            return change(honest(*arguments), *arguments)

        monkeypatch.setattr(owner, name, hostile)

    yield install
    assert all(calls.values()), calls


@pytest.fixture
def no_attack(monkeypatch):
    """A counterexample would end the search before a wrong bound could."""
    monkeypatch.setattr(Replay, "confirm", lambda *_, **__: None)


def network(activation, inputs=3):
    layers = nn.Linear(inputs, 6), activation, nn.Linear(6, 6), activation, nn.Linear(6, 2)
    return nn.Sequential(*layers).double().requires_grad_(False)


def cube(radius, size=3):
    return nv.Interval.around(torch.randn(size).double(), radius)


def check(model, inputs, samples, method, tolerance=1e-12):
    outputs = model(samples)
    assert contains(nv.reach(model, inputs, method=method), outputs, tolerance)
    is_false = nv.Inside(upper=outputs.max().item() - 1e-6)
    assert nv.verify(model, inputs, is_false, method=method, max_iterations=2).verdict != "SAFE"


class Activations(nn.Module):
    """One function for each kind of relaxation."""

    def forward(self, x):
        functions = torch.tanh, torch.exp, nn.GELU(), nn.ELU(), nn.LeakyReLU(0.1), nn.Softplus()
        others = nn.Hardtanh()(x), (x.square() + 1).log(), x**3
        return torch.cat([*(function(x) for function in functions), *others], -1)


@pytest.mark.parametrize("method", ["zonotope", "crown"])
def test_slopes_of_relaxations(method, spoil, replace, no_attack):
    honest = chords.chord
    for name, module in list(sys.modules.items()):
        if name.startswith("torchnodev.") and vars(module).get("chord") is honest:
            replace(module, "chord", lambda slope, *_: spoil(slope))
    model = nn.Sequential(nn.Linear(1, 2), Activations(), nn.Linear(18, 8))
    for radius in (0.1, 2.0):
        box = cube(radius, 1)
        check(model.double().requires_grad_(False), box, points(box, 2000), method)


def spoil_the_ascent(replace, spoil):
    def claims_success(found, *_):
        return torch.full_like(found[0], math.inf), spoil(found[1])

    def any_places(places, _, parts):
        """Rows and ReLUs that are split already among them."""
        return places.where(
            torch.rand(len(places)) < 0.7, torch.randint_like(places, parts.sides.shape[1])
        )

    replace(Ascent, "maximise", claims_success)
    replace(Branching, "choose", any_places)


def test_the_ascent_its_multipliers_and_the_branching(spoil, replace, monkeypatch):
    monkeypatch.setattr(tightening, "_MOST_PARTS", 60)
    monkeypatch.setattr(tightening, "_LEAF_STEPS", 30)
    spoil_the_ascent(replace, spoil)
    for seed in range(2):
        layers = random_layers(seed)
        assert not proves(layers, exact_minimum(layers) + 1e-4)


def test_the_ascent_proves_what_is_false_once_nothing_checks_it(replace, monkeypatch):
    replace(Ascent, "maximise", lambda found, *_: (found[0], -found[1]))

    def unchecked(self, subproblems, _):
        return torch.ones(len(subproblems.sides), dtype=torch.float64)

    layers = random_layers(0)
    monkeypatch.setattr(Lagrangian, "lower_bounds", unchecked)
    assert proves(layers, exact_minimum(layers) + 1e-4)


def test_a_verdict_that_needs_branching(spoil, replace, no_attack, monkeypatch):
    monkeypatch.setattr(tightening, "_MOST_PARTS", 20)
    monkeypatch.setattr(tightening, "_LEAF_STEPS", 30)
    spoil_the_ascent(replace, spoil)
    layers = random_layers(0, (20, 7, 6, 1))

    def model(x):
        for weight, bias in layers[:-1]:
            x = (x @ weight.T + bias).relu()
        return x @ layers[-1][0].T + layers[-1][1]

    box, is_false = nv.Interval([-1.0] * 20, [1.0] * 20), nv.Inside(exact_minimum(layers) + 1e-4)
    assert nv.verify(model, box, is_false, method="crown", max_iterations=1).verdict == "UNKNOWN"


def test_multipliers_of_linear_programs(spoil, replace, no_attack):
    replace(stages, "multipliers", lambda found, *_: np.asarray(spoil(torch.from_numpy(found))))
    for radius in (0.3, 1.0):
        box = cube(radius)
        check(network(nn.ReLU()), box, points(box, 2000), "box-lp")


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown"])
def test_dual_vectors_of_balls(method, spoil, replace, no_attack):
    """The second input is a box, in whose entries no ball pays for a dual vector."""
    replace(norm_balls, "best_shares", lambda shares, _, weights: spoil(shares + 0.5 * weights))
    layers, box = network(nn.ReLU(), 4)[:3], cube(1.0, 2)

    def model(x, y):
        return layers(torch.cat([x, y], -1))

    for order in (1, 2):
        inner = torch.randn(4000, 2).double()
        outputs = model(inner / inner.norm(order, 1, keepdim=True), points(box, 4000))
        found = nv.reach(model, (nv.NormBall([0.0, 0.0], 1.0, order), box), method=method)
        assert contains(found, outputs, 1e-12)


def spoiled_plan(plan, spoil):
    rounds = [(places, spoil(factors)) for places, factors in plan.rounds]
    places, factors = rounds[0]
    rounds.append((places.flip(1), 0.01 * factors))
    return Plan(spoil(plan.priorities), rounds)


def test_fewer_generators_reach_as_far_in_every_direction(spoil, replace):
    replace(Zonotope, "_priorities", lambda priorities, *_: spoil(priorities))
    whole, directions = fan(0), torch.randn(4, 500).double()
    merging = merged(whole, PROTECTED, 12, lambda *given: spoiled_plan(plan_merge(*given), spoil))
    for fewer in (whole.reduced(PROTECTED, 12), merging):
        # NaN is no bound, which is allowed here.
        assert not (support(fewer, directions) < support(whole, directions)).any()


def test_the_generators_that_a_loop_keeps_and_merges(spoil, replace, monkeypatch):
    monkeypatch.setattr(zonotope_walk, "_symbols_for", lambda states: 6)
    replace(Zonotope, "_priorities", lambda priorities, *_: spoil(priorities))
    replace(zonotope_walk, "plan_merge", lambda plan, *_: spoiled_plan(plan, spoil))
    controller, box = network(nn.ReLU(), 2), cube(1.0, 2)
    loop = nv.ClosedLoop(lambda t, x, u: u + x.flip(-1).sin() - x, controller, 0.1, 3)
    with torch.no_grad():
        found = nv.Bounded(loop, "zonotope")(nv.Interval(box.lower[None], box.upper[None]))
        assert contains(found, loop(points(box, 400)), 1e-6)
