import math
from fractions import Fraction

import pytest
import torch
from torch import nn

import torchnodev as nv
from torchnodev.search.attack.replay import Replay

DUAL = {1: math.inf, 2: 2, math.inf: 1}


def is_in_ball(point, centre, radius, p):
    pairs = zip(point.flatten().tolist(), centre.flatten().tolist(), strict=True)
    gaps = [abs(Fraction(x) - Fraction(c)) for x, c in pairs]
    if p == math.inf:
        return max(gaps) <= Fraction(radius)
    return sum(gap**p for gap in gaps) <= Fraction(radius) ** p


def points_of(ball, count=300):
    """On the boundary, with few entries moved for p = 1."""
    steps = torch.randn(count, ball.centre.numel()).double() ** (9 if ball.p == 1 else 1)
    steps = 0.999999 * ball.radius * steps / steps.norm(ball.p, 1, keepdim=True)
    return ball.centre.double() + steps.view(count, *ball.centre.shape[1:])


def saddle(x):
    return (x[..., :1] * x[..., 1:]).tanh()


@pytest.mark.parametrize("method", ["auto", "interval", "crown", "zonotope"])
@pytest.mark.parametrize("p", DUAL)
@pytest.mark.parametrize("size", [3, 70])
def test_an_affine_model_is_enclosed_exactly(size, p, method):
    torch.manual_seed(0)
    first, field = nn.Linear(size, 3).double(), nn.Linear(3, 3, bias=False).double()
    centres, radii = torch.randn(2, size).double(), torch.tensor([0.5, 0.25])
    model = nn.Sequential(first, nv.ODEBlock(field))
    found = nv.reach(model, nv.NormBall(centres, radii, p), method=method, check=False)
    flow = field.weight.matrix_exp()
    radius = radii[:, None] * (flow @ first.weight).norm(DUAL[p], 1)
    middle = first(centres) @ flow.T
    for gap in (middle - radius - found.lower, found.upper - middle - radius):
        assert gap.min() >= 0 and gap.max() < 1e-9


@pytest.mark.parametrize("method", ["interval", "crown", "zonotope", "box-fast"])
@pytest.mark.parametrize("p", [1, 2])
def test_convolutions_are_bounded_far_more_closely_than_on_the_box(p, method):
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 2, 3, 2), nn.Tanh()
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(32, 3)).double()
    ball = nv.NormBall(torch.rand(1, 1, 9, 9), 0.3, p)
    found, outputs = nv.reach(model, ball, method=method), model(points_of(ball))
    assert (found.lower <= outputs).all() and (outputs <= found.upper).all()
    if method != "box-fast":
        assert found.mean_width() < 0.6 * nv.reach(model, ball.hull(), method=method).mean_width()


def test_a_flow_after_many_inputs_sees_the_ball():
    torch.manual_seed(0)
    field = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3))
    model = nn.Sequential(nn.Linear(100, 3), nv.ODEBlock(field)).double()
    ball = nv.NormBall(torch.rand(1, 100), 0.2)
    found, outputs = nv.reach(model, ball, method="zonotope"), model(points_of(ball))
    assert (found.lower <= outputs).all() and (outputs <= found.upper).all()
    assert found.mean_width() < 0.5


@pytest.mark.parametrize(("p", "highest"), [(1, math.tanh(0.25)), (2, math.tanh(0.5))])
def test_refinement_proves_what_fails_in_the_corners_of_the_box(p, highest, tmp_path):
    ball, holds = nv.NormBall([0, 0], 1, p), nv.Inside(upper=highest + 0.002)
    assert nv.verify(saddle, ball.hull(), holds).verdict == "FALSIFIED"
    early = nv.verify(saddle, ball, holds, max_iterations=9)
    assert early.verdict == "UNKNOWN" and f"L{p} ball" in str(early)
    early.save(tmp_path / "early.json")
    assert nv.verify(saddle, ball, holds, resume=tmp_path / "early.json").verdict == "SAFE"
    for other in (ball.hull(), nv.NormBall([0, 0], 1, 3 - p)):
        with pytest.raises(nv.SpecificationError, match="another ball or norm"):
            nv.verify(saddle, other, holds, resume=early)

    found = nv.verify(saddle, ball, nv.Inside(upper=highest - 0.002))
    assert found.verdict == "FALSIFIED" and is_in_ball(found.witness, ball.centre, 1, p)
    closest = nv.reach(saddle, ball, tolerance=0.02)
    assert highest <= closest.upper.item() < 1.04 * highest


