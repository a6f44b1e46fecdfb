"""The ways to write a layer, a step between solves and a field. All keep the shape (1, 2).

Each takes a `Writer`, and returns a function. Some are meant to be refused.
"""

import collections
import dataclasses
import functools
import random
import types

import torch
from torch import func, nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.utils.checkpoint import checkpoint


class Writer:
    """Draws the choices for one model, and lists all that the model holds."""

    def __init__(self, seed, tolerance=1e-6):
        self.tolerances = {"rtol": tolerance, "atol": tolerance}
        self.random = random.Random(seed)
        self.dtype = self.random.choice([torch.float32, torch.float64])
        self.modules, self.stores, self.choices = [], [], []
        # How far the model's own rounding and solvers may be from exact.
        self.slack = 2e-5

    def pick(self, ways):
        way = self.random.choice(ways)
        self.choices.append(getattr(way, "__name__", str(way)))
        return way

    def write(self, ways, *arguments):
        return self.pick(ways)(self, *arguments)

    def module(self, module):
        self.modules.append(module.to(self.dtype))
        return module

    def store(self, store):
        self.stores.append(store)
        return store

    def tensor(self, *shape):
        return self.store(torch.randn(shape, dtype=self.dtype) / 2)

    def layer(self):
        return self.write(HOLDERS, self.write(LAYERS, self.module(nn.Linear(2, 2))))


LAYERS, HOLDERS, STEPS, FIELDS = [], [], [], []


def among(ways, weight=1):
    def add(way):
        ways.extend([way] * weight)
        return way

    return add


@among(LAYERS, 3)
def plain_layer(writer, layer):
    return layer


@among(LAYERS)
def forward_hook(writer, layer):
    layer.register_forward_hook(lambda module, inputs, output: output.sin() - inputs[0] / 2)
    return layer


@among(LAYERS)
def hook_in_place(writer, layer):
    layer.register_forward_hook(lambda module, inputs, output: output.add_(0.5).mul_(0.5))
    return layer


@among(LAYERS)
def pre_hook(writer, layer):
    layer.register_forward_pre_hook(lambda module, inputs: inputs[0].flip(-1))
    return layer


@among(LAYERS)
def logging_hook(writer, layer):
    log = writer.store([])
    layer.register_forward_hook(lambda module, inputs, output: log.append(output.detach()))
    return layer


@among(LAYERS)
def backward_hook(writer, layer):
    layer.register_full_backward_hook(
        lambda module, by_input, by_output: tuple(
            None if part is None else 2 * part for part in by_input
        )
    )
    return layer


@among(LAYERS)
def pruned(writer, layer):
    prune.l1_unstructured(layer, "weight", 0.5)
    layer.weight_orig.data += 0.25
    return layer


@among(LAYERS, 2)
def normalised(writer, layer):
    new = parametrizations
    return writer.pick(
        [new.weight_norm, new.spectral_norm, new.orthogonal, nn.utils.spectral_norm]
    )(layer)


@among(LAYERS)
def parametrized(writer, layer):
    return parametrize.register_parametrization(layer, "weight", nn.Softplus())


class Gated(nn.Linear):
    def forward(self, x):
        return super().forward(x) * x.sigmoid()


@among(LAYERS)
def subclassed(writer, layer):
    layer.__class__ = Gated
    return layer


@among(LAYERS)
def clamping_its_data(writer, layer):
    def clamp(module, inputs):
        module.weight.data = module.weight.data.clamp(-0.3, 0.3)

    layer.register_forward_pre_hook(clamp)
    return layer


@among(LAYERS)
def for_training(writer, layer):
    return writer.module(nn.Sequential(layer, nn.BatchNorm1d(2), nn.Dropout()))


@among(HOLDERS, 4)
def directly(writer, layer):
    return layer


@dataclasses.dataclass(slots=True)
class Slotted:
    layer: nn.Module

    def __call__(self, x):
        return self.layer(x)


@among(HOLDERS)
def in_slots(writer, layer):
    return Slotted(layer)


@among(HOLDERS)
def in_collections(writer, layer):
    held = {"layers": collections.deque([types.SimpleNamespace(layer=layer)])}
    return lambda x: held["layers"][0].layer(x)


@among(HOLDERS)
def in_a_partial(writer, layer):
    return functools.partial(lambda x, module: module(x), module=layer)


@among(STEPS, 8)
def activated(writer):
    layer, activation = writer.layer(), writer.pick([torch.tanh, torch.sin, torch.sigmoid])
    return lambda x: activation(layer(x))


@among(STEPS, 2)
def written_through_views(writer):
    def step(x):
        y = x.clone()
        column = y.T[0]
        column.mul_(0.5).add_(y[:, 1])
        y.view(-1)[1:].tanh_()
        return y + column

    return step


@among(STEPS)
def written_through_data(writer):
    def step(x):
        y = x * 1
        y.data[:, 0] -= y.detach()[:, 1]
        return y

    return step


@among(STEPS)
def written_to_a_buffer(writer):
    buffer = writer.tensor(1, 3)

    def step(x):
        with torch.no_grad():
            buffer[:, 1:] = x
        return buffer[:, :2] - buffer[:, 1:]

    return step


@among(STEPS)
def written_with_out(writer):
    def step(x):
        y = torch.empty(2, 2, dtype=x.dtype)
        torch.sin(x.detach()[0], out=y[:, 1])
        torch.neg(x.detach()[0], out=y[:, 0])
        return y[:1] + y[1:]

    return step


