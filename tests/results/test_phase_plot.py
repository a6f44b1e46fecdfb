from math import inf

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torchnodev as nv
from tests.problems import RAY, flow_of, rotation

pytestmark = pytest.mark.filterwarnings("error")

# The state (cos t, sin t, t) passes over the point (0, 1) at the height π / 2.
HELIX = flow_of(lambda x, y, z: (-y, x, 0 * z + 1), 3.0)
START = nv.Interval.around([1.0, 0.0, 0.0], 0.05)
PILLAR = nv.Avoid([-0.3, -0.3, -inf], [0.3, 0.3, inf])
BELOW_THE_WAY = nv.Avoid([-0.3, 0.7, 0], [0.3, 1.3, 1])
ON_THE_WAY = nv.Avoid([-1.3, -0.2, -inf], [-0.7, 0.4, inf])
GOAL = nv.Inside([-1.3, -0.2, -inf], [-0.7, 0.5, inf])


@pytest.fixture(scope="module")
def proved():
    obstacles = nv.Always(PILLAR & BELOW_THE_WAY) & nv.Always(ON_THE_WAY, window=(0, 1))
    result = nv.verify(HELIX, START, obstacles & nv.Eventually(GOAL) & GOAL)
    assert result
    return result


def labelled(axes):
    handles, labels = axes.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def test_the_drawn_tube_holds_the_true_runs(proved):
    shown = labelled(proved.plot_phase(coordinates=(2, 1)))
    times = np.linspace(0.01, 2.99, 200)
    for radius in 0.96, 1.04:
        run = np.column_stack([times, radius * np.sin(times)])
        assert np.any([box.contains_points(run) for box in shown["tube"].get_paths()], 0).all()
    centre = shown["sampled trajectories"].get_xydata()
    assert centre[:, 1] == pytest.approx(np.sin(centre[:, 0]), abs=1e-4)


def test_a_saved_result_shows_every_part_on_given_axes(proved, tmp_path):
    proved.save(tmp_path / "result.json")
    _, axes = pyplot.subplots()
    assert nv.load(tmp_path / "result.json").plot_phase(ax=axes) is axes
    assert {"tube", "initial box", "avoided", "goal", "goal at the end"} < set(labelled(axes))
    assert "t = 3" in [text.get_text() for text in axes.texts]


def test_only_a_box_that_no_run_may_cross_is_filled(proved):
    axes = proved.plot_phase()
    shown = labelled(axes)
    assert shown["avoided"].get_hatch()
    for label in "avoided box, projected", "avoided, t = 0 to 1":
        assert not shown[label].get_hatch() and not len(shown[label].get_facecolor())
    assert "limits in state[2]" in axes.texts[0].get_text()
    against_time = labelled(proved.plot_time(state=0))
    assert "avoided" not in against_time and not against_time["avoided box, projected"].get_hatch()


def test_a_box_and_a_goal_behind_layers_are_left_out():
    flow = nv.ODEBlock(rotation)
    claim = nv.Always(nv.Inside(-9, 9)) & nv.Inside(-9, 9)
    result = nv.verify(lambda x: flow(2 * x) + 1, nv.Interval.around([0.0, 0.0], 0.1), claim)
    assert not {"initial box", "goal at the end"} & set(labelled(result.plot_phase()))


def test_slices_without_a_bound_are_left_out():
    result = nv.verify(nv.ODEBlock(rotation), RAY, nv.Always(nv.Inside(upper=[2, 0.5])))
    result.tube.states.upper[32:] = torch.inf
    axes = result.plot_phase()
    heights = [box.vertices[:, 1].max() for box in labelled(axes)["unsplit tube"].get_paths()]
    assert max(heights) == pytest.approx(1.125 * np.sin(0.5), abs=0.01)
    assert "no bound, from t = 0.5" in axes.texts[0].get_text()
    assert labelled(axes)["counterexample"].get_xydata()[0, 1] > 0.5


def test_what_has_no_phase_plane_is_refused(proved):
    with pytest.raises(nv.SpecificationError, match="from 0 to 2"):
        proved.plot_phase(coordinates=(0, 3))
    with pytest.raises(nv.SpecificationError, match="Always"):
        nv.verify(nv.ODEBlock(rotation), RAY, nv.Inside(-2, 2)).plot_phase()
    line = nv.verify(nv.ODEBlock(torch.neg), nv.Interval([1], [2]), nv.Always(nv.Inside(0, 3)))
    with pytest.raises(nv.SpecificationError, match="against time"):
        line.plot_phase()
    assert line.plot()[1].get_xlabel() == "time"
