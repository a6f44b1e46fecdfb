"""Optimised slopes, narrowing and branching, against exact minima from a mixed-integer program."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, milp

from tests.hand_graphs import chain
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown import lagrangian as lagrangian_module
from torchnodev.bounds.crown import tightening
from torchnodev.bounds.crown.ascent import Ascent
from torchnodev.bounds.crown.condensed import condense
from torchnodev.bounds.crown.lagrangian import Lagrangian, Subproblems
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.method import Goal
from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.evaluation import node_values

LIKE = torch.zeros(1, dtype=torch.float64)
ALL = Goal(1, lambda values: values.amin(-1))


def random_layers(seed, sizes=(6, 7, 6, 1)):
    torch.manual_seed(seed)
    pairs = pairwise(sizes)
    return [(torch.randn(b, a).double() / a**0.5, torch.randn(b).double() / 4) for a, b in pairs]


def network_of(layers, shift=0.0, function="relu"):
    *hidden, (weight, bias) = layers
    parts = [part for layer in hidden for part in (layer, function)]
    return Network(chain(layers[0][0].shape[1], *parts, (weight, bias + shift)), LIKE)


def cube(size=6):
    return Box(-torch.ones(1, size).double(), torch.ones(1, size).double())


def exact_minimum(layers, big=50.0):
    """Each ReLU is y ≥ z, 0 ≤ y ≤ big · on and y ≤ z + big · (1 − on), with `on` 0 or 1."""
    inputs, relus = layers[0][0].shape[1], sum(len(bias) for _, bias in layers[:-1])
    unit = np.eye(inputs + 2 * relus)
    last, start, constraints = unit[:inputs], inputs, []
    for weight, bias in layers[:-1]:
        y, on = unit[start:][: len(bias)], unit[start + relus :][: len(bias)]
        excess, bias = y - weight.numpy() @ last, bias.numpy()
        constraints.append(LinearConstraint(excess, lb=bias))
        constraints.append(LinearConstraint(excess + big * on, ub=bias + big))
        constraints.append(LinearConstraint(y - big * on, ub=0))
        last, start = y, start + len(bias)
    counts = inputs, relus, relus
    found = milp(
        layers[-1][0].numpy()[0] @ last,
        constraints=constraints,
        integrality=np.repeat([0, 0, 1], counts),
        bounds=Bounds(np.repeat([-1, 0, 0], counts), np.repeat([1, big, 1], counts)),
        options={"mip_rel_gap": 0},
    )
    return found.fun + float(layers[-1][1])


def proves(layers, least):
    return bool(tightening.tighten(network_of(layers, -least), cube(), ALL, NEVER) >= 0)


@pytest.mark.parametrize("rounds", [0, 20])
@pytest.mark.parametrize("seed", range(5))
def test_the_proof_stops_at_the_exact_minimum(seed, rounds, monkeypatch):
    monkeypatch.setattr(tightening, "_ROUNDS", rounds)
    layers = random_layers(seed)
    least = exact_minimum(layers)
    assert proves(layers, least - 0.02)
    assert not proves(layers, least + 1e-4)


def test_a_weakened_relaxation_proves_what_is_false(monkeypatch):
    chosen = lagrangian_module._chosen_lines

    def without_chords(*arguments):
        slopes, offset, _ = chosen(*arguments)
        return lagrangian_module.Lines(slopes, offset._replace(negative=offset.negative * 0))

    monkeypatch.setattr(lagrangian_module, "_chosen_lines", without_chords)
    layers = [random_layers(seed) for seed in range(5)]
    assert any(proves(each, exact_minimum(each) + 1e-4) for each in layers)


@pytest.mark.parametrize("seed", range(4))
def test_any_parameters_bound_the_points_that_have_the_given_sides(seed):
    network = network_of(random_layers(seed, (6, 9, 9, 9, 2)))
    lagrangian = Lagrangian.of(network, network.relax(cube(), NEVER, tighten=True), 2)
    values = node_values(network.graph, (torch.randn(2000, 6).double() * 3).clamp(-1, 1))
    tracked = torch.cat([values[node][:, entries] for node, entries, _ in lagrangian.tracked], 1)
    # Each subproblem takes some of its sides from one point, which it must then bound.
    sides = tracked.sign().float() * (torch.rand(tracked.shape) < torch.rand(2000, 1) * 1.2)
    parameters = torch.randn(tracked.shape) * torch.rand(2000, 1) ** 4 * 3
    parameters[::50, 0] = torch.nan
    forms = torch.randn(tracked.shape) * (torch.rand(tracked.shape) < 0.2)
    bounds = lagrangian.lower_bounds(Subproblems(forms, sides, parameters), NEVER)
    assert (bounds <= (forms * tracked).sum(1)).all()


@pytest.mark.parametrize("middle", ["relu", "tanh"])
def test_the_search_sees_the_bound_that_is_proved(middle):
    first, second, third, last = random_layers(0, (6, 9, 9, 9, 2))
    network = Network(chain(6, first, "relu", second, middle, third, "relu", last), LIKE)
    lagrangian = Lagrangian.of(network, network.relax(cube(), NEVER, tighten=True), 2)
    subproblems = lagrangian.subproblems(torch.arange(lagrangian.relu_count + 2))
    subproblems.sides[:, 0] = 1
    ascent = Ascent(lagrangian, condense(lagrangian, NEVER))
    bounds, parameters = ascent.maximise(subproblems, 10, NEVER)
    tuned = subproblems._replace(parameters=parameters)
    assert torch.allclose(bounds.double(), lagrangian.lower_bounds(tuned, NEVER), atol=1e-4)
    assert (bounds - lagrangian.lower_bounds(subproblems, NEVER)).mean() > 0.01


def test_one_row_is_enough_where_either_may_hold():
    *hidden, (weight, bias) = layers = random_layers(1)
    least = exact_minimum(layers)
    shifts = torch.tensor([-least - 0.001, -least + 0.02])
    network = network_of([*hidden, (weight.repeat(2, 1), bias + shifts)])
    values = tightening.tighten(network, cube(), Goal(2, lambda v: v.amax(-1)), NEVER)
    assert values[0] < 0 <= values[1]


def test_nothing_is_proved_without_time_or_with_a_nan_weight():
    layers = random_layers(0)
    assert tightening.tighten(network_of(layers, 100), cube(), ALL, Deadline(0)) == -torch.inf
    layers[0][0][0, 0] = torch.nan
    assert not proves(layers, -100)
