"""A derivative through fixed steps is arithmetic, and is followed. One through a flow is not."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torchdiffeq import odeint, odeint_adjoint

import torchnodev as nv
from tests.models.enclosure import BOX, assert_refused, assert_works

SPAN = torch.tensor([0.0, 0.25, 0.5])


def cost(start, control, method):
    return odeint(lambda t, y: control - y.tanh(), start, SPAN, method=method)[-1].square().sum()


@torch.enable_grad()
def by_the_start(x, method):
    start = x.detach().requires_grad_()
    return torch.autograd.grad(cost(start, 0.5, method), start)[0]


@torch.enable_grad()
def by_backward(x, method):
    control = torch.ones(1, 2, requires_grad=True)
    (cost(x.detach(), control, method) + control.sum()).backward()
    return control.grad


def by_a_transform(x, method):
    return func.grad(lambda control: cost(x, control, method))(x / 2)


def by_a_tangent(x, method):
    ones = torch.ones(1, 2)
    return func.jvp(lambda control: cost(x, control, method), (ones,), (ones,))[1]


def by_dual_numbers(x, method):
    with forward_ad.dual_level():
        control = forward_ad.make_dual(torch.ones(1, 2), torch.ones(1, 2))
        end = odeint(lambda t, y: control.sin(), x, SPAN, method=method)[-1]
        return forward_ad.unpack_dual(end).tangent


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("model", "line"),
    [
        (by_the_start, "autograd.grad"),
        (by_backward, ".backward()"),
        (by_a_transform, "odeint("),
        (by_a_tangent, "odeint("),
        (by_dual_numbers, "odeint("),
    ],
)
def test_a_derivative_through_a_flow_is_refused(model, line):
    assert_refused(lambda x: model(x, "dopri5"), BOX, "adaptive solve", line)


@pytest.mark.parametrize("model", [by_the_start, by_backward, by_a_transform])
def test_a_derivative_through_fixed_steps_is_followed(model):
    assert_works(lambda x: model(x, "euler"), BOX, "solver", looseness=8)


def test_a_field_that_differentiates_through_the_solve_so_far():
    @torch.enable_grad()
    def model(x):
        control = torch.ones(1, 2, requires_grad=True)

        def field(t, y):
            return -torch.autograd.grad((y * control).square().sum(), control, create_graph=True)[0]

        return odeint(field, x, SPAN)[-1]

    assert_refused(model, BOX, "gradient through an adaptive solve", "autograd.grad")


def test_the_adjoint_method_is_followed_as_a_second_flow():
    class Field(nn.Module):
        def forward(self, t, y):
            return -y.tanh()

    @torch.enable_grad()
    def model(x):
        start = x.detach().requires_grad_()
        end = odeint_adjoint(Field(), start, SPAN[::2], rtol=1e-6, atol=1e-7)[-1]
        return torch.autograd.grad(end.sum(), start)[0]

    assert_works(model, BOX, "flow", looseness=20)


def test_a_gradient_that_starts_after_the_solve_is_followed():
    @torch.enable_grad()
    def model(x):
        end = odeint(lambda t, y: -y.tanh(), x.detach().requires_grad_(), SPAN)[-1]
        return torch.autograd.grad(end.sin().sum(), end)[0]

    assert_works(model, BOX, "flow")


@pytest.mark.parametrize("shares_start", [False, True])
def test_always_sees_every_solve_under_vmap(shares_start):
    numerics = pytest.importorskip("torchdyn.numerics")
    rates = torch.tensor([-1.0, 2.0])

    def model(x):
        def solve(start, rate):
            return numerics.odeint(lambda t, y: rate * y, start, SPAN, "euler", save_at=SPAN[-1:])[
                1
            ][0]

        starts = x if shares_start else torch.stack([x, x], 2)
        return torch.vmap(solve, (None if shares_start else 2, 0))(starts, rates)[0]

    # The solve that the output leaves out reaches 0.62 * 1.5**2 = 1.395.
    assert nv.verify(model, BOX, nv.Always(nv.Inside(upper=1.4))).verdict == "SAFE"
    assert nv.verify(model, BOX, nv.Always(nv.Inside(upper=1.3))).verdict == "FALSIFIED"
