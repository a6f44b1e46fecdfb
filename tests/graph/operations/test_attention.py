"""Attention, masks and the transformer layers, against torch."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

import torchnodev as nv
from tests.graph.operations.operands import fixed
from tests.graph.operations.test_rules import assert_same_function

LATER = torch.ones(3, 3, dtype=torch.bool).triu(1)
PADDING = torch.tensor([[False, False, True]])
# Its last row hides everything.
OPEN = torch.tensor([[True, False, True], [False, True, False], [False, False, False]])
attend = F.scaled_dot_product_attention


def by_hand(fill):
    return lambda x: (x @ x.mT / 2).masked_fill(LATER, fill).softmax(-1) @ x


def in_heads(x):
    return x.view(1, 3, 2, 2).transpose(1, 2)


def with_plain_kernel(x):
    with sdpa_kernel(SDPBackend.MATH):
        return attend(x, x.sin(), x, OPEN)


FUNCTIONS = {
    "plain": lambda x: attend(in_heads(x), in_heads(x).sin(), in_heads(x)),
    "causal": lambda x: attend(
        in_heads(x)[:, :, 1:], *[in_heads(x)] * 2, is_causal=True, scale=0.3
    ),
    "mask": lambda x: attend(*[in_heads(x)] * 3, OPEN),
    "bias": lambda x: attend(*[fixed(1, 2, 3, 2)] * 3, x[0, :, 1:]),
    "fixed queries": lambda x: attend(fixed(1, 4, 3, 2), *[in_heads(x)] * 2, enable_gqa=True),
    "only values": lambda x: attend(*[fixed(1, 2, 3, 2)] * 2, in_heads(x), is_causal=True),
    "plain kernel": with_plain_kernel,
    "filled with infinity": by_hand(-torch.inf),
    "filled with a low number": by_hand(torch.finfo(torch.float32).min),
    "added": lambda x: (x[..., :3] - 1e4 * LATER).softmax(1),
    "long": lambda x: x.repeat(1, 1, 40).masked_fill(fixed(160) > 0.9, -torch.inf).softmax(-1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_attention_is_followed(name):
    assert_same_function(FUNCTIONS[name], (1, 3, 4))


def encoder():
    return nn.TransformerEncoderLayer(4, 2, 6, batch_first=True)


LAYERS = {
    "heads": (
        lambda: nn.MultiheadAttention(4, 2, batch_first=True),
        lambda layer, x: torch.cat(layer(x, x, x, PADDING, attn_mask=LATER), -1),
    ),
    "encoder": (encoder, lambda layer, x: layer(x, LATER, is_causal=True)),
    "padded": (
        lambda: nn.TransformerEncoder(encoder(), 2),
        lambda layer, x: layer(x, src_key_padding_mask=PADDING)[:, :2],
    ),
    "decoder": (
        lambda: nn.TransformerDecoderLayer(4, 2, 6, 0.1, "gelu", batch_first=True, norm_first=True),
        lambda layer, x: layer(x, x[:, :2].cos(), LATER),
    ),
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("name", LAYERS)
def test_layers_agree_with_their_fast_paths(name):
    make, call = LAYERS[name]
    layer = make().double().eval()
    with torch.no_grad():
        assert_same_function(lambda x: call(layer, x), (1, 3, 4))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("masks", [(None, None), (LATER, None), (None, PADDING), (LATER, PADDING)])
def test_the_fast_paths_themselves_are_followed(masks):
    norm_first = masks[0] is None
    layer = nn.TransformerEncoderLayer(4, 2, 6, 0.0, "gelu" if norm_first else "relu")
    layer.norm_first, layer.self_attn.batch_first = norm_first, True
    layer = layer.double().eval().requires_grad_(False)
    for parameter in layer.parameters():
        parameter.normal_()
    script = torch.jit.script(layer)
    assert_same_function(lambda x: script(x, *masks), (1, 3, 4))
    heads = layer.self_attn
    weights = heads.in_proj_weight, heads.in_proj_bias, *heads.out_proj.parameters()
    mask, kind = heads.merge_masks(*masks, fixed(1, 3, 4))

    def fused(x):
        settings = mask, True, norm_first, kind
        parts = torch._native_multi_head_attention(x, x, x, 4, 2, *weights, *settings)
        return torch.cat([part.flatten() for part in parts])

    assert_same_function(fused, (1, 3, 4))


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown"])
@pytest.mark.parametrize(
    "name", ["mask", "filled with infinity", "filled with a low number", "added"]
)
def test_masked_attention_is_enclosed(name, method):
    model, box = FUNCTIONS[name], nv.Interval.around(fixed(1, 3, 4), 0.01)
    bounds = nv.reach(model, box, method=method)
    points = torch.lerp(box.lower, box.upper, torch.rand(100, 1, 3, 4).double().round())
    values = torch.stack([model(point) for point in points])
    assert (bounds.lower <= values).all() and (values <= bounds.upper).all()
    excess = 4 if method == "interval" else 1.3
    assert 2 * bounds.radius.sum() < excess * (values.amax(0) - values.amin(0)).sum()


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown"])
def test_a_mask_does_not_hide_an_undefined_score(method):
    def model(x):
        return (x.log() + torch.tensor([0, 0, -torch.inf])).softmax(-1)[:, :1]

    box = nv.Interval([[1.0, 1.0, -0.5]], [[1.0, 1.0, 1.0]])
    assert nv.reach(model, box, method=method).radius.isinf().all()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: x[..., :3].masked_fill(~OPEN, -torch.inf).softmax(-1), "hides a whole row"),
        (lambda x: attend(*[in_heads(x)] * 3, dropout_p=0.1), "random numbers"),
    ],
)
def test_refusals(model, cause):
    with pytest.raises(nv.UnsupportedModelError, match=cause):
        nv.reach(model, nv.Interval.around(fixed(1, 3, 4), 0.01))
