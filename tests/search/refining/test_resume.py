import dataclasses
from pathlib import Path

import pytest
import torch

import torchnodev as nv
from tests.problems import BELOW, HILLS_BOX, SPIRAL, SPIRAL_BOX, TIGHT, hills, spike


def test_a_resumed_search_repeats_no_work(whole, partial, tmp_path):
    partial.save(tmp_path / "part.json")
    for earlier in (partial, tmp_path / "part.json"):
        result = nv.verify(hills, HILLS_BOX, BELOW, resume=earlier)
        assert result.guarantee == "proved" and result.margin == pytest.approx(whole.margin)
        assert result.stats.reach_calls == whole.stats.reach_calls
        assert len(result.cell_enclosures) == len(result.cells) == len(whole.cells)


def test_a_numerical_part_makes_the_whole_numerical(partial):
    earlier = dataclasses.replace(partial, cells_guarantee="numerical")
    assert nv.verify(hills, HILLS_BOX, BELOW, resume=earlier).guarantee == "numerical"


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((torch.sin, HILLS_BOX, BELOW), "model"),
        ((hills, nv.Interval([0.0, 0.1], [1.0, 0.8]), BELOW), "box"),
        ((hills, HILLS_BOX, nv.Inside(-1, 0.4)), "property"),
    ],
)
def test_another_problem_is_not_resumed(partial, arguments, name):
    with pytest.raises(nv.SpecificationError, match=f"of another {name}\\."):
        nv.verify(*arguments, resume=partial)


def test_edited_cells_are_refused(partial):
    cells = partial.open_cells
    shrunk = nv.Interval(cells.lower, cells.upper.nextafter(cells.lower))
    repeated = cells[[1, *range(1, len(cells))]]
    for edited in (cells[1:], cells[:0], shrunk, repeated):
        with pytest.raises(nv.SpecificationError, match="damaged"):
            nv.verify(
                hills, HILLS_BOX, BELOW, resume=dataclasses.replace(partial, open_cells=edited)
            )


def test_the_result_says_how_many_cells_it_trusts(whole, partial):
    result = nv.verify(hills, HILLS_BOX, BELOW, resume=partial)
    assert result.trusted_cells == len(partial.cells) and "trusted" in str(result)
    assert whole.trusted_cells == 0


def test_reprove_bounds_the_verified_cells_again(whole, partial):
    earlier = dataclasses.replace(partial, cells_guarantee="numerical", cells_margin=9.0)
    result = nv.verify(hills, HILLS_BOX, BELOW, resume=earlier, reprove=True)
    assert result.guarantee == "proved" and result.margin == pytest.approx(whole.margin)
    assert result.trusted_cells == 0 and not result.warnings
    assert result.stats.reach_calls == whole.stats.reach_calls + len(partial.cells)


def test_reprove_is_not_deceived_by_forged_cells():
    def model(x):
        return spike(x) + x * (1 - x)

    box, below = nv.Interval([0.0], [1.0]), nv.Inside(-1, 0.6)
    part = nv.verify(model, box, below, max_iterations=1, method="interval")
    halves, bounds = nv.Interval([[0.0], [0.5]], [[0.5], [1.0]]), nv.Interval([[0.0]], [[0.5]])
    claims = {"cells": halves[:1], "open_cells": halves[1:], "cell_enclosures": bounds}
    forged = dataclasses.replace(part, **claims, cells_guarantee="proved")
    assert nv.verify(model, box, below, resume=forged).verdict == "SAFE"
    assert nv.verify(model, box, below, resume=forged, reprove=True).verdict == "FALSIFIED"


STORED = {"hills": (hills, HILLS_BOX, BELOW), "spiral": (SPIRAL, SPIRAL_BOX, TIGHT)}


def stored(name):
    return Path(__file__).parent / "stored" / f"{name}_version_1.json"


@pytest.mark.parametrize("name", STORED)
def test_a_file_of_version_1_resumes(name):
    result = nv.verify(*STORED[name], resume=stored(name))
    is_same_graph = result.fingerprint == nv.load(stored(name)).fingerprint
    assert result.guarantee == "proved" and bool(result.trusted_cells) == is_same_graph


@pytest.mark.parametrize("name", STORED)
def test_it_is_proved_again_if_the_graph_has_another_form(name):
    model, box, property = STORED[name]
    result = nv.verify(lambda x: (model(x) + 10).relu() - 10, box, property, resume=stored(name))
    assert result.guarantee == "proved" and result.trusted_cells == 0
    assert "not trusted but bounded again" in result.warnings[0]


def test_a_model_that_only_looks_the_same_gets_no_trust():
    cell = nv.load(stored("hills")).cells[0]
    place = (0.7 * cell.lower + 0.3 * cell.upper)[0]

    def model(x):
        return hills(x) + torch.relu(1 - 1e5 * (x[:1] - place).abs())

    assert nv.verify(model, HILLS_BOX, BELOW, resume=stored("hills")).verdict == "FALSIFIED"


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("change", [lambda y: y - 0.002, lambda y: y.flip(-1)])
def test_it_is_refused_for_a_model_with_other_outputs(name, change):
    model, box, property = STORED[name]
    with pytest.raises(nv.SpecificationError, match=r"of another model\."):
        nv.verify(lambda x: change(model(x)), box, property, resume=stored(name))


def test_other_weights_are_refused_however_close():
    model = torch.nn.Linear(2, 2)
    earlier = nv.verify(model, HILLS_BOX, nv.Inside(-9, 9), timeout=0)
    model.bias.data += 1e-6
    with pytest.raises(nv.SpecificationError, match=r"of another model\."):
        nv.verify(model, HILLS_BOX, nv.Inside(-9, 9), resume=earlier)


def test_a_window_of_version_1_is_proved_again():
    model = nv.ODEBlock(lambda y: -y, method="euler", options={"step_size": 0.5})
    arguments = lambda x: model(hills(x)), HILLS_BOX, nv.Always(BELOW, (0, 0.5))
    whole = nv.verify(*arguments)
    part = nv.verify(*arguments, max_iterations=whole.stats.iterations - 1)
    assert nv.verify(*arguments, resume=part).trusted_cells
    result = nv.verify(*arguments, resume=dataclasses.replace(part, torchnodev_version=None))
    assert result and not result.trusted_cells and "Always" in result.warnings[0]


@pytest.mark.parametrize("change", ["fewer", "moved"])
def test_a_tube_with_other_slices_counts_by_its_hull(change):
    model = nv.ODEBlock(lambda y: -y, method="euler", options={"step_size": 0.25})
    arguments = lambda x: model(hills(x)), HILLS_BOX, nv.Always(BELOW)
    part = nv.verify(*arguments, max_iterations=nv.verify(*arguments).stats.iterations - 1)
    tube = part.cells_tube
    if change == "fewer":
        other = type(tube)(tube.times[::2], tube.states[::2], tube.margins[::2])
    else:
        other = dataclasses.replace(tube, times=tube.times.square())
    result = nv.verify(*arguments, resume=dataclasses.replace(part, cells_tube=other))
    assert result.guarantee == "proved" and result.trusted_cells == len(part.cells)
    assert result.tube.times.equal(tube.times)
    assert (result.tube.states.lower <= other.states.lower.amin(0)).all()
    assert (result.tube.states.upper >= other.states.upper.amax(0)).all()
    narrow = dataclasses.replace(tube, states=tube.states[:, :0])
    with pytest.raises(nv.SpecificationError, match="damaged"):
        nv.verify(*arguments, resume=dataclasses.replace(part, cells_tube=narrow))