@among(STEPS)
def shifted_in_place(writer):
    is_cloned = writer.pick([True, True, False])

    def step(x):
        y = torch.cat([x, x.sin(), -x]).T.contiguous()
        y[:, 1:] = y[:, :-1].clone() if is_cloned else y[:, :-1]
        return y[None, :, 2]

    return step


@among(STEPS, 2)
def in_the_other_dtype(writer):
    other = torch.float32 if writer.dtype == torch.float64 else torch.float64
    matrix = writer.tensor(2, 2).to(other)
    return lambda x: (x.to(other) @ matrix + x).to(x.dtype)


@among(STEPS, 2)
def by_autograd(writer):
    layer, uses_backward = writer.layer(), writer.pick([False, False, True])

    @torch.enable_grad()
    def step(x):
        point = x.detach().requires_grad_()
        energy = layer(point).tanh().sum()
        if uses_backward:
            energy.backward()
            return point.grad
        return torch.autograd.grad(energy, point, create_graph=True)[0]

    return step


@among(STEPS, 2)
def by_a_transform(writer):
    matrix = writer.tensor(2, 2)

    def rule(x):
        return (x @ matrix).sin()

    return writer.pick(
        [
            func.vmap(rule),
            func.grad(lambda x: rule(x).sum()),
            func.vmap(func.grad(lambda x: rule(x).sum())),
            lambda x: func.jacrev(rule)(x[0])[:1],
            lambda x: func.vjp(rule, x)[1](x)[0],
            lambda x: func.jvp(rule, (x,), (x,))[1],
            func.functionalize(lambda x: rule(x).mul_(2)),
        ]
    )


@among(STEPS)
def with_other_weights(writer):
    layer, weight = writer.module(nn.Linear(2, 2)), writer.tensor(2, 2)
    return lambda x: func.functional_call(layer, {"weight": weight + x / 2}, (x,))


class Swish(torch.autograd.Function):
    """Its backward is not its derivative, on purpose."""

    @staticmethod
    def forward(context, x):
        return x * x.sigmoid()

    @staticmethod
    def backward(context, gradient):
        return gradient / 2


@among(STEPS)
def by_an_autograd_function(writer):
    return lambda x: Swish.apply(x)


@among(STEPS)
def checkpointed(writer):
    layer = writer.layer()
    return lambda x: checkpoint(layer, x, use_reentrant=False)


@among(STEPS)
def counting(writer):
    module = writer.module(nn.Tanh())
    module.calls = 0
    module.register_buffer("count", torch.tensor(0))

    def step(x):
        module.calls += 1
        module.count += 1
        module.latest = module(x)
        return module.latest

    return step


@among(STEPS)
def with_a_lazy_constant(writer):
    cache = writer.store({})
    return lambda x: x * cache.setdefault("gain", torch.tensor([0.5, -1.0], dtype=x.dtype))


@among(STEPS)
def remembering(writer):
    return writer.write(MEMORIES)


MEMORIES = []


@among(MEMORIES)
def its_first_argument(writer):
    memory = writer.store({})
    return lambda x: memory.setdefault("first", x.detach()) - 2 * x


@among(MEMORIES)
def its_last_argument(writer):
    module = writer.module(nn.Identity())
    module.register_buffer("last", torch.zeros(1, 2, dtype=writer.dtype))

    def step(x):
        y = x - module.last / 2
        module.last.copy_(x.detach())
        return y

    return step


@among(MEMORIES)
def an_old_argument(writer):
    line = [torch.zeros(1, 2, dtype=writer.dtype)] * writer.pick([2, 6])
    line = writer.store(collections.deque(line, len(line)))
    return lambda x: line.append(x.detach()) or line[0] - x


@among(MEMORIES)
def its_whole_history(writer):
    history, lag = writer.store([]), writer.pick([1, 6])
    return lambda x: history.append(x.detach()) or (x if len(history) <= lag else -history[-lag])


@among(MEMORIES)
def having_been_called(writer):
    flags = writer.store(set())
    return lambda x: x / 2 if flags else flags.add("called") or x


@among(MEMORIES)
def a_count_in_a_tensor(writer):
    calls = writer.store(torch.zeros(writer.pick([(), (1,), (2,)])))
    return lambda x: x if calls.add_(1).max() < 7 else -x


@among(MEMORIES)
def a_decaying_gain(writer):
    gain = writer.tensor(2)
    return lambda x: x * gain.mul_(0.9).clone()


@among(FIELDS, 4)
def autonomous(writer):
    step = writer.write(STEPS)
    return lambda x: lambda t, y: step(y)


@among(FIELDS, 2)
def timed(writer):
    step = writer.write(STEPS)
    return lambda x: lambda t, y: step(y) * (3 * t).cos().to(y.dtype)


@among(FIELDS, 2)
def closing_over_the_input(writer):
    step, encoder = writer.write(STEPS), writer.write(STEPS)

    def field_for(x):
        context = encoder(x)
        return lambda t, y: step(y + context)

    return field_for


@among(FIELDS)
def with_a_context_on_a_module(writer):
    module, step = writer.module(nn.Module()), writer.write(STEPS)

    def field_for(x):
        module.context = x.sin()
        return lambda t, y: step(y) - module.context

    return field_for


@among(FIELDS)
def with_a_memory_for_each_solve(writer):
    seed = writer.random.random()

    def field_for(x):
        own = Writer(seed)
        own.dtype = writer.dtype
        own.tensor = lambda *shape: torch.ones(shape, dtype=writer.dtype)
        step = own.write(MEMORIES)
        return lambda t, y: step(y)

    return field_for
