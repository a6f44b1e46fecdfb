import contextlib
import copy
import math
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchdiffeq import odeint, odeint_event

from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph import operations
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Elementwise, Graph, Input
from torchnodev.graph.pruning import prune
from torchnodev.graph.recording import builder, recorder
from torchnodev.graph.tracer import trace

BOX = Box(torch.tensor([0.5, 1.0]).double(), torch.tensor([1.5, 2.0]).double())
POINT = torch.tensor([[0.25, -3.0]]).double()
SPAN = torch.tensor([0.0, 1.0])


def swallows(x):
    with contextlib.suppress(Exception):
        return x * x[0].item()
    return x


def sets_data(x):
    y = torch.zeros_like(x)
    y.data = x
    return y


def keeps_the_fields_value(x):
    seen = []
    odeint(lambda t, y: seen.append(y.sin()) or y, x, SPAN)
    return seen[-1]


class InNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(x.numpy() ** 2)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: x * x[0].item(), "`item`"),
        (lambda x: x * float(x[0]), "__float__"),
        (lambda x: x * math.sin(x[0]), "__float__"),
        (lambda x: x * x.tolist()[0], "tolist"),
        (lambda x: torch.tensor(x.detach().numpy()), "numpy"),
        (lambda x: torch.tensor([x[1], -x[0]]), "torch.stack"),
        (lambda x: torch.as_tensor(data=[[x[1], 1.0]]), "as_tensor"),
        (lambda x: torch.Tensor([x[1], x[0]]), "leaves torch"),
        (lambda x: x.new_tensor([x[1], x[0]]), "new_tensor"),
        (lambda x: torch.full((2,), x[0]), "leaves torch"),
        (lambda x: copy.deepcopy(x), "deepcopy"),
        (lambda x: x if x[0] else -x, "branch"),
        (lambda x: torch.where(x > 0, x, 0), "`gt`.*torch.relu"),
        (lambda x: x[x.max(0).indices], "indices"),
        (lambda x: x.half().float(), "float16"),
        (lambda x: x.long(), "int64"),
        (lambda x: torch.zeros(2, dtype=torch.int32).copy_(x), "int32"),
        (lambda x: x.view(torch.int64) + 1, "bits"),
        (lambda x: x * 1j, "`mul`"),
        (lambda x: x.lgamma(), "lgamma"),
        (lambda x: x.div(2, rounding_mode="floor"), "jumps"),
        (lambda x: x.scatter(0, torch.tensor([0]), 2.0, reduce="multiply"), "scatter"),
        (lambda x: x + torch.randn(2), "random"),
        (lambda x: F.dropout(x), "eval mode"),
        (lambda x: F.batch_norm(x[:, None], None, None, training=True), "statistics"),
        (lambda x: x.expand(10**6, 10**6, 2).sin(), "limit"),
        (lambda x: x.repeat(10**12), "limit"),
        (lambda x: x.repeat(10**5)[:, None] * x.repeat(10**5), "limit"),
        (lambda x: x.repeat(10**5)[:, None] + x.repeat(10**5), "limit"),
        (lambda x: odeint(lambda t, y: y if t < 0.5 else -y, x, SPAN), "`lt`"),
        (lambda x: odeint(lambda t, y: y * math.cos(t), x, SPAN), "on t"),
        (lambda x: odeint(lambda t, y: y.relu_(), x, SPAN), "overwrites"),
        (lambda x: odeint(lambda t, y: x.add_(y), x * 2, SPAN), "overwrites"),
        (lambda x: odeint(lambda t, y: y, x, x), "times of a solve"),
        (lambda x: odeint(lambda t, y: y, x, SPAN, method="implicit_adams"), "implicit_adams"),
        (lambda x: odeint(lambda t, y: odeint(lambda s, z: z, y, SPAN)[1], x, SPAN), "of its own"),
        (lambda x: odeint_event(lambda t, y: y, x, SPAN[0], event_fn=lambda t, y: y[0]), "event"),
        (lambda x: odeint(lambda t, y: y, x, SPAN, event_fn=lambda t, y: t - 1), "event"),
        (swallows, r"(?s)item.*return x \* x\[0\].item\(\)"),
        (sets_data, "data"),
        (lambda x: keeps_the_fields_value(x) + 1, "left behind"),
        (InNumpy.apply, "numpy"),
    ],
)
def test_refusals_name_the_cause_and_the_line(model, cause):
    with pytest.raises(UnsupportedModelError, match=cause) as caught:
        trace(model, BOX, check=False)
    assert 'test_tracer.py", line' in str(caught.value)


