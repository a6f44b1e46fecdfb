"""The ways to solve an ODE, and to use the solve in a model."""

import functools

import torch
import torchode
from torch import func, nn
from torchdiffeq import odeint, odeint_adjoint
from torchdyn import numerics
from torchdyn.core import NeuralODE

import torchnodev as nv
from tests.campaign.parts import FIELDS, LAYERS, STEPS, among

ADAPTIVE = ["dopri5"] * 7 + ["dopri8", "bosh3", "fehlberg2", "adaptive_heun", "scipy_solver"]
# The cheap methods are drawn most often.
FIXED = ["euler"] * 8 + ["midpoint", "heun2", "heun3", "rk4", "explicit_adams", "implicit_adams"]
ADAPTIVE_OPTIONS = [{}, {}, {"first_step": 0.01}, {"max_step": 0.1}, {"step_t": [0.05]}]
ADAPTIVE_OPTIONS += [{"jump_t": [0.05]}, {"safety": 0.8}, {"dfactor": 0.5}]
FIXED_OPTIONS = [{}, {}, {"step_size": 0.15}, {"step_size": 0.15, "interp": "cubic"}]
FIXED_OPTIONS += [{"perturb": True}, {"grid_constructor": lambda field, y, t: t[[0, -1]]}]
SPANS = [(0.0, 0.25), (0.0, 0.25), (0.0, 0.1, 0.25), (0.25, 0.0), (-0.125, 0.125)]
SOLVERS, SOLVES, USES = [], [], []


class Field(nn.Module):
    def __init__(self, rule=None):
        super().__init__()
        self.rule = rule

    def forward(self, t, x, args=None):
        return self.rule(t, x)


def span(writer):
    return torch.tensor(writer.pick(SPANS), dtype=writer.dtype)


def torchdiffeq_options(writer):
    if writer.random.random() < 0.5:
        return {"method": writer.pick(FIXED), "options": writer.pick(FIXED_OPTIONS)}
    method = writer.pick(ADAPTIVE)
    # The estimates of their own errors are optimistic in these.
    is_rough = method in ("fehlberg2", "scipy_solver", "bosh3", "dopri8")
    writer.slack = max(writer.slack, 1e-3 if is_rough else 1e-4)
    if method == "scipy_solver":
        return {"method": method, "options": {"solver": "RK45"}, **writer.tolerances}
    tolerances = {"rtol": 3e-5, "atol": 3e-5} if method == "adaptive_heun" else writer.tolerances
    options = writer.pick(ADAPTIVE_OPTIONS)
    options = {k: torch.tensor(v) if isinstance(v, list) else v for k, v in options.items()}
    return {"method": method, "options": options, **tolerances}


@among(SOLVERS, 7)
def by_odeint(writer):
    times, options = span(writer), torchdiffeq_options(writer)
    return lambda field, x: odeint(field, x, times, **options)[-1]


@among(SOLVERS, 2)
def by_the_adjoint(writer):
    times, options = span(writer), torchdiffeq_options(writer)
    return lambda field, x: odeint_adjoint(Field(field), x, times, **options)[-1]


@among(SOLVERS, 2)
def with_a_tuple_state(writer):
    times, options = span(writer), torchdiffeq_options(writer)

    def solve(field, x):
        def pair(t, state):
            return field(t, state[0]), state[0].square().sum(1)

        states, cost = odeint(pair, (x, x.new_zeros(1)), times, **options)
        return states[-1] + cost[1]

    return solve


@among(SOLVERS)
def by_a_block(writer):
    options = torchdiffeq_options(writer)
    return lambda field, x: nv.ODEBlock(field, 0.25, **options)(x)


@among(SOLVERS, 2)
def by_torchdyn(writer):
    times, solver = (
        span(writer),
        writer.pick(["euler", "euler", "midpoint", "rk4", "dopri5", "tsit5"]),
    )
    writer.slack = max(writer.slack, 1e-4)
    sensitivity = writer.pick([None, "autograd", "adjoint"])
    if sensitivity is None:
        return lambda field, x: numerics.odeint(field, x, times, solver, **writer.tolerances)[1][-1]
    inner = Field()
    inner.unused = nn.Parameter(torch.zeros(1))
    ode = writer.module(NeuralODE(inner, solver, sensitivity=sensitivity, **writer.tolerances))

    def solve(field, x):
        inner.rule = field
        return ode(x, times)[1][-1]

    return solve


