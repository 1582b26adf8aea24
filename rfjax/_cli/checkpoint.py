"""Keeping the finished layers of a fit, so that a fit that is stopped goes on from them."""

import json
import threading
from pathlib import Path
from typing import Any, NamedTuple

from .._formats.atomic import replacing
from .._formats.models.model import Layer
from .._formats.models.posterior_toml import data_digest, digest
from .._formats.tables.table import Table
from .._utils.progress import announce
from .._version import __version__


class FinishedLayer(NamedTuple):
    report: str  # with all details
    summary: str  # what is printed without --verbose
    layer: str  # this and the next are TOML, for the model file
    posterior: str
    converged: bool
    warnings: list[str]


def job_digest(layer: Layer, table: Table, options: dict[str, Any]) -> str:
    """Of all that a layer's result depends on."""
    rows = table.holes.tolist(), table.lines.tolist(), data_digest(table)
    return digest([__version__, layer.region, layer.document, layer.fit, options, rows])


class Checkpoint:
    """A file beside the model file. It is removed when that is written."""

    def __init__(self, out: Path) -> None:
        self.path = out.with_name(f"{out.name}.unfinished.json")
        self.lock = threading.Lock()
        try:
            stored = json.loads(self.path.read_text("utf-8"))
            self.layers = {key: FinishedLayer(**parts) for key, parts in stored.items()}
        except (OSError, ValueError, TypeError, AttributeError):
            self.layers = {}

    def get(self, key: str) -> FinishedLayer | None:
        return self.layers.get(key)

    def put(self, key: str, finished: FinishedLayer) -> None:
        with self.lock, replacing(self.path) as path:
            self.layers[key] = finished
            path.write_text(
                json.dumps({key: x._asdict() for key, x in self.layers.items()}), "utf-8"
            )
        announce(f"this layer is kept in {self.path}: if the fit stops, run it again to go on")

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
