"""Every rule against torch itself, at points far from where the model was traced."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.graph.operations.operands import batch_norm, box, fixed
from torchnodev.graph import operations
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.tracer import trace


def assigns_slices(x):
    out = torch.empty(4, 4, dtype=x.dtype)
    out[:3] = x
    out[3] = 0.25
    out[:, 1] *= out[:, 2].clone()
    out[0, 0] = out[3, 0].item()
    out.T[2].tanh_()
    out[[0, 2], [3, 3]] = x[1, :2]
    out[1].zero_()
    return out


def reuses_a_constant(x):
    factor = torch.ones(4, 4, dtype=x.dtype)
    first = x @ factor
    factor[0] = 3
    return first + x @ factor


def writes_its_input(x):
    row = x[0]
    x.data.mul_(2)
    x.unsqueeze_(0).transpose_(1, 2)
    return row.detach() + x[0, :, 1]


def with_out(x):
    out = torch.empty(0, dtype=x.dtype)
    torch.add(x, 1, out=out)
    return out


def gradient_of_energy(x):
    with torch.enable_grad():
        x = x.requires_grad_()
        energy = (x[:, :2] @ fixed(2, 5)).tanh().sigmoid().sum() + x[0].pow(2).sum()
        return torch.autograd.grad(energy, x)[0]


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x**3


MASK = fixed(3, 4) > 0
INDEX = torch.tensor([[2, 0, 1, 1], [0, 1, 2, 0]])
UNARY = (
    *(torch.relu, torch.tanh, torch.sigmoid, torch.exp, torch.expm1, torch.sin, torch.cos),
    *(torch.atan, torch.erf, torch.erfc, torch.abs, torch.neg, torch.square, torch.reciprocal),
    *(torch.tan, torch.sinh, torch.cosh, torch.exp2, F.silu, F.gelu, F.elu, F.selu, F.celu),
    *(F.softplus, F.leaky_relu, F.relu6, F.hardtanh, F.hardsigmoid, F.hardswish, F.mish, F.glu),
    *(F.logsigmoid, F.softsign, F.tanhshrink, F.softshrink, F.normalize, torch.relu_, Cube.apply),
    *(torch.sum, torch.mean, torch.prod, torch.max, torch.min, torch.var, torch.std, torch.norm),
    *(torch.trace, torch.tril, torch.triu, torch.diag_embed, torch.diag, torch.rot90),
    *(assigns_slices, reuses_a_constant, writes_its_input, with_out, gradient_of_energy),
)
POSITIVE = torch.log, torch.log1p, torch.log2, torch.log10, torch.sqrt, torch.rsqrt
EXPRESSIONS = """
F.gelu(x, approximate="tanh") + F.elu(x, 0.3) + F.celu(x, 0.3) + F.softplus(x, 2, 1.5)
F.leaky_relu(x * 1, 0.2, inplace=True) + F.threshold(x, 0.1, 0.1)
F.prelu(x, fixed(4)) + F.prelu(x, fixed(1))
(1 - x) / 3 + 2 / (x * x + 1) - x / fixed(4) + x / (x[0].exp())
torch.add(x, fixed(4), alpha=0.3) + torch.sub(fixed(3, 1), x, alpha=3)
torch.rsub(x, x[0], alpha=2)
x**3 + x**0 + x**1 + x.abs() ** 1.5 + x**-2 + 2**x + x.exp() ** x[0]
x ** torch.tensor([0, 1, 2, 3])
torch.addcmul(fixed(4), x, x[0], value=0.3) + torch.addcdiv(x, fixed(4), x.exp(), value=2)
torch.lerp(x, x[0], 0.3) + torch.lerp(fixed(4), x, x) + torch.hypot(x, x[1])
torch.linalg.cross(x, x.flip(1), dim=0) + torch.linalg.cross(fixed(3, 4), x, dim=0)
torch.maximum(x, x[0]) + torch.min(fixed(4), x) + torch.max(x[0, 0], x[1, 1])
x.clamp(-0.2, 0.4) + x.clamp(min=0.1) + x.clamp(max=0.3) + x.clamp(1, -1) + x.clamp_max(0)
x.clamp(fixed(4).masked_fill(MASK[0], -torch.inf), x[0]) + fixed(4).clamp(x)
x @ fixed(4, 2) + (fixed(2, 3) @ x).sum() + (x @ x.T)[:, :2]
x @ fixed(4) + fixed(3, 4) @ x[0] + x @ x[1] + x[0] @ x[1] + x[0] @ fixed(4)
torch.addmm(x[0, :2], x, fixed(4, 2), beta=0.3, alpha=0.7) + torch.addmv(fixed(3), x, x[0])[0]
torch.addmm(x, fixed(3, 2), fixed(2, 4)) + torch.addmm(fixed(4) / 0, x, fixed(4, 4), beta=0)
x.view(2, 3, 2) @ fixed(2, 2, 3) + fixed(2, 3, 2) @ x.view(2, 2, 3)
x.view(2, 3, 2) @ x.view(2, 2, 3)
fixed(5, 3) @ x.view(2, 3, 2) + torch.baddbmm(fixed(2), x.view(2, 3, 2), fixed(2, 2, 2)).sum()
torch.einsum("bi,oij,bj->bo", x, fixed(2, 4, 4), x) + torch.outer(x[:, 0], x[0, :2])
torch.sparse.mm(fixed(3, 3).to_sparse(), x)
x.sum(0) + x.mean(1, keepdim=True) + x.cumsum(1) + x.cumsum(0) + x[0, 0].sum() + x.prod(0)
x.amax(0) + x.amin((0, 1)) + x.max(1, keepdim=True).values + x.logsumexp(0)
x.var(0, correction=0) + x.std(1, keepdim=True) + sum(torch.var_mean(x, 0)) + sum(torch.std_mean(x))
x.norm(1, 0) + x.norm(torch.inf, 0) + x.norm(3, 0) + x.norm(4) + torch.linalg.norm(x, dim=0)
x.softmax(0) + x.log_softmax(1) + x[:1].softmax(0) + F.softmin(x, -1)
x.repeat(1, 40).softmax(1) + x.repeat(1, 40).log_softmax(1)
torch.cat([x, fixed(1, 4), x.flip(0).roll(1, 1)]).permute(1, 0).reshape(-1)[::2] * 0.1
torch.stack([x[0], torch.zeros_like(x[0]), x.new_ones(4), *x.unbind()], 1) @ fixed(6)
x[[2, 0]] + x.gather(0, INDEX) + x.index_select(0, INDEX[0, :2]) + x.take(INDEX) + x[MASK].sum()
torch.where(MASK, x, 0.3) + x.masked_fill(MASK, -2) + torch.where(MASK, fixed(4), x[0])
x.scatter(0, INDEX, x * 2) + x.scatter(0, INDEX, 0.7) + x.index_fill(0, INDEX[0, :1], 2)
x.index_add(0, INDEX[0, 1:], x, alpha=2) + fixed(3, 4).scatter_add(0, INDEX, x)
x.index_put((INDEX[0],), x[0], accumulate=True) + x.index_copy(0, INDEX[1, :2], x[1:])
F.pad(x, (1, 2), value=0.3) + F.pad(x, (2, 1), "reflect") + F.pad(x, (0, 3), "circular")
F.pad(x, (1, 2), "replicate") + F.pad(x, (-1, 4))
x.unfold(1, 2, 1).sum(2) + x.repeat_interleave(2, 1)[:, :3] + x.chunk(2, 1)[1].sum()
x.double().contiguous().clone().type_as(x) + torch.as_tensor(x) + x.new_zeros(4).fill_(x[0, 1])
torch.stack([x[0] * n for n in range(12)]).flip(0) + torch.cat([x + n for n in range(12)])[::3]
torch.cat([x, x[:0]]) * x.shape[1] + torch.tensor(x.shape).sum().item()
"""
LAYERS = [
    (lambda: nn.Linear(4, 3), (4,)),
    (lambda: nn.Linear(4, 3, bias=False), (2, 3, 4)),
    (lambda: nn.Conv1d(2, 4, 3, stride=2, padding=1), (2, 2, 7)),
    (lambda: nn.Conv2d(4, 6, (2, 3), (2, 1), 1, 2, groups=2), (1, 4, 6, 7)),
    (lambda: nn.Conv2d(2, 3, 3, padding="same", padding_mode="circular"), (2, 5, 5)),
    (lambda: nn.ConvTranspose2d(4, 2, 3, 2, 1, 1, groups=2), (1, 4, 3, 4)),
    (lambda: nn.ConvTranspose1d(2, 2, 3, 3, dilation=2), (1, 2, 4)),
    (lambda: batch_norm(nn.BatchNorm2d(3)), (2, 3, 2, 2)),
    (lambda: batch_norm(nn.BatchNorm1d(3, affine=False)), (1, 3)),
    (lambda: nn.GroupNorm(2, 4), (2, 4, 3, 2)),
    (lambda: nn.InstanceNorm2d(2, affine=True), (2, 2, 3, 2)),
    (lambda: nn.LayerNorm((3, 2)), (2, 3, 2)),
    (lambda: nn.LayerNorm(3, bias=False), (3,)),
    (lambda: nn.RMSNorm(3, eps=1e-5), (2, 3)),
    (lambda: nn.AvgPool2d(3, 2, 1, ceil_mode=True), (1, 2, 6, 7)),
    (lambda: nn.AvgPool2d(3, 2, 1, ceil_mode=True, count_include_pad=False), (2, 6, 7)),
    (lambda: nn.AvgPool2d(2, divisor_override=3), (1, 1, 5, 4)),
    (lambda: nn.AvgPool1d(3), (1, 2, 7)),
    (lambda: nn.AvgPool3d(2), (1, 1, 2, 4, 4)),
    (lambda: nn.MaxPool2d(3, 2, 1, ceil_mode=True), (1, 2, 6, 7)),
    (lambda: nn.MaxPool2d(2, 1, dilation=2), (1, 1, 5, 4)),
    (lambda: nn.MaxPool1d(2), (1, 2, 7)),
    (lambda: nn.AdaptiveAvgPool2d((3, 2)), (1, 2, 5, 7)),
    (lambda: nn.AdaptiveAvgPool2d(1), (1, 2, 5, 7)),
    (lambda: nn.AdaptiveMaxPool2d((3, 2)), (1, 2, 5, 7)),
    (lambda: nn.Upsample(scale_factor=2), (1, 2, 2, 3)),
    (lambda: nn.Unfold(2, padding=1), (1, 2, 3, 3)),
    (lambda: nn.PixelShuffle(2), (1, 4, 2, 2)),
    (lambda: nn.Sequential(nn.Dropout(), nn.Flatten(), nn.RReLU()), (1, 2, 3)),
    (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)), (1, 3)),
    (lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 2)), (1, 3)),
    (lambda: nn.GRUCell(3, 2), (1, 3)),
]


def assert_same_function(model, shape):
    graph = trace(model, box(*shape))
    for point in 2 * torch.randn(3, *shape, dtype=torch.float64):
        expected = model(point.clone()).detach()
        assert graph.output_shape == expected.shape
        actual = output_value(graph, point.view(1, -1)).reshape(expected.shape)
        torch.testing.assert_close(actual, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("function", UNARY, ids=lambda function: function.__name__)
def test_functions(function):
    assert_same_function(function, (3, 4))


@pytest.mark.parametrize("function", POSITIVE, ids=lambda function: function.__name__)
def test_functions_of_positive_numbers(function):
    assert_same_function(lambda x: function(x.abs()), (3, 4))


@pytest.mark.parametrize("expression", EXPRESSIONS.strip().splitlines())
def test_expressions(expression):
    assert_same_function(eval(f"lambda x: {expression}", {**globals(), "F": F}), (3, 4))


@pytest.mark.parametrize(("make", "shape"), LAYERS)
def test_layers(make, shape):
    layer = make().double().eval()
    for parameter in layer.parameters():
        parameter.data.normal_()
    assert_same_function(layer, shape)


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
def test_recurrent_encoders_in_float32(kind):
    layer, point = kind(3, 2), torch.randn(4, 1, 3)
    graph = trace(lambda x: layer(x)[0], box(4, 1, 3))
    actual = output_value(graph, point.double().view(1, -1))
    torch.testing.assert_close(actual.float().view(4, 1, 2), layer(point)[0])


def test_the_tables_name_real_operations():
    for name in {*operations.RULES, *operations.VIEWS, *operations.FACTORIES}:
        assert hasattr(torch.ops.aten, name), name