@among(SOLVERS)
def by_torchode(writer):
    times, is_fixed = span(writer)[None], writer.pick([False, False, True])
    method = writer.pick([torchode.Dopri5, torchode.Tsit5, torchode.Heun])
    uses_adjoint = not is_fixed and writer.pick([False, True])
    writer.slack = max(writer.slack, 1e-4)
    tolerance = 3e-5 if method is torchode.Heun else 1e-6

    def solve(field, x):
        term = torchode.ODETerm(Field(lambda t, y: field(t[0], y)))
        step, controller = None, torchode.IntegralController(tolerance, tolerance, term=term)
        if is_fixed:
            step, controller = times[:, -1] - times[:, 0], torchode.FixedStepController()
        solver = torchode.AutoDiffAdjoint(method(term), controller)
        if uses_adjoint:
            solver = torchode.BacksolveAdjoint(term, method(term), controller)
        problem = torchode.InitialValueProblem(x, times[:, 0], times[:, -1])
        return solver.solve(problem, dt0=step).ys[:, -1]

    return solve


@among(SOLVES, 16)
def one_solve(writer):
    solve, field_for = writer.write(SOLVERS), writer.write(FIELDS)
    return lambda x: solve(field_for(x), x)


@among(SOLVES)
def repeated(writer):
    once = one_solve(writer)
    return lambda x: once(once(x).flip(1))


@among(SOLVES)
def nested(writer):
    solve, field_for, times = writer.write(SOLVERS), writer.write(FIELDS), span(writer)
    method = writer.pick(["euler", "euler", "midpoint", "dopri5"])

    def model(x):
        inner = field_for(x)
        return solve(
            lambda t, y: -odeint(inner, y, times, method=method, **writer.tolerances)[-1], x
        )

    return model


@among(SOLVES, 2)
def a_linear_block(writer):
    block = writer.module(nv.LinearODEBlock(2, writer.pick([None, 2]), t=0.25))
    if block.rank is None:
        block.field = writer.write(LAYERS, block.field)
    else:
        block.field[1] = writer.write(LAYERS, block.field[1])
    return block


@among(SOLVES)
def a_closed_loop(writer):
    plant, controller = writer.write(STEPS), writer.write(STEPS)
    options = torchdiffeq_options(writer)
    return writer.module(
        nv.ClosedLoop(lambda t, x, u: plant(x) + u, lambda x: controller(x), 0.125, 2, **options)
    )


@among(USES, 10)
def as_it_is(writer, solve):
    return solve


@among(USES, 2)
def without_gradients(writer, solve):
    return writer.pick([torch.no_grad, torch.inference_mode])()(solve)


@among(USES, 2)
def differentiated(writer, solve):
    uses_backward = writer.pick([False, True])

    @torch.enable_grad()
    def model(x):
        start = x.detach().requires_grad_()
        cost = solve(start).square().sum() + start.sum()
        if uses_backward:
            cost.backward()
            return start.grad
        return torch.autograd.grad(cost, start)[0]

    return model


@among(USES)
def transformed(writer, solve):
    return writer.pick(
        [
            func.grad(lambda x: solve(x).square().sum()),
            lambda x: func.vmap(solve)(torch.stack([x, -x])).sum(0),
            lambda x: func.jvp(solve, (x,), (x,))[1],
        ]
    )


@among(USES)
def differentiated_afterwards(writer, solve):
    @torch.enable_grad()
    def model(x):
        end = solve(x).requires_grad_()
        return torch.autograd.grad(end.sin().sum(), end)[0]

    return model


@among(USES, 2)
def of_a_constant(writer, solve):
    start, cache = writer.tensor(1, 2), writer.store({})

    def in_a_dict():
        if not cache:
            cache["end"] = solve(start).detach()
        return cache["end"]

    def afresh():
        return solve(start)

    end = writer.pick([afresh, in_a_dict, functools.cache(afresh)])
    return lambda x: x * end()


@among(USES)
def changed_in_place(writer, solve):
    def model(x):
        end = solve(x).detach()
        end[:, 0] += x[:, 1]
        return end.tanh_()

    return model


@among(USES)
def ignored(writer, solve):
    return lambda x: torch.ones_like(solve(x)) * x
