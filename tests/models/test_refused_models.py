"""Models that no graph stands for. Each is refused, with the cause and the user's own line."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torchdiffeq import odeint, odeint_adjoint, odeint_event

import torchnodev as nv
from tests.models.enclosure import BOX, assert_refused, assert_works

SPAN = torch.tensor([0.0, 1.0])
LEAK, JUMP, RANDOM, STATE = "leaves torch", "jumps", "draws random numbers", "from call to call"
BRANCH = "does not always go the same way"
GENERATOR, OWN_RANDOM = np.random.default_rng(0), random.Random(0)


def solved(field, method="dopri5"):
    return lambda x: odeint(field, x, SPAN, method=method)[-1]


def assigning_data(t, x):
    y = torch.zeros_like(x)
    y.data = x
    return y


class ThroughNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(np.tanh(x.detach().numpy()))


FIELDS = [
    (lambda t, x: x * x[0, 0].item(), LEAK, "x[0, 0].item()"),
    (lambda t, x: x * float(t), LEAK, "float(t)"),
    (lambda t, x: torch.tensor(x.tolist()), LEAK, "x.tolist()"),
    (lambda t, x: torch.tensor([[x[0, 1], -x[0, 0]]]), LEAK, "torch.tensor([[x"),
    (lambda t, x: x.new_tensor([[x[0, 1], 1.0]]), LEAK, "x.new_tensor"),
    (lambda t, x: torch.as_tensor(np.sin(x.detach())), LEAK, "np.sin"),
    (assigning_data, LEAK, "y.data = x"),
    (lambda t, x: ThroughNumpy.apply(x), LEAK, "x.detach().numpy()"),
    (lambda t, x: x if x.sum() > 0.21 else x + 1, BRANCH, "if x.sum() > 0.21"),
    (lambda t, x: x.round(), JUMP, "x.round()"),
    (lambda t, x: x.long().float(), "casts", "x.long()"),
    (lambda t, x: x + torch.randn_like(x), RANDOM, "randn_like"),
    (lambda t, x: functional.dropout(x), RANDOM, "functional.dropout"),
    (lambda t, x: x if random.random() < 1 - 1e-9 else -x, RANDOM, "random.random()"),
    (lambda t, x: x + np.random.normal(), RANDOM, "np.random.normal"),  # noqa: NPY002
    (lambda t, x: x + 1e-12 * GENERATOR.normal(), RANDOM, "GENERATOR.normal"),
    (lambda t, x: x + OWN_RANDOM.gauss(), RANDOM, "OWN_RANDOM.gauss"),
]


@pytest.mark.parametrize(("field", "cause", "line"), FIELDS, ids=[case[2] for case in FIELDS])
def test_fields(field, cause, line):
    assert_refused(solved(field), BOX, cause, line)
    # Between fixed steps, the time is a constant.
    if line != "float(t)":
        assert_refused(solved(field, "rk4"), BOX, cause, line)


def test_batch_statistics():
    def model(x):
        return norm(x.view(1, 1, 2))

    norm = nn.BatchNorm1d(1, track_running_stats=False)
    assert_refused(model, BOX, "statistics of the batch", "norm(x.view")


def test_an_event():
    def model(x):
        return odeint_event(lambda t, y: -y, x, SPAN[0], event_fn=lambda t, y: y[0, 0] - 0.1)[1]

    assert_refused(model, BOX, "ends at an event", "odeint_event(")


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_an_end_time_that_depends_on_the_input(method):
    def model(x):
        return odeint(lambda t, y: -y, x, SPAN * x[0, 0], method=method)

    assert_refused(model, BOX, "times of a solve depend on the input", "SPAN * x[0, 0]")


class Tiring(nn.Module):
    """It agrees with the field -x in far more calls than a trace makes."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.calls, self.stats, self.log = kind, 0, {"calls": 0}, []
        self.register_buffer("count", torch.tensor(0))

    def forward(self, t, x):
        self.calls += 1
        self.stats["calls"] += 1
        self.count += 1
        self.log.append(None)
        match self.kind:
            case "self.calls > 500":
                return x if self.calls > 500 else -x
            case "stats":
                return x if self.stats["calls"] == 500 else -x
            case "self.count > 500":
                return x if self.count > 500 else -x
            case "len(self.log)":
                return x if len(self.log) > 500 else -x
            case "1e-9 * self.calls":
                return 1e-9 * self.calls - x
        self.description = f"{self.calls:d} calls"
        return -x


@pytest.mark.parametrize(
    "line", ["self.calls > 500", "stats", "self.count > 500", "len(self.log)", "1e-9 * self.calls"]
)
def test_a_field_that_reads_its_count_of_calls(line):
    field = Tiring(line)

    def resetting(x):
        field.calls = 0
        return odeint_adjoint(field, x, SPAN)[-1]

    assert_refused(solved(field), BOX, STATE, line)
    assert_refused(resetting, BOX, STATE, line)
    assert field.calls == field.count == 0


def test_counts_that_nothing_reads_are_no_reason_to_refuse():
    assert_works(solved(Tiring("harmless")), BOX, "flow")


CALLS = 0


def test_counts_in_closures_and_globals():
    calls = 0

    def enclosed(x):
        nonlocal calls
        calls += 1
        return x * (calls < 500)

    def field(t, x):
        global CALLS
        CALLS += 1
        return x * (CALLS < 500)

    assert_refused(enclosed, BOX, STATE, "calls < 500")
    assert_refused(solved(field, "euler"), BOX, STATE, "CALLS < 500")
    assert type(calls) is type(CALLS) is int


def test_a_field_that_remembers_its_last_state():
    class Smoothing(nn.Module):
        last = torch.zeros(1, 2)

        def forward(self, t, x):
            derivative, self.last = self.last - x, x
            return derivative

    with pytest.raises(nv.UnsupportedModelError, match="keeps a state"):
        nv.reach(solved(Smoothing()), BOX)


def test_a_hook_that_reads_a_value():
    layer = nn.Linear(2, 2)
    layer.register_forward_hook(lambda module, inputs, output: output / output.max().item())
    assert_refused(layer, BOX, LEAK, "output.max().item()")


class Branching(nn.Module):
    def forward(self, x):
        return x if bool(x.sum() > 0.21) else -x


class Reading(nn.Module):
    def forward(self, x):
        return x * float(x[0, 0])


class Listing(nn.Module):
    def forward(self, x):
        values: list[float] = x[0].double().tolist()
        return x * (1.0 if values[0] < 0.6199 else -1.0)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        return x if self.calls < 500 else -x


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("kind", "cause", "line"),
    [
        (Branching, BRANCH, "scripted(x)"),
        (Reading, LEAK, "scripted(x)"),
        (Listing, LEAK, "tolist()"),
        (Counting, STATE, "self.calls"),
    ],
)
def test_torchscript_hides_nothing(kind, cause, line):
    scripted = torch.jit.script(kind())
    assert_refused(lambda x: scripted(x), BOX, cause, line)
