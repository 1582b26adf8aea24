"""A solver outside JAX, run one ξ at a time, with a store of its finished runs."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import Float

from .._utils.arrays import ArrayLike, traced
from .._utils.checks import as_count, as_positive, expect, on_host
from .._utils.messages import show
from .._utils.progress import Progress
from ._executors import Outcome, Runner
from ._limit_state import FailedRuns, Point
from ._model_identity import name_of, state_of, version_of
from ._store import Run, Store, telling_runs

MAX_REPEATS = 8  # of stored runs, if none has a result of its own
SAME_RESULT = 1e-6  # the relative difference that a solver's round-off may make


def external(
    model: Callable[[Point], Any],
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    timeout: float | None = None,
    retries: int = 0,
    version: str | None = None,
    progress: bool = True,
) -> Callable[[ArrayLike], Float[np.ndarray, "S ..."]]:
    """Wrap a solver outside JAX, for `subset`, `bounds` or the runs of `pce.fit`.

    If a run raises, times out or returns no finite number, the rest of its batch still runs. Then
    `FailedRuns` is raised. A fault of the executor raises `RuntimeError` instead.

    Args:
        model: A plain function of one ξ, which is a NumPy array `(m,)`. As a limit state it returns
            one margin, or a list with one for each way to fail.
        executor: A `concurrent.futures.Executor` or a Dask client for the runs. By default they run
            here, in turn.
        store: A folder in which finished runs are kept, so that they are not run again. One of them
            is repeated before any is used, and another result is an error.
        timeout: The seconds after which a run has failed, counted from its start. It is given up,
            but not stopped: give a solver's `subprocess.run` a timeout too.
        retries: How often a run that has failed is tried again.
        version: The name under which the store keeps these runs. By default, a digest of the
            model's code and of the arguments that `functools.partial` binds.
        progress: Whether a long batch reports on standard error.

    Returns:
        A function from ξ of shape `(S, m)` to the results, of shape `(S, ...)`.

    Raises:
        TypeError: If the model is no function, or the executor has no `submit`.
        ValueError: If the store is that of a model with another name.

    Example:
        >>> import rfjax as rf
        >>> g = rf.reliability.external(lambda xi: 3 - xi.sum())
        >>> g([[0.0, 1.0], [2.0, 2.0]]).tolist()
        [2.0, -1.0]
    """
    if not callable(model):
        raise TypeError(f"model must be a function of one xi, got {model!r:.60}.")
    expect("version", version, str | None, "a text")
    timeout = None if timeout is None else as_positive("timeout", timeout)
    runner = Runner(model, executor, timeout, as_count("retries", retries, 0))
    kept = None if store is None else Store(store, name_of(model), version or version_of(model))
    return _External(runner, kept, progress)


class _External:
    def __init__(self, runner: Runner, store: Store | None, progress: bool) -> None:
        self.runner = runner
        self.store = store
        self.progress = progress
        self.checked_state: str | None = None  # the model's when it last agreed with the store
        self.answered: set[bytes] = set()  # since then

    def __call__(self, xi: ArrayLike) -> Float[np.ndarray, "S ..."]:
        if traced(xi):
            raise TypeError("An external model has no gradient. Use rf.reliability.subset.")
        if (xi := on_host("xi", xi)).ndim != 2 or not xi.size:
            raise ValueError(f"xi must have shape (S, m), one row a run; got shape {xi.shape}.")
        keys = [hashlib.sha256(row.tobytes()).digest() for row in xi]
        rows = dict(zip(keys, xi))
        results = self._stored(rows)
        errors: dict[bytes, BaseException] = {}
        new = {key: row for key, row in rows.items() if key not in results}
        report = Progress(self.progress, "failed")

        def ended(key: bytes, outcome: Outcome) -> None:
            if isinstance(outcome, BaseException):
                errors[key] = outcome
            else:
                results[key] = outcome
                if self.store is not None:
                    self.store.put(key, Run(rows[key], outcome))
            report(f"{len(results) + len(errors)} of {len(rows)} runs", len(errors))

        self.runner.run(new, ended)
        if self.store is not None:  # What the runs themselves have changed is no other model.
            self.checked_state = state_of(self.runner.model)
        if len(shapes := {result.shape for result in results.values()}) > 1:
            raise ValueError(f"The model must always return one shape, got {sorted(shapes)}.")
        gap = np.full(next(iter(shapes), ()), np.nan)
        table = np.array([results.get(key, gap) for key in keys])
        if failed := [key for key in new if key in errors]:
            first = errors[failed[0]]
            cause = f"{type(first).__name__}: {first}".rstrip(".")
            points = np.array([rows[key] for key in failed])
            raise FailedRuns(points, cause, table if results else None) from first
        if self.store is not None:
            self.answered.update(rows)
        return table

    def _stored(self, rows: dict[bytes, Point]) -> dict[bytes, np.ndarray]:
        """The stored results of these rows, once the model has shown them to be its own."""
        if self.store is None:
            return {}
        found = {key: x for key in rows if (x := self.store.get(key)) is not None}
        # Rows that come again begin another study, and anything may have changed before it.
        comes_again = not self.answered.isdisjoint(rows)
        if comes_again or self.checked_state != state_of(self.runner.model):
            runs = {run.xi.tobytes(): run for run in self.store.repeatable()}
            runs |= {rows[key].tobytes(): Run(rows[key], x) for key, x in found.items()}
            self._repeat(list(runs.values()))
            self.answered.clear()
        if earlier := self.store.without_version(rows):
            self._repeat(list(earlier.values()))
            self.store.adopt()
            for key, run in earlier.items():  # now with their ξ
                self.store.put(key, run)
                found[key] = run.result
        return found

    def _repeat(self, stored: list[Run]) -> None:
        """Raise unless the model gives again what the store has."""
        assert self.store is not None
        runs = {run.xi.tobytes(): run for run in telling_runs(stored, MAX_REPEATS)}
        outcomes: dict[bytes, Outcome] = {}
        self.runner.run({key: run.xi for key, run in runs.items()}, outcomes.__setitem__)
        for key, (xi, expected) in runs.items():
            outcome = outcomes[key]
            if isinstance(outcome, BaseException):
                raise ValueError(
                    f"{self.store.folder} has a result at xi = {show(xi)}, where the model now "
                    f"fails with {outcome!r:.200}. Mend it or, if it is another model, name a new "
                    "folder."
                ) from outcome
            is_same = outcome.shape == expected.shape
            if not (is_same and np.allclose(outcome, expected, rtol=SAME_RESULT, atol=0)):
                raise ValueError(
                    f"{self.store.folder} holds runs of another model: at xi = {show(xi)} it has "
                    f"{show(expected)}, and this model gives {show(outcome)}. Name a new folder, "
                    "or another version=. A model that is random in itself cannot use a store."
                )
