"""What the relaxed flow asks of each function: a complex disc, or a band of a given slope."""

import math

import pytest
import torch

from tests.arithmetic.functions.exact import EXACT, FUNCTIONS, defined, exact, label, mp
from tests.arithmetic.functions.probes import boxes, hard_pairs, rows
from torchnodev.arithmetic.functions import ScalarFunction

SMOOTH = [f for f in FUNCTIONS if not f.is_piecewise_linear]
PIECEWISE = [f for f in FUNCTIONS if f.is_piecewise_linear]
CENTRES = [0, 1e-9, 0.3, -0.9, 1.3, -1.4, 2.6, -3, 6, -12, 30]
PAIRS = [(x, x + width) for x in CENTRES for width in (0, 0.8)]
TURNS = [mp.expjpi(mp.mpf(k) / 6) for k in range(12)]


def sigmoid(z):
    return 1 / (1 + mp.exp(-z))


def softplus(z):
    """On the branch of the logarithm that goes on from the real axis."""
    return z + mp.log1p(mp.exp(-z)) if z.real > 0 else mp.log1p(mp.exp(z))


def atan(x, z):
    """mpmath's has cuts on the imaginary axis, which this one's keep away from x."""
    return mp.atan(x) + (mp.log((z + 1j) / (x + 1j)) - mp.log((z - 1j) / (x - 1j))) * 0.5j


# The value at a complex z of the function's piece that holds the real x.
CONTINUED = {
    "sigmoid": lambda x, z: sigmoid(z),
    "thresholded_sigmoid": lambda x, z, t: 1 if x > t else sigmoid(z),
    "atan": atan,
    "signed_root": lambda x, z, p: mp.sign(x) * (mp.sign(x) * z) ** p,
    "softplus": lambda x, z: softplus(z),
    "thresholded_softplus": lambda x, z, b, t: z if b * x > t else softplus(b * z) / b,
    "elu": lambda x, z, a, s, i: s * z if x >= 0 else a * s * mp.expm1(i * z),
    "silu": lambda x, z: z * sigmoid(z),
    "gelu": lambda x, z: z * mp.erfc(-z / mp.sqrt(2)) / 2,
    "gelu_tanh": lambda x, z: z * sigmoid(mp.sqrt(8 / mp.pi) * (z + mp.mpf("0.044715") * z**3)),
}


def discs(f):
    """Each disc that is stated round an end of a box: its centre, radius and bound."""
    box = boxes(*(pair for pair in PAIRS if defined(f, *pair)))
    stated = (torch.as_tensor(part, dtype=torch.float64) for part in f.analytic(box)[:2])
    columns = (part.flatten() for part in torch.broadcast_tensors(*box, *stated))
    found = {(x, radius, bound) for *ends, radius, bound in rows(*columns) for x in ends}
    return [disc for disc in found if disc[1] > 0 and math.isfinite(disc[2])]


def values_round(f, x, radius):
    continued = CONTINUED.get(f.name, lambda x, z, *rest: EXACT[f.name][0](z, *rest))
    return [continued(mp.mpf(x), x + radius * turn, *f.parameters) for turn in TURNS]


def strays(f, x, values):
    """From the best of the constants that the table uses: 0, the limits, or the centre's value."""
    return min(max(abs(y - c) for y in values) for c in (0, 0.5, 1, -1, exact(f, x), *limits(f)))


def limits(f):
    return [-f.parameters[0] * mp.mpf(f.parameters[1])] if f.name == "elu" else []


@pytest.mark.parametrize("f", SMOOTH, ids=label)
def test_a_function_keeps_within_its_bound_on_each_disc(f):
    assert len(discs(f)) > 8
    for x, radius, bound in discs(f):
        assert strays(f, x, values_round(f, x, radius)) <= 1.01 * bound, (x, radius)


def test_tanh_leaves_its_bound_on_a_slightly_larger_disc():
    f = ScalarFunction("tanh")
    assert any(
        strays(f, x, values_round(f, x, 1.05 * r)) > 1.01 * bound for x, r, bound in discs(f)
    )


@pytest.mark.parametrize("f", SMOOTH, ids=label)
def test_real_derivatives_obey_cauchys_estimate(f):
    """A pole or a cut within a disc would break it at a high order."""
    for x, radius, bound in sorted(discs(f))[::5]:
        # One-sided, since a box may end at a kink.
        terms = mp.taylor(lambda y: exact(f, y), x, 10, direction=1, chop=False)
        assert all(abs(terms[k]) * mp.mpf(radius) ** k <= 1.01 * bound for k in (1, 6, 10)), x


@pytest.mark.parametrize("f", SMOOTH, ids=label)
def test_no_disc_is_stated_across_a_kink_or_a_pole(f):
    kinks = [0.0] if f.name in ("elu", "signed_root") else []
    kinks += [f.parameters[1] / f.parameters[0]] if f.name == "thresholded_softplus" else []
    kinks += f.parameters if f.name == "thresholded_sigmoid" else []
    for pair in [(x - 1e-9, x + 1e-9) for x in (0.0, -1.0, *kinks)]:
        radius, bound, _ = f.analytic(boxes(pair))
        is_smooth = defined(f, *pair) and not any(pair[0] < x < pair[1] for x in kinks)
        assert torch.as_tensor(radius * bound).isfinite().all() == is_smooth


@pytest.mark.parametrize("f", PIECEWISE, ids=label)
def test_a_band_of_any_slope_holds_the_function_and_touches_it(f):
    box = boxes(*(pair for pair in hard_pairs() if max(map(abs, pair)) < 1e200))
    kinks = [0, *filter(math.isfinite, f.parameters)]
    for wanted in (0, 1, -1, 0.37, -20.1, *kinks):
        band = f.band(box, torch.full_like(box.lower, wanted))
        for slope, offset, radius, low, high in rows(*band, *box):
            xs = [low, high, *(x for x in kinks if low < x < high)]
            with mp.workprec(2200):
                gaps = [exact(f, x) - mp.mpf(slope) * x - offset for x in xs]
                assert slope == wanted and max(map(abs, gaps)) <= radius
            assert radius <= (max(gaps) - min(gaps)) / 2 + 1e-11 * (1 + abs(low) + abs(high))
