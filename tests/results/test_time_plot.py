import math

import pytest

import torchnodev as nv
from tests.problems import RAY, rotation

MODEL = nv.ODEBlock(rotation, t=3.0)


@pytest.fixture(scope="module")
def found():
    goal = nv.Inside(upper=[0, 1]) & nv.Avoid([-0.9, 0], [-0.8, 1])
    return nv.verify(MODEL, RAY, goal & nv.Always(nv.Inside(upper=[2, 1.1]), window=(1, 2)))


def labelled(axes):
    handles, labels = axes.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


@pytest.mark.parametrize(
    ("choice", "worst", "limit"), [({"state": 1}, 1.125, 1.1), ({"margin": 0}, -0.025, 0)]
)
def test_the_limit_spans_the_window_and_the_failure_is_marked(found, choice, worst, limit):
    shown = labelled(found.plot_time(**choice))
    assert {"window", "unsplit tube", "sampled trajectories", "trajectory"} < set(shown)
    assert shown["limit"].get_segments()[0].tolist() == [[1, limit], [2, limit]]
    assert shown["counterexample"].get_xydata()[0] == pytest.approx([math.pi / 2, worst], abs=1e-4)


def test_the_plain_plot_shows_each_part_and_the_margin(found):
    *_, outputs, margin = found.plot()
    assert {"safe set", "avoided"} < set(labelled(outputs))
    assert margin.get_ylabel() == "margin[0]"


@pytest.mark.parametrize("choice", [{"state": 2}, {"margin": 1}, {"state": 0, "margin": 0}])
def test_a_wrong_choice_is_refused(found, choice, tmp_path):
    with pytest.raises(nv.SpecificationError, match=r"from 0 to|not both"):
        found.plot_time(tmp_path / "p.png", **choice)


def test_without_always_there_is_no_tube(tmp_path):
    with pytest.raises(nv.SpecificationError, match="Always"):
        nv.verify(MODEL, RAY, nv.Inside(-2, 2)).plot_time(tmp_path / "p.png")