def test_the_node_limit(monkeypatch):
    monkeypatch.setattr(builder, "MAX_NODES", 50)
    with pytest.raises(UnsupportedModelError, match="limit of 50 nodes"):
        trace(lambda x: odeint(lambda t, y: y, x, torch.arange(99.0), method="euler"), BOX)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x @ torch.ones(3, 3), r"(?s)shape \(2,\).*x @ torch.ones"),
        (lambda x: x + torch.ones(3), "must match"),
        (lambda x: odeint(lambda t, y: y.repeat(2), x, SPAN), r"returns the shape \(4,\)"),
        (lambda x: {"y": x}, "returns a dict"),
        (lambda x: x[:0], "empty"),
        (nn.LazyLinear(2), "no weights yet"),
        ("model.pt", "is a str"),
    ],
)
def test_the_models_own_failures(model, message):
    with pytest.raises(SpecificationError, match=message):
        trace(model, BOX)


def test_dtypes():
    single, double = nn.Linear(2, 2), nn.Linear(2, 2).double()
    assert trace(single, BOX).dtype == trace(lambda x: single(x), BOX).dtype == torch.float32
    assert trace(double, BOX).dtype == trace(torch.sin, BOX).dtype == torch.float64
    with pytest.raises(UnsupportedModelError, match="bfloat16"):
        trace(single.bfloat16(), BOX)


def test_outputs_are_joined():
    graph = trace(lambda x: (x[1], [x.view(2, 1), torch.ones(1)]), BOX)
    assert graph.output_shape == (4,)
    assert output_value(graph, POINT).tolist() == [[-3, 0.25, -3, 1]]


class Restless(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout())
        self.layers[0].eval()
        self.register_buffer("calls", torch.zeros(()))
        self.count = 0

    def forward(self, x):
        self.calls += 1
        self.count += 1
        self.last = self.layers(x[None])
        return self.last


@pytest.mark.parametrize("differentiable", [False, True])
def test_the_model_is_left_as_found(differentiable):
    model = Restless()
    state, seed = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    modes = [module.training for module in model.modules()]
    graph = trace(model, BOX, differentiable=differentiable)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert [module.training for module in model.modules()] == modes
    assert model.count == 0 and not hasattr(model, "last")
    assert torch.equal(torch.get_rng_state(), seed)
    value = output_value(graph, POINT)
    assert value.requires_grad == differentiable
    torch.testing.assert_close(value.float(), model.eval()(POINT[0].float()))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_module_in_training_mode():
    model = nn.Sequential(nn.Linear(2, 2), nn.Dropout(), nn.Tanh())
    scripted = torch.jit.script(model)
    assert fingerprint(trace(scripted, BOX)) == fingerprint(trace(model, BOX))
    assert all(module.training for module in scripted.modules())


def test_modules_that_a_function_closes_over_are_in_eval_mode():
    model = Restless()
    assert fingerprint(trace(lambda x: model(x), BOX)) == fingerprint(trace(model, BOX))
    assert model.training and model.count == 0


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_context_does_not_matter(context):
    model = Restless()
    with context():
        graph = trace(model, Box(BOX.lower.clone(), BOX.upper.clone()))
    assert fingerprint(graph) == fingerprint(trace(model, BOX))


def test_a_model_that_turns_on_inference_mode():
    layer = nn.Linear(2, 4)

    def model(x):
        y = layer(x).view(2, 2).T.reshape(-1)
        y[1:].relu_()
        return y

    expected = fingerprint(trace(model, BOX))
    assert fingerprint(trace(torch.inference_mode()(model), BOX)) == expected


