"""Ending at once on Ctrl-C or SIGTERM, with no partial file."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from .._io.atomic import remove_partial_files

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


@contextlib.contextmanager
def ending_the_process() -> Iterator[None]:
    """Python handles a signal only between calls, and a solve is one call. So a thread listens."""
    first = threading.Lock()

    def end(*_: Any) -> None:
        first.acquire()
        try:
            remove_partial_files()
            os.write(sys.stderr.fileno(), f"\n{MESSAGE}\n".encode())
        finally:
            os._exit(STATUS)

    def listen() -> None:
        while received := reader.recv(1):
            if received[0] in previous:
                time.sleep(0.1)  # a file that is being opened must exist before it is removed
                end()

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    previous = {number: signal.signal(number, end) for number in (signal.SIGINT, signal.SIGTERM)}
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
