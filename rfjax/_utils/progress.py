"""Telling the user that a long run is alive, on standard error.

Work states its latest step through `announce`, `tracked` or a `Progress`, from any thread. Inside
`showing_progress`, as in a command, that step goes to one bar. Elsewhere only a `Progress` prints.
Announced steps also go to the logger `rfjax`, which is silent unless the program turns it on.
"""

import contextlib
import logging
import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any, TextIO, TypeVar

from .messages import layer_prefix

LOGGER = logging.getLogger("rfjax")
QUIET_SECONDS = 5.0  # A shorter run prints no line. After a longer silence, people suspect a hang.
FRAMES = 25  # of the bar in that time. It appears after a fifth of them.
BAR_WIDTH = 20  # characters, which leaves room for the step on a line of 80

Item = TypeVar("Item")


def announce(step: str) -> None:
    """Name a step before it starts."""
    LOGGER.info(step := layer_prefix() + step)
    if (display := _Display.active) is not None:
        display.latest = step, None
        if display.verbose:
            _print(f"rfjax: {step}")


def tracked(items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items of the step that was just announced, with the share of them that is done."""
    display = _Display.active
    step = "" if display is None else display.latest[0]
    for done, item in enumerate(items, 1):
        yield item
        if display is not None:
            display.latest = step, done / total


class Progress:
    """For the loop of a function that takes `progress=`: its stage, and the value of a quantity."""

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
        now = time.monotonic()
        if (display := _Display.active) is not None:
            display.latest = step, None
        elif now - self.shown >= self.interval:
            self.shown = now
            _print(_line(now - self.started, step, None))


def _line(seconds: float, step: str, share: float | None) -> str:
    return f"{seconds:5.0f} s  {step}" + ("" if share is None else f", {share:.0%} done")


def _print(line: str) -> None:
    sys.stdout.flush()  # so that the two streams stay in order in one file
    sys.stderr.write(f"{line}\n")  # in one piece, since another thread may print too
    sys.stderr.flush()


class _Display:
    """The latest step: as a bar on a terminal, and elsewhere as a line now and then."""

    active: "_Display | None" = None

    def __init__(self, verbose: bool) -> None:
        self.verbose = verbose
        self.latest: tuple[str, float | None] = "working", None  # with the share that is done
        self.terminal = sys.stderr if sys.stderr.isatty() else None
        self.lock = threading.RLock()
        self.drawn = 0  # the characters of the bar that are on the terminal
        self.is_line_open = False  # whether other text is waiting for the end of its line

    def run(self, ended: threading.Event) -> None:
        started = time.monotonic()
        printed = 0.0
        frame = 0
        while not ended.wait(QUIET_SECONDS / FRAMES):
            seconds = time.monotonic() - started
            frame += 1
            if self.terminal and frame >= FRAMES / 5:
                self.draw(_bar(frame, self.latest[1]) + _line(seconds, *self.latest))
            elif not self.terminal and seconds - printed >= max(QUIET_SECONDS, seconds / 5):
                printed = seconds  # A long run prints ever less often.
                _print(f"rfjax: {_line(seconds, *self.latest)}")
        self.draw("")

    def draw(self, text: str) -> None:
        """Put the text in the place of the bar."""
        with self.lock:
            if self.terminal and not self.is_line_open and (text or self.drawn):
                text = text[: shutil.get_terminal_size().columns - 1]
                self.terminal.write(f"\r{'':{self.drawn}}\r{text}")
                self.terminal.flush()
                self.drawn = len(text)


def _bar(frame: int, share: float | None) -> str:
    """If the share is not known, a mark moves along it."""
    mark = " " * (frame % BAR_WIDTH) + "#" if share is None else "#" * round(share * BAR_WIDTH)
    return f"[{mark:{BAR_WIDTH}}]"


class _AboveTheBar:
    """A stream to the terminal, which removes the bar before it writes."""

    def __init__(self, stream: TextIO, display: _Display) -> None:
        self._stream = stream
        self._display = display

    def write(self, text: str) -> int:
        with self._display.lock:
            self._display.draw("")
            self._stream.write(text)
            self._stream.flush()
            if text:
                self._display.is_line_open = not text.endswith("\n")
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def showing_progress(verbose: bool = False) -> Iterator[None]:
    """Show the progress of this block. With `verbose`, also print each announced step."""
    display = _Display(verbose)
    ended = threading.Event()
    thread = threading.Thread(target=display.run, args=(ended,), daemon=True)
    with contextlib.ExitStack() as stack:
        if display.terminal:
            stack.enter_context(contextlib.redirect_stderr(_AboveTheBar(sys.stderr, display)))  # type: ignore[type-var]
            stack.enter_context(contextlib.redirect_stdout(_AboveTheBar(sys.stdout, display)))  # type: ignore[type-var]
        _Display.active = display
        thread.start()
        try:
            yield
        finally:
            _Display.active = None
            ended.set()
            thread.join()
