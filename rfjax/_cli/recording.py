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
    record = Record(io.StringIO(), [])
    show = warnings.showwarning

    def show_and_keep(message: Any, *arguments: Any, **options: Any) -> None:
        record.warnings.append(str(message))
        show(message, *arguments, **options)

    warnings.showwarning = show_and_keep
    try:
        with contextlib.redirect_stdout(_Tee(sys.stdout, record.printed)):
            yield record
    finally:
        warnings.showwarning = show
