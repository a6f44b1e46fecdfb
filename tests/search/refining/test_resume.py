import dataclasses

import pytest
import torch

import torchnodev as nv
from tests.problems import BELOW, HILLS_BOX, hills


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
