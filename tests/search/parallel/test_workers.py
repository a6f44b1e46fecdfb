import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import loky
import pytest
import torch

from torchnodev.deadline import Deadline
from torchnodev.errors import UnsupportedModelError
from torchnodev.search.faults import Fault
from torchnodev.search.parallel.workers import Workers


def run_all(workers, tasks):
    tasks, finished, deadline = list(tasks), [], Deadline(120)
    count = len(tasks)
    while len(finished) < count:
        while tasks and workers.idle:
            workers.submit(tasks.pop(0))
        if outcome := workers.collect(deadline):
            finished.append(outcome)
    return finished


BOTH_THREADS = threading.Barrier(2, timeout=120)


def note_the_thread(shared, _):
    shared.append(threading.get_ident())
    BOTH_THREADS.wait()  # So that neither thread can take all the tasks.
    return list(shared), torch.is_grad_enabled()


def test_each_thread_keeps_its_own_copy_and_has_plain_modes():
    shared = []
    with ThreadPoolExecutor(2) as executor:
        workers = Workers(note_the_thread, shared, executor=executor)
        workers.start()
        assert workers.idle == 2
        values = [outcome.result() for outcome in run_all(workers, range(12))]
        workers.close()
        assert executor.submit(abs, -1).result() == 1
    assert not shared and all(len(set(seen)) == 1 and not grad for seen, grad in values)
    assert sum(len(seen) == 1 for seen, _ in values) == 2


@pytest.mark.parametrize(
    ("raised", "seen"), [(KeyError, Fault), (UnsupportedModelError, UnsupportedModelError)]
)
def test_errors_come_back_with_their_task(raised, seen):
    def fail(_, task):
        raise raised(task)

    with ThreadPoolExecutor(1) as executor:
        workers = Workers(fail, None, executor=executor)
        workers.start()
        with pytest.raises(seen, match="seven"):
            run_all(workers, ["seven"])[0].result()


def test_a_task_that_is_always_lost_is_given_up():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    workers = Workers(max, 0, executor=executor)
    workers.start()
    with pytest.raises(Fault, match="lost 3 times"):
        run_all(workers, [1])[0].result()


def test_a_killed_workers_task_is_run_again_and_no_process_is_left(tmp_path):
    def die_twice(folder, _):
        if len(list(folder.iterdir())) < 2:
            (folder / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid()

    # The first death breaks the user's executor, and the second is of a process of our own.
    executor = loky.ProcessPoolExecutor(1, env={"PYTHONFAULTHANDLER": ""})
    workers = Workers(die_twice, tmp_path, executor=executor)
    try:
        workers.start()
        pid = run_all(workers, [0])[0].result()
    finally:
        workers.close()
        executor.shutdown()
    assert pid != os.getpid() and len(workers.warnings) == 1
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_a_daemonic_process_works_alone(monkeypatch):
    monkeypatch.setattr("multiprocessing.current_process", lambda: SimpleNamespace(daemon=True))
    workers = Workers(pow, 2, count=2)
    workers.start()
    workers.submit(5)
    assert workers.collect(Deadline()).result() == 32 and "daemonic" in workers.warnings[0]


class Unloadable:
    def __reduce__(self):
        return int, ("another version",)


def test_a_payload_that_does_not_load_is_named():
    with ThreadPoolExecutor(1) as executor:
        workers = Workers(pow, Unloadable(), executor=executor)
        workers.start()
        (finished,) = run_all(workers, [5])
    assert "another version" in str(finished.error)
