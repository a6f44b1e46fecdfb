"""A run that is stopped at any moment leaves a file from which it goes on."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchnodev as nv
from tests.problems import BELOW, HILLS_BOX, hills, spike
from torchnodev.search import saving
from torchnodev.search.refining.batching import BatchSizer
from torchnodev.search.refining.guarding import SearchGuard

HILLS = hills, HILLS_BOX, BELOW


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.fixture
def saved(monkeypatch):
    """Saves at every chance, and gives what the file held after each."""
    monkeypatch.setattr(saving, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(saving, "_WORK_PER_SAVE", 0)
    states, save = [], nv.Result.save
    monkeypatch.setattr(nv.Result, "save", lambda r, p: (save(r, p), states.append(nv.load(p))))
    return states


@pytest.fixture
def terminations():
    """The SIGTERMs that reach the program's own handler."""
    received = []
    before = signal.signal(signal.SIGTERM, lambda *_: received.append(True))
    yield received
    signal.signal(signal.SIGTERM, before)


def volume(cells):
    return (cells.upper - cells.lower).prod(1).sum().item()


@pytest.mark.parametrize("threads", [0, 3])
def test_every_saved_state_covers_the_box_and_resumes(path, saved, threads):
    with ThreadPoolExecutor(threads or 1) as pool:
        executor = pool if threads else None
        result = nv.verify(*HILLS, method="interval", save=path, executor=executor)
    *states, last = saved
    assert result and last.to_data() == result.to_data()
    assert len(states) > 5 and {state.verdict for state in states} == {"UNKNOWN"}
    for state in states:
        assert volume(state.cells) + volume(state.open_cells) == pytest.approx(0.6, rel=1e-12)
    resumed = nv.verify(*HILLS, method="interval", resume=states[-2])
    assert resumed.trusted_cells > 0 and len(resumed.cells) == len(result.cells)


def test_no_saved_state_loses_the_cell_with_the_counterexample(path, saved):
    problem = spike, nv.Interval([0.0], [1.0]), nv.Inside(upper=0.5)
    with ThreadPoolExecutor(3) as pool:
        assert nv.verify(*problem, save=path, executor=pool).verdict == "FALSIFIED"
    assert len(saved) > 3
    for state in saved[:-1]:
        assert ((state.open_cells.lower < 0.3712345) & (state.open_cells.upper > 0.3712345)).any()


def test_sigterm_saves_and_then_reaches_the_program(path, terminations):
    def terminate(now):
        if now.verified_cells:
            signal.raise_signal(signal.SIGTERM)

    result = nv.verify(*HILLS, method="interval", save=path, progress=terminate)
    assert result.verdict == "UNKNOWN" and terminations == [True]
    assert len(nv.load(path).cells) == len(result.cells) > 0


def test_sigterm_saves_an_evaluation(path, terminations):
    data = torch.eye(2), torch.arange(2)
    report = nv.evaluate(
        lambda x: x, data, 0.1, save=path, progress=lambda _: signal.raise_signal(signal.SIGTERM)
    )
    assert report.interrupted and terminations == [True]
    assert (nv.load(path).certified, nv.load(path).unfinished) == (1, 1)


def test_an_error_leaves_the_cells_in_the_file(path):
    def fail(now):
        if now.verified_cells:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        nv.verify(*HILLS, method="interval", save=path, progress=fail)
    assert len(nv.load(path).cells) > 0


def test_a_refused_model_leaves_no_proved_cell(path, saved, monkeypatch):
    def refuse(*_):
        raise nv.UnsupportedModelError("It differs.")

    monkeypatch.setattr(SearchGuard, "finish", refuse)
    with pytest.raises(nv.UnsupportedModelError):
        nv.verify(*HILLS, method="interval", save=path)
    assert len(saved[-2].cells) > 0 and not any(saved)
    assert len(nv.load(path).cells) == 0


def test_a_bad_path_is_refused_before_the_search(tmp_path):
    with pytest.raises(nv.SpecificationError, match="folder does not exist"):
        nv.verify(*HILLS, save=tmp_path / "absent" / "run.json", progress=pytest.fail)


def test_a_folder_that_goes_away_does_not_end_the_run(tmp_path):
    (folder := tmp_path / "runs").mkdir()

    def remove(_):
        if folder.exists():
            folder.rename(tmp_path / "moved")

    with pytest.warns(UserWarning, match="earlier state"):
        assert nv.verify(*HILLS, save=folder / "run.json", progress=remove)


def test_a_pipe_gets_the_result_alone(path):
    os.mkfifo(path)
    read = []
    reader = threading.Thread(target=lambda: read.append(nv.load(path)))
    reader.start()
    nv.verify(*HILLS, save=path)
    reader.join()
    assert read[0].verdict == "SAFE"


def test_a_certificate_is_proved_again_and_never_trusted():
    certificate = nv.verify(*HILLS, method="interval")
    again = nv.verify(*HILLS, method="interval", resume=certificate, reprove=True)
    assert again and again.trusted_cells == 0
    assert again.stats.reach_calls == certificate.stats.reach_calls + len(certificate.cells)
    assert not nv.verify(*HILLS, resume=certificate, reprove=True, timeout=0)


def test_the_calls_of_a_saved_run_are_short():
    sizes = []
    for sizer in BatchSizer(), BatchSizer(is_saved=True):
        for _ in range(100):
            sizer.record(10, 1.0)
        sizes.append(sizer.size(3600))
    assert sizes == [100, 40]