def test_compiled_modules_and_no_import_of_the_compiler():
    script = """
import sys, torch
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.tracer import trace
model, box = torch.nn.Linear(2, 2), Box(torch.zeros(2).double(), torch.ones(2).double())
plain = fingerprint(trace(model, box))
assert "torch._dynamo" not in sys.modules
assert fingerprint(trace(torch.compile(model, backend="eager", fullgraph=True), box)) == plain
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_constants_are_copies_and_the_fingerprint_sees_them():
    layer = nn.Linear(2, 2).double()
    graph = trace(layer, BOX)
    before = fingerprint(graph)
    layer.weight.data[0, 0] += 1e-15
    assert fingerprint(graph) == before != fingerprint(trace(layer, BOX))
    assert fingerprint(trace(torch.sin, BOX)) != fingerprint(trace(torch.cos, BOX))


def test_gradients_reach_computed_constants():
    weight = nn.Parameter(torch.tensor([0.5, 1.5]).double())

    def model(x):
        out = weight.exp().repeat(2)
        out[1:3] = F.prelu(x, weight[:1]) / weight[1]
        y = torch.cat([out, weight]) * weight[0]
        return y.abs() ** weight[1] + x.clamp(min=weight[0]).sum()

    graph = trace(model, BOX, differentiable=True)
    actual = torch.autograd.grad(output_value(graph, POINT).sum(), weight)
    torch.testing.assert_close(actual, torch.autograd.grad(model(POINT[0]).sum(), weight))


def test_pruning_keeps_what_is_named():
    function = trace(torch.sin, BOX).nodes[1].function
    nodes = Input(2), *(Elementwise(2, source, function) for source in (0, 0, 0, 2))
    graph = prune(Graph(nodes, 4, (2,), (2,), logits=3))
    assert [node.sources for node in graph.nodes] == [(), (0,), (0,), (1,)]
    assert (graph.output, graph.logits) == (3, 2)


def in_another_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.sin, x).result()


@pytest.mark.parametrize(
    "model",
    [
        in_another_thread,
        lambda x: x + random.random(),
        lambda x: odeint(lambda t, y: in_another_thread(y), torch.ones(2), SPAN) + x,
        lambda x: odeint(lambda t, y: y * in_another_thread(t), x, SPAN),
    ],
)
def test_the_check_catches_what_goes_past_the_recorder(model):
    trace(model, BOX, check=False)
    with pytest.raises(
        UnsupportedModelError, match=r"same function|from call to call|random numbers"
    ):
        trace(model, BOX)


def test_the_check_catches_a_wrong_rule(monkeypatch):
    monkeypatch.setitem(operations.RULES, "sin", operations.RULES["tanh"])
    monkeypatch.setattr(recorder, "_describe", recorder._describe.__wrapped__)
    for model in (torch.sin, lambda x: odeint(lambda t, y: y.sin(), x, SPAN)):
        with pytest.raises(UnsupportedModelError, match="differ"):
            trace(model, BOX)


@pytest.mark.parametrize("radius", [0, 1e-12, 1, 1e3, 1e30, 1e300])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x + 1e8) - 1e8,
        lambda x: 1 / ((x + 1e4) - 1e4 - x),
        lambda x: (x * 1e6).sin(),
        lambda x: (x * 200).exp().log(),
        lambda x: (x * 1e30 * 1e30).tanh() + (x * 1e-30 * 1e-30) * 1e30,
        lambda x: (-x.abs()).sqrt(),
        lambda x: x * math.nan + math.inf,
        lambda x: (x * 500).log_softmax(0) + (x * 500).softmax(0),
        lambda x: F.layer_norm(x + 1e4, (2,)),
        lambda x: F.gelu(x - 7) * 1e9,
        lambda x: odeint(lambda t, y: (y + 1e6 * t).cos(), x + 1e5, SPAN),
    ],
)
def test_rounding_raises_no_false_alarm(function, radius):
    layer = nn.Linear(2, 2)
    graph = trace(lambda x: function(layer(x)), Box(BOX.lower - radius, BOX.lower + radius))
    assert graph.dtype == torch.float32
