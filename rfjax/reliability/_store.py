"""A store of finished runs, each known by its model's version and the digest of its ξ.

The table `runs` is that of release 09572f1, which knew a model by its name alone and kept no ξ. Its
rows move to `results` once a model has repeated one of them.
"""

import collections
import contextlib
import io
import os
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._utils.messages import warn
from ._limit_state import Point

KEPT_POINTS = 64  # The ξ of this many first runs is kept, and that of each new lowest result.


class Run(NamedTuple):
    xi: Point
    result: np.ndarray


class Store:
    """Each run is on disk as soon as it is put."""

    def __init__(self, folder: str | os.PathLike[str], name: str, version: str) -> None:
        self.folder = folder
        self.path = Path(folder).absolute() / "runs.sqlite"
        self.name = name
        self.version = version
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._execute("CREATE TABLE IF NOT EXISTS runs (xi PRIMARY KEY, model, result)")
            self._execute(
                "CREATE TABLE IF NOT EXISTS results "
                "(version, xi, model, result, point, PRIMARY KEY (version, xi))"
            )
            names = self._execute("SELECT model FROM runs UNION SELECT model FROM results")
            versions = dict(self._execute("SELECT version, COUNT(*) FROM results GROUP BY version"))
        except (OSError, sqlite3.Error) as error:
            raise ValueError(f"Cannot keep runs in {folder}: {error}. Name a new folder.") from None
        if others := [other for (other,) in names if other != name]:
            raise ValueError(
                f"{folder} holds runs of {others[0]!r}, not of {name!r}. Give each model a folder "
                "of its own."
            )
        if versions and version not in versions:
            other = max(versions, key=lambda key: versions[key])
            warn(
                f"{folder} holds {versions[other]:,} runs of another version of {name!r}, with "
                "other code or arguments. They are kept, but not used. If their results still "
                f"hold, pass version={other!r}."
            )
        kept = self.repeatable()
        self.points = len(kept)
        self.lowest = min((_least(run) for run in kept), default=np.inf)

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        with contextlib.closing(sqlite3.connect(self.path, timeout=60)) as connection, connection:
            return connection.execute(statement, values).fetchall()

    def get(self, digest: bytes) -> np.ndarray | None:
        query = "SELECT result FROM results WHERE version = ? AND xi = ?"
        return next((_loaded(x) for (x,) in self._execute(query, self.version, digest)), None)

    def put(self, digest: bytes, run: Run) -> None:
        point = _saved(run.xi) if self.points < KEPT_POINTS or _least(run) < self.lowest else None
        self.lowest = min(self.lowest, _least(run))
        self.points += 1
        row = self.version, digest, self.name, _saved(run.result), point
        self._execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?, ?)", *row)

    def repeatable(self) -> list[Run]:
        """The runs whose ξ was kept."""
        query = "SELECT point, result FROM results WHERE version = ? AND point IS NOT NULL"
        return [Run(*map(_loaded, row)) for row in self._execute(query, self.version)]

    def without_version(self, rows: dict[bytes, Point]) -> dict[bytes, Run]:
        """Those of these runs that are in the table of release 09572f1."""
        if not self._execute("SELECT 1 FROM runs LIMIT 1"):
            return {}
        query = "SELECT result FROM runs WHERE xi = ?"
        return {
            key: Run(xi, _loaded(x))
            for key, xi in rows.items()
            for (x,) in self._execute(query, key)
        }

    def adopt(self) -> None:
        """Take the runs that have no version as this version's."""
        with contextlib.closing(sqlite3.connect(self.path, timeout=60)) as connection, connection:
            copy = "INSERT OR IGNORE INTO results SELECT ?, xi, model, result, NULL FROM runs"
            connection.execute(copy, [self.version])
            connection.execute("DELETE FROM runs")


def telling_runs(runs: list[Run], most: int) -> list[Run]:
    """The runs whose repeat best shows a change of the model.

    That is the one nearest to failure among those with a result of their own. A result that many
    share, such as a cap, may well be another model's too. If all are shared, it takes several.
    """
    counts = collections.Counter(run.result.tobytes() for run in runs)
    ordered = sorted(runs, key=_least)
    unique = [run for run in ordered if counts[run.result.tobytes()] == 1]
    return unique[:1] or ordered[:: max(len(ordered) // most, 1)]


def _least(run: Run) -> float:
    return float(run.result.min(initial=np.inf))


def _saved(array: np.ndarray) -> bytes:
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def _loaded(raw: bytes) -> np.ndarray:
    return np.load(io.BytesIO(raw))
