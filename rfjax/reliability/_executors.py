"""Running a batch on an executor, with retries, and without losing a run that has ended."""

import collections
import contextlib
import dataclasses
import math
import queue
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

import numpy as np

from .._utils import guarded_call as worker_module
from .._utils.checks import on_host
from .._utils.guarded_call import guarded_call
from .._utils.progress import announce
from ._limit_state import Point

POLL_SECONDS = 1.0  # between looks at whether a Dask client is still open
# Dask cannot tell a run that has begun from one that waits. So it gets only this many runs for each
# of its threads at a time, all of which an interrupt waits for. The surplus lets a cluster grow.
RUNS_PER_THREAD = 1.25

Outcome = np.ndarray | BaseException  # a result, or the model's fault


@dataclasses.dataclass
class Runner:
    model: Callable[[Point], Any]
    executor: Any  # None runs here
    timeout: float | None
    retries: int

    def __post_init__(self) -> None:
        if hasattr(self.executor, "get_executor"):  # a Dask client
            self.executor = self.executor.get_executor(pure=False)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {self.executor!r:.60}."
            )
        self.client = None
        if type(self.executor).__module__.startswith("distributed"):
            import cloudpickle

            cloudpickle.register_pickle_by_value(worker_module)  # so that workers need no rfjax
            self.client = self.executor._client
            self.executor = self.client.get_executor(**{**self.executor._kwargs, "pure": False})

    def run(self, rows: dict[bytes, Point], ended: Callable[[bytes, Outcome], None]) -> None:
        """Call `ended` with each row's last outcome. Raises if the executor fails."""
        if self.executor is not None:
            _Batch(self, rows, ended).run()
            return
        for key, xi in rows.items():
            for _ in range(1 + self.retries):
                outcome = _checked(*guarded_call(self.model, xi.copy(), self.timeout))
                if not isinstance(outcome, BaseException):
                    break
            ended(key, outcome)


class _Batch:
    def __init__(
        self, runner: Runner, rows: dict[bytes, Point], ended: Callable[[bytes, Outcome], None]
    ) -> None:
        self.runner = runner
        self.rows = rows
        self.ended = ended
        self.waiting = collections.deque(rows)
        self.attempts: collections.Counter[bytes] = collections.Counter()
        self.submitted: dict[Future[Any], bytes] = {}
        # `as_completed` never returns a run that the executor's shutdown has cancelled.
        self.done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.fault: BaseException | None = None
        self.window = self._window()

    def run(self) -> None:
        try:
            self._submit()
            while self.submitted:
                self._collect()
                self._submit()
        except BaseException:
            self._wind_down()
            raise
        if self.fault is not None:
            raise RuntimeError(
                f"The executor failed, so this is no result of the model: {self.fault!r:.400}. A "
                "worker may have died or been shut down, or the model or its result cannot be "
                "pickled. A pool of processes needs a function at the top level of a module. A "
                "store keeps the runs that ended."
            ) from self.fault

    def _window(self) -> float:
        """How many runs to have with the executor at a time."""
        if self.runner.client is None:
            return math.inf
        with contextlib.suppress(Exception):  # A closed client fails at the first run instead.
            return int(RUNS_PER_THREAD * sum(self.runner.client.nthreads().values())) + 1
        return 1

    def _submit(self) -> None:
        runner = self.runner
        while self.waiting and self.fault is None and len(self.submitted) < self.window:
            key = self.waiting.popleft()
            try:
                future = runner.executor.submit(
                    guarded_call, runner.model, self.rows[key].copy(), runner.timeout
                )
            except Exception as error:
                self.fault = error
                return
            self.attempts[key] += 1
            self.submitted[future] = key
            future.add_done_callback(self.done.put)

    def _collect(self) -> None:
        """Wait a moment for one run to end."""
        client = self.runner.client
        try:
            future = self.done.get(timeout=POLL_SECONDS)
        except queue.Empty:
            self.window = self._window()
            if client is not None and client.status in ("closing", "closed"):
                self.fault = CancelledError("the Dask client was closed")
                self.submitted.clear()
            return
        key = self.submitted[future]
        may_retry = self.attempts[key] <= self.runner.retries
        if future.cancelled():
            self.fault = self.fault or CancelledError("its runs were cancelled")
        elif (fault := future.exception()) is not None:
            if not isinstance(fault, Exception):  # such as an interrupt in a worker
                raise fault
            if may_retry and client is not None:  # Only Dask replaces a worker that has died.
                self.waiting.append(key)
            else:
                self.fault = self.fault or fault
        elif isinstance(outcome := _checked(*future.result()), BaseException) and may_retry:
            self.waiting.append(key)
        else:
            self.ended(key, outcome)
        del self.submitted[future]

    def _wind_down(self) -> None:
        """After an interrupt, no further run begins, and those under way are kept."""

        def keep(future: Future[Any]) -> None:
            if not future.cancelled() and future.exception() is None:
                self.ended(self.submitted[future], _checked(*future.result()))

        client = self.runner.client
        if client is None:
            for future in self.submitted:
                future.cancel()
            for future in self.submitted:
                future.add_done_callback(keep)
            return
        # A cluster stops its runs when the program ends, so they must be waited for here.
        announce(f"waiting for {len(self.submitted)} runs; interrupt again to give them up")
        try:
            for future in self.submitted:
                while not future.done() and client.status == "running":
                    with contextlib.suppress(queue.Empty):
                        self.done.get(timeout=POLL_SECONDS)
                if future.done():
                    keep(future)
        finally:
            for future in self.submitted:
                future.cancel()


def _checked(result: Any, error: BaseException | None) -> Outcome:
    if error is not None:
        return error
    try:
        return on_host("the result", result)
    except (ValueError, TypeError) as fault:
        return fault
