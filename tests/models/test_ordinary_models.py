"""Models as people write them, from the public calls to a bound on their own outputs."""

import copy

import pytest
import torch
import torchdiffeq
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations
from torchdiffeq import odeint, odeint_adjoint
from torchdiffeq import odeint as integrate

import torchnodev as nv
from tests.layers import small_network
from tests.models.enclosure import BOX, assert_works, sampled_outputs

SPAN = torch.tensor([0.0, 0.5])
SPIRAL = torch.tensor([[-0.1, 1.0], [-1.0, -0.1]])
TIGHT = {"rtol": 1e-6, "atol": 1e-7}


class Field(nn.Module):
    def __init__(self, rule=lambda net, t, x: net(x), net=None):
        super().__init__()
        self.rule, self.net, self.nfe = rule, net or small_network(), 0

    def forward(self, t, x):
        self.nfe += 1
        return self.rule(self.net, t, x)


class Block(nn.Module):
    def __init__(self, field, solve=odeint, **options):
        super().__init__()
        self.field, self.solve, self.options = field, solve, {**TIGHT, **options}
        self.times = torch.tensor([0, 1]) / 2

    def forward(self, x):
        self.times = self.times.type_as(x)
        return self.solve(self.field, x, self.times, **self.options)[1]


@pytest.mark.parametrize(
    "solve", [odeint_adjoint, integrate, lambda *args, **kw: torchdiffeq.odeint(*args, **kw)]
)
def test_odeint_under_any_name(solve):
    assert_works(Block(Field(), solve), BOX, "flow")


@pytest.mark.parametrize("method", ["euler", "midpoint", "rk4", "heun3"])
def test_fixed_steps(method):
    model = Block(Field(), method=method, options={"step_size": 0.25})
    assert_works(model, BOX, "solver", tolerance=1e-6)


def test_a_tuple_state():
    net = small_network()

    def model(x):
        start = x, torch.zeros(1)
        states, cost = odeint(lambda t, s: (net(s[0]), s[0].pow(2).sum()[None]), start, SPAN)
        return torch.cat([states[-1, 0], cost[-1]])[None]

    assert_works(model, BOX, "flow")


def assigning(net, t, x):
    derivative = torch.zeros_like(x)
    derivative[:, 0] = x[:, 1]
    derivative[:, 1:] = -torch.sin(x[:, :1])
    derivative[:, 1] -= 0.1 * x[:, 1]
    return derivative


RULES = {
    "a cube and a global tensor": lambda net, t, x: x**3 @ SPIRAL,
    "a gate": lambda net, t, x: torch.sigmoid(x) * net(x),
    "a function of t": lambda net, t, x: torch.cos(3 * t) * net(x) - t * x,
    "one module used twice": lambda net, t, x: net(net(x)),
    "assignment into slices": assigning,
    "list indices": lambda net, t, x: net(x[:, [1, 0]])[..., [1, 1]],
    "einsum": lambda net, t, x: torch.einsum("bi,ij,bj->bj", x, SPIRAL, x),
    "item of a shape": lambda net, t, x: net(x) / torch.tensor(x.shape).prod().item(),
    "unbind and stack": lambda net, t, x: torch.stack(x.tanh().unbind(-1)[::-1], -1),
}


@pytest.mark.parametrize("rule", RULES)
def test_fields(rule):
    assert_works(Block(Field(RULES[rule])), BOX, "flow")


def weight_normed():
    return parametrizations.weight_norm(nn.Linear(2, 2))


NETWORKS = {
    "in-place ReLU": lambda: small_network(activation=lambda: nn.ReLU(inplace=True)),
    "in-place ELU": lambda: small_network(activation=lambda: nn.ELU(inplace=True)),
    "layer norm": lambda: small_network(
        activation=lambda: nn.Sequential(nn.LayerNorm(6), nn.Tanh())
    ),
    "weight norm": weight_normed,
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(2, 2)).eval(),
    "orthogonal": lambda: parametrizations.orthogonal(nn.Linear(2, 2)),
}


@pytest.mark.parametrize("net", NETWORKS)
def test_layers_in_a_field(net):
    assert_works(Block(Field(net=NETWORKS[net]())), BOX, "flow")


def test_time_as_a_channel():
    field = Field(
        lambda net, t, x: net(torch.cat([torch.ones_like(x[:, :1]) * t, x], 1)), small_network(3)
    )
    assert_works(Block(field), BOX, "flow")


def test_a_state_padded_with_zeros():
    block = Block(Field(net=nn.Sequential(nn.Linear(4, 4), nn.Tanh())))
    assert_works(lambda x: block(torch.cat([x, x.new_zeros(len(x), 2)], 1)), BOX, "flow")
    assert_works(lambda x: block(functional.pad(x, (0, 2))), BOX, "flow")


