"""Operations that compute indices pick the entries that torch picks, in each dtype and layout."""

import pytest
import torch
from torch.nn import functional as F

import torchnodev as nv
from torchnodev.graph.tracer import trace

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

        assert_picks_as_torch(model, (1, 5, 2, length))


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


def stretched(x):
    """Float32 and float64 pick different entries here."""
    return F.interpolate(x, size=(130, 22))


IMAGE = torch.arange(52.0).view(1, 1, 2, 26)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("model", [stretched, torch.nn.Upsample((130, 22))])
def test_a_model_without_weights_resizes_in_the_dtype_of_the_box(model, dtype):
    assert not model(IMAGE).equal(model(IMAGE.double()).float())
    box, real = nv.Interval.around(IMAGE.to(dtype), 0.01), model(IMAGE.to(dtype))
    assert (nv.reach(model, box, method="interval").centre - real).abs().max() < 1e-4
    near = nv.Inside(real.flatten()[:22] - 0.1, real.flatten()[:22] + 0.1)
    assert nv.verify(lambda x: model(x).flatten()[:22], box, near).verdict == "SAFE"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_classifier_without_weights_resizes_in_the_dtype_of_the_data(dtype):
    def scores(x):
        sums = stretched(x).sum((1, 2, 3)) - middle
        return torch.stack([sums, -sums], 1)

    middle = float(stretched(IMAGE).sum() + stretched(IMAGE.double()).sum()) / 2
    image = IMAGE.to(dtype)
    report = nv.evaluate(scores, (image, scores(image).argmax(1)), 1e-4, clip=None)
    assert report.verdicts == ["SAFE"]


def test_an_unknown_dtype_is_refused_only_where_it_decides():
    box = nv.Interval.around(IMAGE, 0.01).box()
    with pytest.raises(nv.UnsupportedModelError, match="picks other entries"):
        trace(stretched, box)
    for model in (lambda x: stretched(x.float()), torch.nn.Upsample(scale_factor=2)):
        for dtype in (None, torch.float32):
            assert trace(model, box, dtype=dtype).dtype == torch.float64
