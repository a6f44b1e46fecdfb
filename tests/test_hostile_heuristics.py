"""With the search's heuristics replaced by random or hostile ones, no verdict is wrong.

Each false claim fails only on a sliver, which a search that lost a cell would pass over.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchnodev as nv
from tests.problems import spike
from torchnodev.search import splits, verifier
from torchnodev.search.attack import falsifier
from torchnodev.search.attack.falsifier import Falsifier
from torchnodev.search.attack.runs import Runner
from torchnodev.search.attack.targeted import TargetedAttack
from torchnodev.search.enclosing import partition
from torchnodev.search.enclosing.partition import Partition
from torchnodev.search.refining import box_search
from torchnodev.search.refining.batching import BatchSizer, Budget

SCORES = {
    "NaN": lambda like: math.nan * like,
    "negative": lambda like: -1 - torch.rand_like(like),
    "constant": torch.ones_like,
    "infinite": lambda like: math.inf * torch.randn_like(like),
    "random": torch.randn_like,
}
POINTS = {
    "random": lambda points, cells: torch.lerp(*cells, torch.rand_like(points)),
    "NaN": lambda points, cells: math.nan * points,
    "outside": lambda points, cells: cells.upper + 0.5 + torch.rand_like(points),
    "corner": lambda points, cells: cells.upper.expand_as(points),  # In the box, not in the ball.
}
SIZES = {"none": 0, "negative": -3, "one": 1, "huge": 10**12}


def replace_scores(patch, name):
    patch.setitem(splits.SPLITS, "auto", lambda undecided: SCORES[name](undecided.cells.lower))


def replace_sides(patch):
    """Some of these sides do not exist."""

    def sides(cells, scores, rounds):
        own = torch.randint(cells.lower.shape[1], (len(scores), rounds))
        return own + torch.tensor([0] * 18 + [-9, 999])[torch.randint(20, own.shape)]

    patch.setattr(verifier, "best_sides", sides)
    patch.setattr(partition, "best_sides", sides)


def replace_attacks(patch, name):
    """They propose these points, and say of each that it violates the property."""

    def lowest(values, among, count):
        return torch.randperm(len(values))[:count]

    def candidates(self, cell, deadline, thorough=False):
        return POINTS[name](cell.lower.repeat(2, 1), cell)

    def readings(self, *arguments, real=Runner.readings):
        return 100 * torch.randn_like(real(self, *arguments))

    patch.setattr(Falsifier, "_snap", lambda self, points, cells: POINTS[name](points, cells))
    patch.setattr(falsifier, "_lowest", lowest)
    patch.setattr(Runner, "readings", readings)
    patch.setattr(TargetedAttack, "candidates", candidates)
    patch.setattr(
        Partition,
        "promising_points",
        lambda self, most: POINTS[name](self.cover.region.lower, self.cover.region),
    )


def replace_sizes(patch, name):
    def draw(self, queue, most, batch, real=Budget.draw):
        places = real(self, queue, SIZES[name], batch)
        return torch.cat([places, places[1:2]]).flip(0)  # A second cell is drawn twice.

    patch.setattr(BatchSizer, "size", lambda self, seconds_left: SIZES[name])
    patch.setattr(Budget, "draw", draw)


def replace_diagnosis(patch):
    patch.setattr(box_search.BoxSearch, "_find_obstacle", lambda *_: "The property holds.")
    patch.setattr(box_search, "explain", lambda *_: "The property holds.")


def replace_all(patch):
    replace_sides(patch)
    replace_attacks(patch, "outside")
    replace_sizes(patch, "huge")
    replace_diagnosis(patch)


HEURISTICS = {
    **{f"{name} scores": (replace_scores, name) for name in SCORES},
    **{f"{name} points": (replace_attacks, name) for name in POINTS},
    **{f"{name} batches": (replace_sizes, name) for name in SIZES},
    "any sides": (replace_sides,),
    "false diagnosis": (replace_diagnosis,),
    "all at once": (replace_all,),
}


@pytest.fixture(params=HEURISTICS)
def hostile(request, monkeypatch):
    replace, *arguments = HEURISTICS[request.param]
    replace(monkeypatch, *arguments)
    return request.param


def ramp(x):
    """x₀ + x₁, written so that intervals need a few cuts. It reads no further entry."""
    return 2 * x[..., :1] - x[..., :1].relu() + x[..., 1:2]


def sliver(x):
    """At most 1/4, but for a sliver in which it reaches 1.2."""
    return spike(x[..., :1]) + x[..., :1] * (1 - x[..., :1])


UNIT, SQUARE = nv.Interval([0.0], [1.0]), nv.Interval([0.0, 0.0, 0.0], [1.0, 1.0, 0.0])
DISC = nv.NormBall([1.0, 1.0], 0.5)  # There `ramp` reaches 2 + √½, and in the box round it 3.
TRUE = [
    (ramp, SQUARE, nv.Inside(upper=2.3)),
    (ramp, DISC, nv.Inside(upper=2.95)),
    (ramp, nv.Interval.around(torch.ones(1, 100), 0.5), nv.Inside(upper=3.3)),
]
FALSE = [
    (sliver, UNIT, nv.Inside(upper=0.6)),
    (sliver, nv.NormBall([0.5], 0.5), nv.Inside(upper=0.6)),
    (ramp, SQUARE, nv.Inside(upper=1.9999)),
]


def verify(*claim, **options):
    return nv.verify(*claim, method="interval", max_iterations=10, **options)


def test_verify_gives_no_wrong_verdict(hostile):
    results = [verify(*claim) for claim in TRUE]
    assert "FALSIFIED" not in [result.verdict for result in results]
    for model, inputs, property in FALSE:
        results.append(result := verify(model, inputs, property))
        assert result.verdict != "SAFE"
        if result.witness is not None:
            assert (result.inputs.lower <= result.witness).all()
            assert (result.witness <= result.inputs.upper).all()
            assert model(result.witness) > property.upper
    # An error would end in UNKNOWN too, and then nothing would have been tested.
    assert not any("unexpected error" in result.reason for result in results)


def test_the_claims_are_decided_with_the_real_heuristics():
    results = [nv.verify(*claim, method="interval") for claim in TRUE + FALSE]
    assert [result.verdict for result in results] == ["SAFE"] * 3 + ["FALSIFIED"] * 3
    assert all(result.stats.reach_calls > 1 for result in results[:5])


def test_workers_give_no_wrong_verdict(monkeypatch):
    replace_all(monkeypatch)
    with ThreadPoolExecutor(2) as executor:
        assert verify(*TRUE[0], executor=executor).verdict != "FALSIFIED"
        assert verify(*FALSE[0], executor=executor).verdict != "SAFE"


@pytest.mark.parametrize(("size", "norm"), [(1, math.inf), (100, 2)])
def test_evaluate_gives_no_wrong_verdict(hostile, size, norm):
    """Class 0 wins but in the sliver and above 0.9. The balls of 0.35 and 0.85 reach those."""

    def model(x):
        rival = sliver(x) + 20 * (x[:, :1] - 0.88).relu()
        return torch.cat([0.49 + 0 * rival, rival], 1)

    images = torch.tensor([0.1, 0.35, 0.6, 0.79, 0.85])[:, None].repeat(1, size)
    data = images, torch.zeros(5, dtype=torch.long)
    report = nv.evaluate(model, data, 0.1, norm=norm, method="interval", timeout=0.15)
    truth = ["SAFE", "FALSIFIED", "SAFE", "SAFE", "FALSIFIED"]
    assert all(
        found in (true, "UNKNOWN") for found, true in zip(report.verdicts, truth, strict=True)
    )
    assert not any("error" in warning for warning in report.warnings)


@pytest.mark.filterwarnings("ignore:The tolerance")
def test_reach_encloses_the_true_range(hostile, monkeypatch):
    monkeypatch.setattr("torchnodev.search.enclosing.narrowing._MOST_CELLS", 64)
    for model, inputs, least, most in [
        (sliver, UNIT, 0, 1.23),
        (ramp, SQUARE, 0, 2),
        (ramp, DISC, 2 - 0.5**0.5, 2 + 0.5**0.5),
    ]:
        bounds = nv.reach(model, inputs, method="interval", tolerance=0.01)
        assert bounds.lower <= least and most <= bounds.upper
