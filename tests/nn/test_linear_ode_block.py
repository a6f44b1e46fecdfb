import copy

import pytest
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook
from torch.nn.utils import parametrizations, prune

import torchnodev as nv
from tests.sampling import contains, points, solve
from torchnodev.graph.nodes import Flow
from torchnodev.graph.tracer import trace
from torchnodev.nn.closed_forms import closed_forms_allowed

ranks = pytest.mark.parametrize("rank", [None, 2])


def random_block(rank, t=1.0):
    block = nv.LinearODEBlock(5, rank, t).double()
    for parameter in block.parameters():
        parameter.data.normal_(0, 0.5)
    return block


@ranks
@pytest.mark.parametrize("times", [(0.0, 1.5), (1.0, -0.5)])
def test_it_solves_its_field(rank, times):
    block, x = random_block(rank, times), torch.randn(3, 2, 5, dtype=torch.float64)
    torch.testing.assert_close(block(x), solve(lambda t, x: block.field(x), x, times)[-1])


@ranks
def test_it_is_verified_as_a_flow(rank):
    block, box = random_block(rank), nv.Interval.around(torch.ones(5, dtype=torch.float64), 0.1)
    graph = trace(block, box.box())
    assert [solve.semantics for solve in graph.solves] == ["flow"]
    assert sum(isinstance(node, Flow) for node in graph.nodes) == 1
    assert closed_forms_allowed()
    enclosure = nv.reach(block, box)
    assert contains(enclosure, block(points(box)), 1e-12)
    matrix = torch.autograd.functional.jacobian(block, box.centre)
    torch.testing.assert_close(enclosure.radius, matrix.abs() @ box.radius)


@ranks
def test_it_learns(rank):
    block, x = nv.LinearODEBlock(2, rank), torch.randn(32, 2)
    target = x @ torch.tensor([[0.6, 0.8], [-0.8, 0.6]]) + 0.3
    optimiser = torch.optim.Adam(block.parameters(), 0.05)
    for _ in range(150):
        optimiser.zero_grad()
        (loss := (block(x) - target).square().mean()).backward()
        optimiser.step()
    assert loss < 1e-4


@ranks
def test_it_starts_near_the_identity_and_ignores_autocast(rank):
    block, x = nv.LinearODEBlock(64, rank, t=50.0), torch.randn(8, 64).bfloat16()
    expected = block(x.float())
    assert (expected - x).norm() < 0.3 * x.norm()
    with torch.autocast("cpu"):
        assert torch.equal(block(x), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0,), "features"), ((2, 0.5), "rank"), ((2, 1, "x"), "t must"), ((3,), "Flatten")],
)
def test_bad_input(arguments, message):
    with pytest.raises(nv.SpecificationError, match=message):
        nv.LinearODEBlock(*arguments)(torch.zeros(2))


class Squashed(nn.Linear):
    def forward(self, x):
        return super().forward(x).tanh()


def subclassed(layer):
    layer.__class__ = Squashed


def without_bias(layer):
    layer.bias = None


CHANGES = {
    "hook": lambda layer: layer.register_forward_hook(lambda module, x, y: y.sin()),
    "pre-hook": lambda layer: layer.register_forward_pre_hook(lambda module, x: x[0] + 1),
    "pruning": lambda layer: prune.random_unstructured(layer, "weight", 0.5),
    "parametrization": parametrizations.weight_norm,
    "replaced forward": lambda layer: setattr(layer, "forward", copy.deepcopy(layer).forward),
    "subclass": subclassed,
    "no bias": without_bias,
}


@ranks
@pytest.mark.parametrize("change", CHANGES)
def test_it_solves_the_field_that_a_call_computes(rank, change):
    block, x = random_block(rank), torch.randn(3, 5, dtype=torch.float64)
    CHANGES[change](block.field if rank is None else block.field[1])
    for parameter in block.parameters():
        parameter.data *= 0.5
    actual, expected = block(x), solve(lambda t, x: block.field(x), x, (0.0, 1.0))[-1]
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5)


def test_hooks_on_the_whole_field_and_on_all_modules_count():
    block, x = random_block(2), torch.randn(3, 5, dtype=torch.float64)

    def stop(module, inputs, output):
        return 0 * output if module is block.field else None

    for register in (block.field.register_forward_hook, register_module_forward_hook):
        with register(stop):
            torch.testing.assert_close(block(x), x)
