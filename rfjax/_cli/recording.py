"""Keeping a command's warnings, for its report or its record."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """A list that grows with each warning that is shown."""
    warned: list[str] = []
    show = warnings.showwarning

    def show_and_keep(message: Any, *arguments: Any, **options: Any) -> None:
        warned.append(str(message))
        show(message, *arguments, **options)

    warnings.showwarning = show_and_keep
    try:
        yield warned
    finally:
        warnings.showwarning = show
