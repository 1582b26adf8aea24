"""A solver outside JAX, run one ξ at a time, with a store of its finished runs."""

import concurrent.futures
import contextlib
import functools
import hashlib
import io
import os
import sqlite3
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._utils.arrays import ArrayLike, traced
from .._utils.checks import on_host
from .._utils.progress import Progress
from ._limit_state import FailedRuns, Point


class _Store:
    """Results by the digest of their ξ. Each is on disk as soon as it is put."""

    def __init__(self, folder: str | os.PathLike[str], model: Any) -> None:
        self.path = Path(folder).absolute() / "runs.sqlite"
        while isinstance(model, functools.partial):
            model = model.func
        name = getattr(model, "__name__", type(model).__name__)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._execute("CREATE TABLE IF NOT EXISTS runs (xi PRIMARY KEY, model, result)")
            others = self._execute("SELECT model FROM runs WHERE model != ? LIMIT 1", name)
        except (OSError, sqlite3.Error) as error:
            raise ValueError(f"Cannot keep runs in {folder}: {error}. Name a new folder.") from None
        if others:
            raise ValueError(
                f"{folder} holds runs of {others[0][0]!r}, not of {name!r}. Give each model a "
                "folder of its own."
            )
        self.name = name

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        with contextlib.closing(sqlite3.connect(self.path, timeout=60)) as connection, connection:
            return connection.execute(statement, values).fetchall()

    def get(self, digest: bytes) -> np.ndarray | None:
        rows = self._execute("SELECT result FROM runs WHERE xi = ?", digest)
        return np.load(io.BytesIO(rows[0][0])) if rows else None

    def put(self, digest: bytes, result: np.ndarray) -> None:
        np.save(file := io.BytesIO(), result)
        row = digest, self.name, file.getvalue()
        self._execute("INSERT OR REPLACE INTO runs VALUES (?, ?, ?)", *row)


def external(
    model: Callable[[Point], Any],
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    progress: bool = True,
) -> Callable[[ArrayLike], Float[np.ndarray, "S ..."]]:
    """Wrap a solver outside JAX, for `subset` or for the runs of `pce.fit`.

    If a run raises or returns no finite number, the rest of its batch still runs. Then `FailedRuns`
    is raised.

    Args:
        model: A plain function of one ξ, which is a NumPy array `(m,)`. As a limit state it returns
            one margin, or a list with one for each way to fail.
        executor: A `concurrent.futures.Executor` or a Dask client for the runs. By default they run
            here, in turn.
        store: A folder in which finished runs are kept, so that they are not run again.
        progress: Whether a long batch reports on standard error.

    Returns:
        A function from ξ of shape `(S, m)` to the results, of shape `(S, ...)`.

    Raises:
        TypeError: If the model is no function, or the executor has no `submit`.

    Example:
        >>> import rfjax as rf
        >>> g = rf.reliability.external(lambda xi: 3 - xi.sum())
        >>> g([[0.0, 1.0], [2.0, 2.0]]).tolist()
        [2.0, -1.0]
    """
    if not callable(model):
        raise TypeError(f"model must be a function of one xi, got {model!r:.60}.")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r:.60}.")
    kept = None if store is None else _Store(store, model)

    def keep(digest: bytes, run: Future[Any]) -> np.ndarray:
        result = on_host("the result", run.result())
        if kept is not None:
            kept.put(digest, result)
        return result

    def g(xi: ArrayLike) -> Float[np.ndarray, "S ..."]:
        if traced(xi):
            raise TypeError("An external model has no gradient. Use rf.reliability.subset.")
        if (xi := on_host("xi", xi)).ndim != 2 or not xi.size:
            raise ValueError(f"xi must have shape (S, m), one row a run; got shape {xi.shape}.")
        digests = [hashlib.sha256(row.tobytes()).digest() for row in xi]
        results = {x: None if kept is None else kept.get(x) for x in digests}
        rows = {x: row for x, row in zip(digests, xi) if results[x] is None}
        errors = {}
        report = Progress(progress, "failed")
        with contextlib.closing(_runs(model, rows, executor, keep)) as runs:
            for done, (digest, run) in enumerate(runs, 1):
                if (error := _fault(run)) is None:
                    results[digest] = keep(digest, run)
                else:
                    errors[digest] = error
                report(f"{done} of {len(rows)} runs", len(errors))
        if failed := [digest for digest in rows if digest in errors]:
            first = errors[failed[0]]
            cause = f"{type(first).__name__}: {first}".rstrip(".")
            raise FailedRuns(np.array([rows[digest] for digest in failed]), cause) from first
        if len(shapes := {np.shape(result) for result in results.values()}) > 1:  # type: ignore[arg-type]
            raise ValueError(f"The model must always return one shape, got {sorted(shapes)}.")
        return np.array([results[digest] for digest in digests])

    return g


def _fault(run: Future[Any]) -> BaseException | None:
    try:
        on_host("the result", run.result())
    except Exception as error:
        return error
    return None


def _runs(
    model: Any, rows: dict[bytes, Point], executor: Executor | None, keep: Any
) -> Generator[tuple[bytes, Future[Any]], None, None]:
    """Each row's digest and run, as they end. After an interrupt, those under way go to `keep`."""
    if executor is None:
        yield from ((digest, _here(model, row)) for digest, row in rows.items())
        return

    def keep_if_good(run: Future[Any]) -> None:
        if not run.cancelled() and run.exception() is None and _fault(run) is None:
            keep(pending[run], run)

    pending: dict[Future[Any], bytes] = {}
    try:
        for digest, row in rows.items():
            pending[executor.submit(model, row.copy())] = digest
        for run in concurrent.futures.as_completed(list(pending)):
            yield pending[run], run
            del pending[run]
    finally:
        for run in pending:
            run.cancel()
            run.add_done_callback(keep_if_good)


def _here(model: Any, row: Point) -> Future[Any]:
    run: Future[Any] = Future()
    try:
        run.set_result(model(row.copy()))
    except Exception as error:
        run.set_exception(error)
    return run
