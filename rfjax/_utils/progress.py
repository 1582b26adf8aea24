"""Telling the user that a long run is alive.

Work states its steps to the logger `rfjax`, from any thread. A command shows them from there.
"""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from .messages import layer_prefix

LOGGER = logging.getLogger("rfjax")
QUIET_SECONDS = 5.0  # A shorter run prints no line. After a longer silence, people suspect a hang.

Item = TypeVar("Item")


def announce(step: str) -> None:
    """Name a step before it starts."""
    LOGGER.info(layer_prefix() + step)


def tracked(items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items of the step that was just announced, with the share of them that is done."""
    for done, item in enumerate(items, 1):
        yield item
        LOGGER.debug("%d of %d done", done, total, extra={"share": done / total})


class Progress:
    """For the loop of a function that takes `progress=`: its stage, and the value of a quantity.

    If the logger does not take such details, one is printed now and then.
    """

    interval = QUIET_SECONDS

    def __init__(self, enabled: bool, quantity: str, digits: int = 8) -> None:
        self.enabled = enabled
        self.quantity = quantity
        self.digits = digits
        self.started = self.shown = time.monotonic()

    def __call__(self, stage: str, value: float) -> None:
        if not self.enabled:
            return
        step = f"{layer_prefix()}{stage}: {self.quantity} {value:.{self.digits}g}"
        if LOGGER.isEnabledFor(logging.DEBUG):
            LOGGER.debug(step)
        elif (now := time.monotonic()) - self.shown >= self.interval:
            self.shown = now
            print_line(f"{now - self.started:5.0f} s  {step}")


def print_line(line: str) -> None:
    """On standard error."""
    sys.stdout.flush()  # so that the two streams stay in order in one file
    sys.stderr.write(f"{line}\n")  # in one piece, since another thread may print too
    sys.stderr.flush()
