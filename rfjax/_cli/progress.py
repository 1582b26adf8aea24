"""Printing each long step before it starts, and a sign of life while it runs."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

from .._utils.messages import LOGGER

QUIET_SECONDS = 5.0

Item = TypeVar("Item")


class _Steps(logging.Handler):
    started = time.monotonic()
    done: float | None = None  # the share of the step, where that is known
    has_bar = False

    def emit(self, record: logging.LogRecord) -> None:
        self.started = time.monotonic()
        self.done = None
        sys.stdout.flush()
        print(f"rfjax: {record.getMessage()}", file=sys.stderr, flush=True)

    def beat(self, ended: threading.Event) -> None:
        last = time.monotonic()
        while not ended.wait(QUIET_SECONDS / 5):
            now = time.monotonic()
            seconds = now - self.started
            if (
                now - max(last, self.started) >= max(QUIET_SECONDS, seconds / 5)
                and not self.has_bar
            ):
                state = "working" if self.done is None else f"{self.done:.0%} done"
                print(f"rfjax:   {state} after {seconds:.0f} s", file=sys.stderr, flush=True)
                last = now


_STEPS = _Steps()


@contextlib.contextmanager
def showing_steps() -> Iterator[None]:
    level = LOGGER.level
    ended = threading.Event()
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(_STEPS)
    _STEPS.started = time.monotonic()
    _STEPS.has_bar = False
    threading.Thread(target=_STEPS.beat, args=(ended,), daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        LOGGER.removeHandler(_STEPS)
        LOGGER.setLevel(level)


def tracked(items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items, with a bar on a terminal and a share now and then elsewhere."""
    console = Console(stderr=True)
    _STEPS.has_bar = console.is_terminal
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        for k, item in enumerate(progress.track(items, total, description="")):
            yield item
            _STEPS.done = (k + 1) / total
    _STEPS.has_bar = False
