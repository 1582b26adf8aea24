"""Showing a command's latest step: as a bar on a terminal, and elsewhere as a line now and then."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator

from .._utils.progress import LOGGER, QUIET_SECONDS, print_line


class _Latest(logging.Handler):
    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self.verbose = verbose
        self.step = "working"
        self.share: float | None = None  # of that step that is done
        self.started = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.share = getattr(record, "share", None)
        if self.share is None:
            self.step = record.getMessage()
        if self.verbose and record.levelno >= logging.INFO:
            print_line(f"rfjax: {self.step}")

    def line(self) -> str:
        done = "" if (share := self.share) is None else f", {share:.0%} done"
        return f"{time.monotonic() - self.started:5.0f} s  {self.step}{done}"


@contextlib.contextmanager
def showing_progress(verbose: bool = False) -> Iterator[None]:
    """With `verbose`, also print each announced step."""
    latest = _Latest(verbose)
    level = LOGGER.level
    LOGGER.setLevel(logging.DEBUG)
    LOGGER.addHandler(latest)
    try:
        with (_bar if sys.stderr.isatty() else _lines)(latest):
            yield
    finally:
        LOGGER.removeHandler(latest)
        LOGGER.setLevel(level)


@contextlib.contextmanager
def _bar(latest: _Latest) -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def frame() -> Table:
        row = Table.grid()
        share = latest.share
        bar = ProgressBar(None if share is None else 1, share or 0, width=20)
        row.add_row(bar, Text(latest.line(), no_wrap=True, overflow="ellipsis"))
        return row

    # What the command prints goes above the bar, and stays as it is.
    console = Console(file=sys.stderr, soft_wrap=True, markup=False, highlight=False, emoji=False)
    with Live(
        console=console, get_renderable=frame, transient=True, redirect_stdout=sys.stdout.isatty()
    ):
        console.show_cursor()  # A signal ends the process at once, and would leave it hidden.
        yield


@contextlib.contextmanager
def _lines(latest: _Latest) -> Iterator[None]:
    ended = threading.Event()

    def run() -> None:
        """A long run prints ever less often."""
        while not ended.wait(max(QUIET_SECONDS, (time.monotonic() - latest.started) / 4)):
            print_line(f"rfjax: {latest.line()}")

    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
