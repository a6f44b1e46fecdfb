"""Operations that compute indices pick the entries that torch picks, in each dtype and layout."""

import pytest
import torch
from torch.nn import functional as F

import torchnodev as nv

LAYOUTS = {
    "contiguous": lambda x: x,
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "sliced": lambda x: x.contiguous(memory_format=torch.channels_last)[:, 1:],
    "expanded": lambda x: x[:, :1].expand_as(x),
}


def assert_picks_as_torch(model, shape):
    point = torch.arange(torch.Size(shape).numel()).double().view(shape)
    bounds = nv.reach(model, nv.Interval.around(point, 0.01), method="interval")
    torch.testing.assert_close(bounds.centre, model(point).double(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("mode", ["nearest", "nearest-exact"])
def test_nearest_resizes(mode, layout, dtype):
    # With the first three, an index is so near a whole number that its rounding decides.
    for length, options in [
        (14, {"size": (2, 46)}),
        (26, {"size": (130, 22)}),
        (2, {"size": (3, 41)}),
        (10, {"scale_factor": 1.7}),
    ]:

        def model(x, options=options):
            return F.interpolate(LAYOUTS[layout](x.to(dtype)), mode=mode, **options)

        try:
            assert_picks_as_torch(model, (1, 5, 2, length))
        except nv.UnsupportedModelError as error:
            assert "depend on the dtype" in str(error)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("pool", [F.adaptive_avg_pool1d, F.adaptive_max_pool1d])
@pytest.mark.parametrize(("length", "count"), [(26, 22), (14, 46), (6001, 5999)])
def test_adaptive_pools(length, count, pool, dtype):
    assert_picks_as_torch(lambda x: pool(x.to(dtype), count), (1, 1, length))


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown", "box-fast", "box-lp"])
@pytest.mark.parametrize("length", [3, 200])
def test_an_output_padding_beyond_the_stride(length, method):
    layer = torch.nn.ConvTranspose1d(2, 2, 2, stride=2, output_padding=3, dilation=4).double()
    point = torch.randn(1, 2, length, dtype=torch.float64)
    # The ReLUs stay active, so the exact bounds are those of the layer.
    box = nv.Interval.around(point + 9, 0.1)
    bounds = nv.reach(lambda x: (layer(x.relu()) + 99).relu(), box, method=method)
    slopes = torch.autograd.functional.jacobian(layer, point, vectorize=True)
    torch.testing.assert_close(bounds.centre, layer(point + 9) + 99)
    torch.testing.assert_close(bounds.radius, 0.1 * slopes.abs().sum((3, 4, 5)))
