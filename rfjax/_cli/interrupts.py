"""Ending at once on Ctrl-C, SIGTERM or SIGHUP, with no partial file."""

import contextlib
import ctypes
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from .._formats.atomic import remove_partial_files

# What a shell reports for a process that Ctrl-C has ended.
STATUS = 130
MESSAGE = "rfjax: interrupted; no partial file is left."


def _raise(*_: Any) -> None:
    raise KeyboardInterrupt


@contextlib.contextmanager
def as_exceptions() -> Iterator[None]:
    """For a caller in the same process, which must live on."""
    previous = signal.signal(signal.SIGTERM, _raise)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _ending_signals() -> list[int]:
    """Under nohup, SIGHUP stays ignored."""
    hangup = getattr(signal, "SIGHUP", None)
    is_heeded = hangup is not None and signal.getsignal(hangup) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if is_heeded else [])]


def _die_of(number: int) -> None:
    """A shell stops its loop only if the command dies of the signal, and not if it exits."""
    try:
        if os.name == "posix":
            # signal.signal works in the main thread only, which may be inside a long solve.
            ctypes.pythonapi.PyOS_setsig(int(number), None)
            signal.raise_signal(number)
    finally:
        os._exit(128 + number)


@contextlib.contextmanager
def ending_the_process() -> Iterator[None]:
    """Python handles a signal only between calls, and a solve is one call. So a thread listens."""
    first = threading.Lock()

    def end(number: int, *_: Any) -> None:
        first.acquire()
        try:
            remove_partial_files()
            os.write(sys.stderr.fileno(), f"\n{MESSAGE}\n".encode())
        finally:
            _die_of(number)

    def listen() -> None:
        while received := reader.recv(1):
            if received[0] in previous:
                time.sleep(0.1)  # a file that is being opened must exist before it is removed
                end(received[0])

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    previous = {number: signal.signal(number, end) for number in _ending_signals()}
    wakeup = signal.set_wakeup_fd(writer.fileno())
    (listener := threading.Thread(target=listen, daemon=True)).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(wakeup)
        for number, handler in previous.items():
            signal.signal(number, handler)
        writer.close()
        listener.join()
        reader.close()
