"""Keeping what a command prints and warns of, for its report."""

import contextlib
import io
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, TextIO


class Record(NamedTuple):
    printed: io.StringIO
    warnings: list[str]


class _Tee(io.TextIOBase):
    def __init__(self, *streams: TextIO) -> None:
        self.streams = streams

    def write(self, text: str) -> int:
        for stream in self.streams:
            stream.write(text)
        return len(text)

    def flush(self) -> None:
        self.streams[0].flush()


@contextlib.contextmanager
def recording() -> Iterator[Record]:
    """Everything is still shown as well."""
    printed = io.StringIO()
    with recording_warnings() as warned, contextlib.redirect_stdout(_Tee(sys.stdout, printed)):
        yield Record(printed, warned)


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
