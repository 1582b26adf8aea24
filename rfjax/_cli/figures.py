"""A figure that is saved at the end of a command."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._formats.atomic import replacing
from .._utils.checks import as_choice, import_extra


@contextlib.contextmanager
def figure_file(path: Path | None, rows: float, columns: float) -> Iterator[Any]:
    """A matplotlib figure, or None without a path. Whatever can fail does so before the work."""
    if path is None:
        yield None
        return
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (5.5 * columns, 3 * rows), layout="constrained"
    )
    as_choice("kind of figure", path.suffix.lower(), (".png", ".pdf", ".svg", ".jpg"))
    with replacing(path) as temporary:
        yield figure
        figure.savefig(temporary, dpi=120)
    print(f"wrote {path}")
