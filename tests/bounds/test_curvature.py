"""Terms of second order through layers, held against the true values at each input."""

import pytest
import torch

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import Box
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds import curvature
from torchnodev.bounds.curvature import curved_function, curved_product

INPUTS, OTHERS, UNITS = 3, 2, 40
MONOMIALS = Monomials(Box(torch.zeros(1, INPUTS), torch.ones(1, INPUTS)))


def argument(radius, noise, centre=0.0):
    generators = torch.randn(1, MONOMIALS.places.stop + OTHERS, UNITS, dtype=torch.float64) * radius
    generators[:, INPUTS:] *= noise
    middle = centre + torch.randn(1, UNITS, dtype=torch.float64).clamp(-2, 2)
    return Zonotope(middle, generators, torch.zeros_like(middle))


def symbols(count=2000):
    """Values of all symbols, many at corners. The monomials follow from the inputs."""
    free = (4 * torch.rand(count, INPUTS + OTHERS, dtype=torch.float64) - 2).clamp(-1, 1)
    inputs, (first, second) = free[:, :INPUTS], torch.triu_indices(INPUTS, INPUTS, 1)
    monomials = 2 * inputs.square() - 1, inputs[:, first] * inputs[:, second]
    return torch.cat([inputs, *monomials, free[:, INPUTS:]], 1)


def share_of_slack(relaxed, arguments, function):
    """The true values' distance from the image's polynomial, which must be at most its slack."""
    image, at = relaxed.image(arguments, MONOMIALS), symbols()
    *values, found = (z.centre + at @ z.generators[0] for z in (*arguments, image))
    assert image.slack.isfinite().any()
    return ((function(*values) - found).abs() / image.slack).nan_to_num(0.0).max()


@pytest.mark.parametrize("noise", [0.0, 0.02, 1.0])
@pytest.mark.parametrize("radius", [1e-7, 0.003, 0.03, 0.2])
@pytest.mark.parametrize("name", ["tanh", "sigmoid", "sin", "exp", "sqrt", "reciprocal"])
def test_a_function_lies_within_its_slack(name, radius, noise):
    torch.manual_seed(0)
    source = argument(radius, noise, centre=4.0 * (name in ("sqrt", "reciprocal")))
    relaxed = curved_function(ScalarFunction(name), source, INPUTS)
    assert share_of_slack(relaxed, [source], getattr(torch, name)) <= 1


@pytest.mark.parametrize("noise", [0.0, 0.02, 1.0])
def test_a_product_lies_within_its_slack(noise):
    torch.manual_seed(0)
    factors = [argument(0.3, noise), argument(0.1, noise)]
    assert share_of_slack(curved_product(*factors, INPUTS), factors, torch.mul) <= 1


def test_the_slack_falls_with_the_cube_of_the_radius():
    def slack(radius):
        torch.manual_seed(0)
        source = argument(radius, 0.0)
        return curved_function(ScalarFunction("tanh"), source, INPUTS).offset.radius.sum()

    assert slack(0.02) / slack(0.002) > 800


def test_it_escapes_without_the_terms_in_the_noise(monkeypatch):
    torch.manual_seed(0)
    source, radii = argument(0.03, 0.2), curvature._radii
    monkeypatch.setattr(curvature, "_radii", lambda *args: (sum(radii(*args)), source.slack))
    relaxed = curved_function(ScalarFunction("tanh"), source, INPUTS)
    assert share_of_slack(relaxed, [source], torch.tanh) > 2
