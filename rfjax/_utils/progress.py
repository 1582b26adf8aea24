"""Telling the user that a long run is alive.

`announce` names a step before it starts. It goes to the logger `rfjax`, which is silent unless the
program turns it on, as `showing_steps` does for the command line. `Progress` is for the loops of
functions that take `progress=`. All print only after `QUIET_SECONDS` without a line.
"""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator

from .messages import layer_prefix

LOGGER = logging.getLogger("rfjax")
QUIET_SECONDS = 5.0  # A shorter run stays silent. After a longer silence, people suspect a hang.


def announce(step: str) -> None:
    LOGGER.info(layer_prefix() + step)


def _print(line: str) -> None:
    sys.stdout.flush()  # so that the two streams stay in order in one file
    print(line, file=sys.stderr, flush=True)


class Progress:
    """A line on standard error every few seconds, with the stage and the value of a quantity."""

    interval = QUIET_SECONDS

    def __init__(self, enabled: bool, quantity: str, digits: int = 8) -> None:
        self.enabled = enabled
        self.quantity = quantity
        self.digits = digits
        self.started = self.shown = time.monotonic()

    def __call__(self, stage: str, value: float) -> None:
        now = time.monotonic()
        if self.enabled and now - self.shown >= self.interval:
            self.shown = now
            _print(f"{now - self.started:5.0f} s  {stage}: {self.quantity} {value:.{self.digits}g}")


class _Steps(logging.Handler):
    """Prints each announced step, and a line now and then while it lasts."""

    started = time.monotonic()
    done: float | None = None  # the share of the step, where that is known
    has_bar = False  # whether a progress bar already shows that the step is alive

    def emit(self, record: logging.LogRecord) -> None:
        self.started = time.monotonic()
        self.done = None
        _print(f"rfjax: {record.getMessage()}")

    def heartbeat(self, ended: threading.Event) -> None:
        last = time.monotonic()
        while not ended.wait(QUIET_SECONDS / 5):
            now = time.monotonic()
            seconds = now - self.started
            pause = max(QUIET_SECONDS, seconds / 5)  # A long step prints ever less often.
            if now - max(last, self.started) >= pause and not self.has_bar:
                state = "working" if self.done is None else f"{self.done:.0%} done"
                _print(f"rfjax:   {state} after {seconds:.0f} s")
                last = now


STEPS = _Steps()


@contextlib.contextmanager
def showing_steps() -> Iterator[None]:
    """Print the steps that are announced in this block."""
    level = LOGGER.level
    ended = threading.Event()
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(STEPS)
    STEPS.started = time.monotonic()
    STEPS.has_bar = False
    threading.Thread(target=STEPS.heartbeat, args=(ended,), daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        LOGGER.removeHandler(STEPS)
        LOGGER.setLevel(level)
