"""Running `function(shared, task)` here, on processes of our own, or on a user's executor."""

import multiprocessing
import pickle
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from torchnodev.deadline import Deadline
from torchnodev.messages import describe
from torchnodev.search.faults import Fault, interrupts_delayed
from torchnodev.search.parallel.cluster import Cluster
from torchnodev.search.parallel.processes import Process, cores
from torchnodev.search.parallel.serving import attempt, serve

Task = TypeVar("Task")
Value = TypeVar("Value")

_TRIES = 3  # For one task, and for starting a process.
_LONGEST_WAIT = 0.5  # Seconds. On some systems Ctrl-C cannot end a wait.


class Finished(NamedTuple, Generic[Task, Value]):
    """A task with its value, or with a refusal, OutOfTime or a Fault."""

    task: Task
    value: Value | None
    error: Exception | None

    def result(self) -> Value:
        if self.error is not None:
            raise self.error
        return self.value  # type: ignore[return-value]


class _Job(NamedTuple):
    task: Any
    losses: int = 0
    process: Process | None = None


class Workers(Generic[Task, Value]):
    """Submit up to `idle` tasks, `collect` one, and repeat. Always `close` in the end.

    Tasks run in this process until `start` is called and a worker is ready, and never after that.
    Each worker, be it a thread, gets its own copy of `shared` once and keeps it between tasks.
    With an `executor`, `count` is the number of tasks to keep in it; 1 stands for its size.
    """

    def __init__(
        self,
        function: Callable[[Any, Task], Value],
        shared: Any,
        count: int = 1,
        executor: Executor | None = None,
    ) -> None:
        self.warnings: list[str] = []
        self._function, self._shared = function, shared
        self._count, self._executor = count, executor
        self._key = uuid.uuid4().hex
        self._cluster = Cluster(executor, self._key) if Cluster.is_behind(executor) else None
        self._started, self._here = False, True
        self._failed_starts = 0
        self._processes: list[Process] = []
        self._waiting: deque[_Job] = deque()
        self._running: dict[Future[Any], _Job] = {}

    def start(self) -> None:
        """Call in the workers, without waiting for them. Further calls do nothing."""
        if self._started:
            return
        self._started = True
        if self._executor is not None:
            self._here = False
            size = self._open_executor() or cores()
            self._count = self._count if self._count > 1 else size
        elif self._count > 1 and multiprocessing.current_process().daemon:
            self.warnings.append("A daemonic process cannot start workers, so it worked alone.")
        elif self._count > 1:
            self._add_processes()

    @property
    def idle(self) -> int:
        """How many more tasks could begin at once."""
        ready = len(self._ready())
        self._here &= not ready
        places = 1 if self._here else self._count if self._executor is not None else max(ready, 1)
        return max(0, places - len(self._waiting) - len(self._running))

    def submit(self, task: Task) -> None:
        self._waiting.append(_Job(task))

    def collect(self, deadline: Deadline) -> Finished[Task, Value] | None:
        """The next task to finish, or None after a short while. Raises OutOfTime or a Fault."""
        deadline.check()
        self._replace_failed_starts()
        if self._here and self._waiting:
            task = self._waiting.popleft().task
            return Finished(task, *attempt(self._function, self._shared, task))
        self._dispatch()
        starting = [process.started for process in self._processes if not process.started.done()]
        seconds = min(deadline.remaining, _LONGEST_WAIT)
        wait([*self._running, *starting], seconds, FIRST_COMPLETED)
        done = next((future for future in self._running if future.done()), None)
        return None if done is None else self._receive(done, self._running.pop(done))

    def close(self) -> None:
        """Kill our own processes. A user's executor is only relieved of our waiting tasks."""
        with interrupts_delayed():
            while self._processes:
                self._processes.pop().stop()
            for future, job in self._running.items():
                if job.process is None:
                    future.cancel()
            self._running.clear()
            if self._cluster is not None and self._started:
                self._cluster.close()

    @cached_property
    def _payload(self) -> bytes:
        import cloudpickle  # Unlike pickle, it can send a class that a notebook defines.

        try:
            return cloudpickle.dumps((self._function, self._shared))
        except Exception as error:
            raise Fault(f"The problem cannot be sent to a worker: {describe(error)}.") from error

    def _open_executor(self) -> int | None:
        """How many tasks the user's executor runs at once. There is no public way to ask."""
        if self._cluster is None:
            return getattr(self._executor, "_max_workers", None)
        payload = self._payload
        try:
            return self._cluster.open(payload)
        except Exception as error:
            raise Fault(f"The cluster cannot be reached: {describe(error)}.") from error

    def _ready(self) -> list[Process]:
        return [p for p in self._processes if p.started.done() and not p.started.exception()]

    def _add_processes(self) -> None:
        try:
            while len(self._processes) < self._count:
                with interrupts_delayed():
                    self._processes.append(Process(self._count, self._function.__module__))
        except OSError as error:
            raise Fault(f"A worker could not be started: {describe(error)}.") from error

    def _replace(self, process: Process) -> None:
        with interrupts_delayed():
            self._processes.remove(process)
            process.stop()
        self._add_processes()

    def _replace_failed_starts(self) -> None:
        for process in list(self._processes):
            if process.started.done() and (error := process.started.exception()):
                self._failed_starts += 1
                if self._failed_starts >= _TRIES * self._count:
                    raise Fault(f"The workers do not start: {describe(error)}.")
                self._replace(process)

    def _dispatch(self) -> None:
        busy = [job.process for job in self._running.values()]
        free = [process for process in self._ready() if process not in busy]
        while self._waiting and (free or self._executor is not None):
            self._send(self._waiting.popleft()._replace(process=free.pop() if free else None))

    def _send(self, job: _Job, payload: bytes | None = None) -> None:
        executor = self._executor if job.process is None else job.process.executor
        if executor is None:  # The user's has broken since this job was first sent.
            self._waiting.appendleft(job)
            return
        task = pickle.dumps(job.task)
        with interrupts_delayed():
            try:
                if self._cluster is not None and job.process is None:
                    future = self._cluster.submit(task)
                else:
                    future = executor.submit(serve, self._key, payload, task)
            except Exception as error:
                future = Future()
                future.set_exception(error)
            self._running[future] = job

    def _receive(self, future: Future[Any], job: _Job) -> Finished[Task, Value] | None:
        try:
            reply = future.result()
        except Exception as error:  # Not the function's: its errors come inside the reply.
            return self._recover(job, error)
        if reply is None:
            self._send(job, self._payload)
            return None
        return Finished(job.task, *pickle.loads(reply))

    def _recover(self, job: _Job, error: Exception) -> Finished[Task, Value] | None:
        if job.losses + 1 < _TRIES:
            self._waiting.appendleft(_Job(job.task, job.losses + 1))
        if job.process is not None:
            self._replace(job.process)
        elif isinstance(error, BrokenExecutor) and self._executor is not None:
            # Not in this process: the task that killed a worker might kill it too.
            self.warnings.append("The executor broke, so local processes took over its work.")
            self._executor, self._count = None, min(self._count, cores())
            self._add_processes()
        if job.losses + 1 < _TRIES:
            return None
        fault = Fault(f"A worker was lost {_TRIES} times on the same batch: {describe(error)}.")
        return Finished(job.task, None, fault)