def test_branching_on_relus_proves_what_holds_in_the_ball_and_no_more(monkeypatch):
    """The model reads two orthonormal directions of 70 inputs, so a disc holds its values."""
    torch.manual_seed(0)
    head = nn.Sequential(nn.Linear(2, 10), nn.ReLU(), nn.Linear(10, 1)).double()
    basis = torch.linalg.qr(torch.randn(70, 2).double())[0]
    grid = torch.cartesian_prod(*[torch.linspace(-2, 2, 400).double()] * 2)
    least = head(grid[grid.norm(dim=1) <= 2]).min().item()
    model, ball = (lambda x: head(x @ basis)), nv.NormBall(torch.zeros(70), 2)
    assert nv.reach(model, ball).lower < least - 0.05
    monkeypatch.setattr(Replay, "confirm", lambda *_, **__: None)
    for shift, verdict in [(-0.02, "SAFE"), (1e-4, "UNKNOWN")]:
        assert nv.verify(model, ball, nv.Inside(least + shift), max_iterations=1).verdict == verdict


def test_a_resumed_result_must_cover_the_ball():
    ball, holds = nv.NormBall([0, 0], 1, 1), nv.Inside(upper=0.246)
    early = nv.verify(saddle, ball, holds, max_iterations=8)
    early.open_cells = early.open_cells[1:]
    with pytest.raises(nv.SpecificationError, match="do not tile"):
        nv.verify(saddle, ball, holds, resume=early)


@pytest.mark.parametrize("p", DUAL)
@pytest.mark.parametrize("size", [4, 100])
def test_a_float32_witness_is_inside_a_float64_ball(size, p):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(size, 1), nn.ReLU())
    model[0].bias.data.fill_(10)
    ball = nv.NormBall(torch.rand(size).double(), 0.3, p)
    spread = 0.3 * model[0].weight.norm(DUAL[p]).item()
    middle = model(ball.centre.float()).item()
    found = nv.verify(model, ball, nv.Inside(upper=middle + 0.98 * spread))
    assert found.witness.dtype == torch.float32 and is_in_ball(found.witness, ball.centre, 0.3, p)
    assert nv.verify(model, ball, nv.Inside(upper=middle + 1.001 * spread)).stats.reach_calls == 1


def test_a_disturbed_run_starts_in_the_ball():
    noise = nv.Disturbance([-0.1, -0.1], [0.1, 0.1])
    model, ball = nv.ODEBlock(lambda t, x: noise(t) - 0 * x), nv.NormBall([0, 0], 1)
    found = nv.verify(model, ball, nv.Always(nv.HalfSpaces([[1, 1]], [1.55])))
    assert found.verdict == "FALSIFIED" and is_in_ball(found.witness, ball.centre, 1, 2)
    assert nv.verify(model, ball, nv.Always(nv.HalfSpaces([[1, 1]], [1.8])))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], 1, 3), "p must be 1, 2 or inf"),
        (([0, 0], [1, 2]), "one radius"),
        (([0, 0], -1), "negative"),
        (([0, math.inf], 1), "infinite"),
    ],
)
def test_a_bad_ball_is_refused(arguments, message):
    with pytest.raises(nv.SpecificationError, match=message):
        nv.NormBall(*arguments)
