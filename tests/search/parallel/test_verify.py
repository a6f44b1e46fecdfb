"""A search on several workers comes to what it does on one."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchnodev as nv
from tests.problems import BELOW, HILLS_BOX, SPIRAL, SPIRAL_BOX, TIGHT, hills
from torchnodev.search.parallel import workers
from torchnodev.search.verifier import Verifier


def volume(result):
    parts = result.cells, result.open_cells
    return sum((cells.upper - cells.lower).prod(1).sum().item() for cells in parts)


@pytest.mark.parametrize("threads", [2, 5])
def test_a_proof_needs_the_same_iterations_on_any_number_of_workers(whole, threads):
    needed = whole.stats.iterations
    with ThreadPoolExecutor(threads) as executor, torch.inference_mode():
        enough = nv.verify(hills, HILLS_BOX, BELOW, executor=executor, max_iterations=needed)
        short = nv.verify(hills, HILLS_BOX, BELOW, executor=executor, max_iterations=needed - 1)
    assert enough and enough.stats.reach_calls == whole.stats.reach_calls
    assert short.verdict == "UNKNOWN" and volume(short) == pytest.approx(0.6)


def test_processes_take_over_and_are_gone_afterwards(monkeypatch):
    here, attempt, process = [], workers.attempt, workers.Process
    monkeypatch.setattr(workers, "attempt", lambda *a: here.append(a) or attempt(*a))

    def ready_process(*arguments):
        started = process(*arguments)
        started.started.result(timeout=120)
        return started

    monkeypatch.setattr(workers, "Process", ready_process)
    before = set(multiprocessing.active_children())
    assert nv.verify(SPIRAL, SPIRAL_BOX, TIGHT, workers=2)
    assert len(here) == 2 and set(multiprocessing.active_children()) <= before


def test_no_process_starts_for_one_batch(monkeypatch):
    monkeypatch.setattr(workers, "Process", None)
    assert nv.verify(hills, HILLS_BOX, nv.Inside(-9, 9), workers=2)


@pytest.mark.parametrize("threads", [0, 2])
def test_an_error_in_a_bound_keeps_what_was_proved(monkeypatch, partial, threads):
    examine = Verifier.examine

    def failing(self, cells, region, deadline):
        if cells.share.min() <= 2.0 ** (1 - partial.stats.iterations):
            raise RuntimeError("out of memory")
        return examine(self, cells, region, deadline)

    monkeypatch.setattr(Verifier, "examine", failing)
    with ThreadPoolExecutor(2) as executor:
        result = nv.verify(hills, HILLS_BOX, BELOW, executor=executor if threads else None)
    assert result.verdict == "UNKNOWN" and "RuntimeError: out of memory" in result.reason
    assert len(result.cells) and volume(result) == pytest.approx(0.6)