def test_a_field_conditioned_on_the_input():
    class Conditioned(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder, self.net = nn.Linear(2, 2), small_network(4)

        def field(self, t, state):
            return self.net(torch.cat([state, self.context], 1))

        def forward(self, x):
            self.context = self.encoder(x)
            return odeint(self.field, torch.zeros_like(x), SPAN, **TIGHT)[-1]

    assert_works(Conditioned(), BOX, "flow")


def test_an_encoder_a_latent_ode_at_several_times_and_a_decoder():
    encoder, field, decoder = nn.GRU(1, 2, batch_first=True), Field(), small_network()

    def model(x):
        latent = odeint(field, encoder(x[..., None])[1][0], torch.linspace(0, 1, 4), **TIGHT)
        return decoder(latent).permute(1, 0, 2)

    assert_works(model, BOX, "flow")


class TimedConvolution(nn.Conv2d):
    def forward(self, t, x):
        return super().forward(torch.cat([torch.ones_like(x[:, :1]) * t, x], 1))


class ImageField(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.norms = nn.ModuleList(nn.GroupNorm(channels, channels) for _ in range(3))
        self.first, self.second = (TimedConvolution(channels + 1, channels, 3, 1, 1) for _ in "12")
        self.relu = nn.ReLU(inplace=True)

    def forward(self, t, x):
        x = self.first(t, self.relu(self.norms[0](x)))
        return self.norms[2](self.second(t, self.relu(self.norms[1](x))))


def ode_net(channels=2):
    block = Block(ImageField(channels))
    block.times = torch.tensor([0.0, 1.0])
    head = nn.GroupNorm(channels, channels), nn.ReLU(inplace=True), nn.AdaptiveAvgPool2d(1)
    return nn.Sequential(
        nn.Conv2d(1, channels, 4, 2, 1), block, *head, nn.Flatten(), nn.Linear(channels, 3)
    )


def test_an_ode_net_with_group_norm_in_its_field():
    model, images = ode_net(), nv.Interval.around(torch.rand(1, 1, 6, 6), 1e-3)
    bound, outputs = nv.reach(model, images), sampled_outputs(model, images, count=3)
    assert ((bound.lower - 2e-5 <= outputs) & (outputs <= bound.upper + 2e-5)).all()
    assert bound.mean_width() < 0.005


def test_a_compiled_module():
    model = Block(Field())
    assert_works(torch.compile(model), BOX, "flow", reference=model)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "convert", [torch.jit.script, lambda net: torch.jit.trace(net, torch.ones(1, 2))]
)
def test_torchscript_in_a_field(convert):
    assert_works(Block(Field(net=convert(small_network()))), BOX, "flow")


def test_hooks_are_a_part_of_the_model():
    model, seen = Block(Field()), []
    model.field.net.register_forward_hook(lambda module, inputs, output: 2 * output)
    model.register_forward_pre_hook(lambda module, inputs: inputs[0] + 1)
    model.field.register_forward_hook(lambda module, inputs, output: seen.append(output.detach()))
    assert_works(model, BOX, "flow")


def test_a_custom_autograd_function_of_torch_operations():
    class Swish(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x * x.sigmoid()

    assert_works(Block(Field(lambda net, t, x: Swish.apply(net(x)))), BOX, "flow")


class Holder:
    def __init__(self, net):
        self.parts = {"nets": [net]}

    def __call__(self, x):
        return self.parts["nets"][0](x)


def in_a_plain_dict(net):
    field = Field(lambda _, t, x: field.table["net"](x))
    field.table = {"net": net}
    return Block(field)


@pytest.mark.parametrize(
    "wrap",
    [lambda net: Block(Field(net=net)), Holder, lambda net: Holder(net).__call__, in_a_plain_dict],
)
def test_a_model_left_in_training_mode(wrap):
    net = nn.Sequential(small_network(), nn.BatchNorm1d(2), nn.Dropout(0.5))
    assert_works(wrap(net), BOX, reference=wrap(copy.deepcopy(net).eval()))
    assert all(module.training for module in net.modules())
    assert net[1].num_batches_tracked == 0


def test_a_model_that_cannot_be_copied():
    model = Block(Field())
    model.last_output = model(torch.ones(1, 2))
    with pytest.raises(RuntimeError, match="deepcopy"):
        copy.deepcopy(model)
    assert_works(model, BOX, "flow")


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_a_call_without_gradients(context):
    model = Block(Field())
    with context():
        assert_works(model, BOX, "flow")


@pytest.mark.parametrize("radius", [0.0, torch.tensor([0.02, 0.0])])
def test_inputs_of_zero_width(radius):
    assert_works(Block(Field()), nv.Interval.around(torch.tensor([[0.6, -0.4]]), radius), "flow")
