import subprocess
import sys
from math import inf

import numpy as np
import pytest
import torch
from matplotlib import colors, pyplot

from torchnodev import HalfSpaces, Inside, Interval, NormBall, SpecificationError, Verdict
from torchnodev.results import style

pytestmark = pytest.mark.filterwarnings("error")

NO_OUTPUTS = dict.fromkeys(
    ["enclosure", "cell_enclosures", "samples", "witness", "witness_output", "trajectory"]
)


def draw(result, coordinates=(0, 1)):
    return result.plot(coordinates=coordinates)[0].figure


def artist(axes, label):
    return next(child for child in axes.get_children() if child.get_label().startswith(label))


def sized(make_result, inputs, outputs):
    box, bounds = (torch.arange(float(size))[None] for size in (inputs, outputs))
    return make_result(
        property=Inside(upper=10),
        inputs=Interval(box, box + 1),
        cells=Interval(box, box + 0.5),
        open_cells=Interval(box[:0], box[:0]),
        witness=box,
        witness_output=bounds[0],
        trajectory=torch.cat([box, box + 3]),
        enclosure=Interval(bounds[0] - 1, bounds[0] + 1),
        cell_enclosures=Interval(bounds, bounds + 1),
        samples=bounds + 0.5,
    )


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml")])
def test_the_suffix_chooses_the_format_and_text_stays_text(make_result, tmp_path, name, start):
    make_result(reason=r"From $\nonsense{$ to $5").plot(tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_every_part_is_drawn(make_result):
    assert {text.get_text() for text in draw(make_result()).legends[0].texts} == {
        *("initial box", "verified cells", "open cells", "counterexample", "trajectory"),
        *("safe set", "unsafe", "unsplit enclosure", "cell enclosures", "sampled outputs"),
        "goal at the end",
    }


def test_the_chosen_coordinates_are_drawn(make_result):
    inputs, _, outputs = draw(sized(make_result, 5, 4), (3, 1)).axes
    corners = artist(inputs, "verified cells").get_paths()[0].vertices
    assert (corners.min(0).tolist(), corners.max(0).tolist()) == ([3, 1], [3.5, 1.5])
    assert artist(outputs, "sampled outputs").get_xydata().tolist() == [[3.5, 1.5]]


@pytest.mark.parametrize(
    ("sizes", "coordinates", "labels"),
    [
        ((1, 1), (0, 1), ["input[0]", "", "time", "state[0]", "output[0]", ""]),
        (
            (4, 2),
            (2, 3),
            ["input[2]", "input[3]", "state[2]", "state[3]", "output[0]", "output[1]"],
        ),
    ],
)
def test_each_panel_names_the_coordinates_that_it_has(make_result, sizes, coordinates, labels):
    axes = draw(sized(make_result, *sizes), coordinates).axes
    assert [label for one in axes for label in (one.get_xlabel(), one.get_ylabel())] == labels


@pytest.mark.parametrize("property", [Inside([-inf, 1.5], [-0.4, inf]), HalfSpaces([1, -1], -2.2)])
def test_the_safe_set_is_where_the_property_holds(make_result, property):
    axes = draw(make_result(property=property)).axes[-1]
    points = np.random.default_rng(0).uniform(
        *np.transpose([axes.get_xlim(), axes.get_ylim()]), (300, 2)
    )
    weight, bias = property.margins(2)
    holds = (torch.from_numpy(points) @ weight.T + bias >= 0).all(1).numpy()
    assert 0 < holds.sum() < 300
    assert (artist(axes, "safe set").get_path().contains_points(points) == holds).all()


def test_limits_in_other_coordinates_are_owned_up_to(make_result):
    result = sized(make_result, 3, 3)
    result.property = HalfSpaces([[1, 1, 0], [1, 0, 1]], 5)
    assert artist(draw(result).axes[-1], "safe").get_label() == "safe set (1 of 2 limits)"


def test_a_huge_enclosure_does_not_shrink_the_rest(make_result):
    axes = draw(make_result(enclosure=Interval([-1e308, -1e6], [1e308, 1e6]))).axes[-1]
    assert np.ptp(axes.get_xlim()) < 2 and np.ptp(axes.get_ylim()) < 3
    assert "beyond this view" in axes.texts[0].get_text()


@pytest.mark.parametrize("enclosure", [None, Interval([-inf, -inf], [inf, inf])])
def test_a_result_with_nothing_known_is_drawn(make_result, tmp_path, enclosure):
    point = Interval([[2, 0]], [[2, 0]])
    changes = {"enclosure": enclosure, "inputs": point, "open_cells": point, "cells": point[:0]}
    make_result(verdict=Verdict.UNKNOWN, **NO_OUTPUTS | changes).plot(tmp_path / "a.png")
    assert (tmp_path / "a.png").stat().st_size > 5000


@pytest.mark.parametrize("coordinates", [(0, 2), (1, 1), (-1, 0), (0,), 1, (0.0, 1.0)])
def test_bad_coordinates_are_refused(make_result, tmp_path, coordinates):
    with pytest.raises(SpecificationError, match="from 0 to 1"):
        make_result().plot(tmp_path / "a.png", coordinates)


def test_an_unknown_suffix_is_refused(make_result, tmp_path):
    with pytest.raises(SpecificationError, match=r"\.png"):
        make_result().plot(tmp_path / "a.txt")


def test_matplotlib_is_loaded_on_first_use_and_pyplot_never():
    script = (
        "import sys, torchnodev.results.files; assert 'matplotlib' not in sys.modules;"
        "import torchnodev.results.plot; assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_given_axes_are_drawn_on_and_returned(make_result, tmp_path):
    figure, (single, *pair) = pyplot.subplots(1, 3)
    single.plot([-5, 0], [0, 1])
    assert make_result().plot(ax=single) is single
    assert make_result().plot(tmp_path / "a.pdf", ax=pair) == pair
    assert [one.get_xlabel() for one in figure.axes] == ["output[0]", "input[0]", "output[0]"]
    assert single.get_xlim()[0] <= -5 and single.get_legend() and not figure.texts
    assert b"Type3" not in (tmp_path / "a.pdf").read_bytes()
    assert len(pyplot.get_fignums()) == 1


def test_a_saved_picture_leaves_no_figure_open(make_result, tmp_path):
    assert len(make_result().plot(tmp_path / "a.svg")) == 3
    assert not pyplot.get_fignums()


def test_what_is_not_axes_is_refused(make_result):
    figure, three = pyplot.subplots(1, 3)
    for arguments in {"ax": figure}, {"ax": []}, {"ax": three}, {"path": three[0]}:
        with pytest.raises(SpecificationError, match="axes"):
            make_result().plot(**arguments)


@pytest.mark.parametrize(
    "together",
    [
        "INK VIOLET RED BLUE GREEN AMBER",
        "LIGHT_BLUE PALE_AMBER",
        "LIGHT_BLUE PALE_RED PALE_VIOLET",
        "LIGHT_GREEN PALE_VIOLET",
        "LIGHT_BLUE PALE_RED PALE_GREEN",
        "LIGHT_BLUE LIGHT_GREEN PALE_GREEN",
    ],
)
def test_colours_that_meet_differ_in_grey(together):
    greys = [np.dot(colors.to_rgb(getattr(style, c)), [0.3, 0.59, 0.11]) for c in together.split()]
    assert np.diff(sorted(greys)).min() > 0.07


@pytest.mark.parametrize("p", [1, 2])
def test_cells_are_cut_to_a_ball(make_result, p):
    inputs = make_result(given_inputs=NormBall([2.0, 0.0], 0.2, p)).plot()[0]
    outline = artist(inputs, "initial ball").get_xy()
    assert np.linalg.norm(outline - [2, 0], p, axis=1) == pytest.approx(0.2)
    assert artist(inputs, "verified cells").get_clip_path() is not None
