import dataclasses
import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchnodev as nv
from torchnodev.benchmarks.systems import SpiralNonlinear
from torchnodev.cli.main import main
from torchnodev.search.parallel import workers
from torchnodev.search.problem import Problem

BOX = nv.Interval([0.0, 0.1], [1.0, 0.7])
BELOW = nv.Inside(-1, 0.502)


def hills(x):
    return x * (1 - x) + torch.sin(3 * x.flip(-1)) ** 2 / 4


def volume(result):
    parts = result.cells, result.open_cells
    return sum((cells.upper - cells.lower).prod(1).sum().item() for cells in parts)


@pytest.fixture(scope="module")
def whole():
    return nv.verify(hills, BOX, BELOW)


@pytest.fixture(scope="module")
def partial(whole):
    result = nv.verify(hills, BOX, BELOW, max_iterations=whole.stats.iterations - 1)
    assert result.verdict == "UNKNOWN" and len(result.cells) > 1
    return result


@pytest.mark.parametrize("threads", [2, 5])
def test_a_proof_needs_the_same_iterations_on_any_number_of_workers(whole, threads):
    needed = whole.stats.iterations
    with ThreadPoolExecutor(threads) as executor, torch.inference_mode():
        enough = nv.verify(hills, BOX, BELOW, executor=executor, max_iterations=needed)
        short = nv.verify(hills, BOX, BELOW, executor=executor, max_iterations=needed - 1)
    assert enough and enough.stats.reach_calls == whole.stats.reach_calls
    assert short.verdict == "UNKNOWN" and volume(short) == pytest.approx(0.6)


def test_processes_take_over_and_are_gone_afterwards(monkeypatch):
    here, attempt, process = [], workers.attempt, workers.Process
    monkeypatch.setattr(workers, "attempt", lambda *a: here.append(a) or attempt(*a))

    def ready_process(*arguments):
        started = process(*arguments)
        while not started.started.done():
            time.sleep(0.01)
        return started

    monkeypatch.setattr(workers, "Process", ready_process)
    before = set(multiprocessing.active_children())
    tight = nv.Inside([-0.7321, 1.4755], [-0.3706, 1.963])
    box = nv.Interval.around([2.0, 0.0], 0.2)
    assert nv.verify(nv.ODEBlock(SpiralNonlinear()), box, tight, workers=2)
    assert len(here) == 2 and set(multiprocessing.active_children()) <= before


def test_no_process_starts_for_one_batch(monkeypatch):
    monkeypatch.setattr(workers, "Process", None)
    assert nv.verify(hills, BOX, nv.Inside(-9, 9), workers=2)


@pytest.mark.parametrize("threads", [0, 2])
def test_an_error_in_a_bound_keeps_what_was_proved(monkeypatch, partial, threads):
    examine = Problem.examine

    def failing(self, cells, deadline):
        if cells.share.min() <= 2.0 ** (1 - partial.stats.iterations):
            raise RuntimeError("out of memory")
        return examine(self, cells, deadline)

    monkeypatch.setattr(Problem, "examine", failing)
    with ThreadPoolExecutor(2) as executor:
        result = nv.verify(hills, BOX, BELOW, executor=executor if threads else None)
    assert result.verdict == "UNKNOWN" and "RuntimeError: out of memory" in result.reason
    assert len(result.cells) and volume(result) == pytest.approx(0.6)


def test_a_resumed_search_repeats_no_work(whole, partial, tmp_path):
    partial.save(tmp_path / "part.json")
    for earlier in (partial, tmp_path / "part.json"):
        result = nv.verify(hills, BOX, BELOW, resume=earlier)
        assert result.guarantee == "proved" and result.margin == pytest.approx(whole.margin)
        assert result.stats.reach_calls == whole.stats.reach_calls
        assert len(result.cell_enclosures) == len(result.cells) == len(whole.cells)


def test_a_numerical_part_makes_the_whole_numerical(partial):
    earlier = dataclasses.replace(partial, cells_guarantee="numerical")
    assert nv.verify(hills, BOX, BELOW, resume=earlier).guarantee == "numerical"


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((torch.sin, BOX, BELOW), "model"),
        ((hills, nv.Interval([0.0, 0.1], [1.0, 0.8]), BELOW), "box"),
        ((hills, BOX, nv.Inside(-1, 0.4)), "property"),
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
            nv.verify(hills, BOX, BELOW, resume=dataclasses.replace(partial, open_cells=edited))


def test_the_command_line_resumes(tmp_path):
    path = str(tmp_path / "run.json")
    assert main(["verify", "spiral_tight", "--max-iterations", "2", "--save", path]) == 4
    assert main(["verify", "spiral_tight", "--resume", path, "--save", path, "--workers", "1"]) == 0
    assert main(["verify", "spiral_tight", "--resume", path]) == 2


def test_a_witness_that_was_rounded_out_of_the_box_is_warned_of():
    model, never = torch.nn.Linear(2, 1), nv.Inside(50, 60)
    (warning,) = nv.verify(model, nv.Interval([0.0, 0.1], [1.0, 0.1]), never).warnings
    assert "no float32 number in coordinate 1" in warning
    assert not nv.verify(model, nv.Interval([0.0, 0.5], [1.0, 0.5]), never).warnings
