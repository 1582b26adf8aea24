"""The program: it reads its arguments before it loads anything slow."""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from .._utils.frames import call_with_large_frame
from . import interrupts
from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv` this is the program itself, which keeps a cache and which a signal ends."""
    own_process = argv is None
    argv = list(sys.argv[1:] if argv is None else argv)
    arguments = parser().parse_args(argv, argparse.Namespace(argv=argv))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks a letter must not end the run
            stream.reconfigure(errors="replace")
    if own_process:
        _set_up_process()
    try:
        with interrupts.ending_the_process() if own_process else interrupts.as_exceptions():
            return call_with_large_frame(_run, arguments, own_process)
    except KeyboardInterrupt:
        print(interrupts.MESSAGE, file=sys.stderr)
        return interrupts.STATUS


def _run(arguments: argparse.Namespace, own_process: bool) -> int:
    return importlib.import_module(".running", __package__).run(arguments, own_process)


def _set_up_process() -> None:
    """Settings that a library must leave alone. Those of the environment go before them."""
    gc.disable()  # until the imports are done, which make many objects and no garbage
    gc.set_threshold(200_000)  # Tracing makes little garbage too.
    atexit.register(gc.freeze)
    # JAX would claim three quarters of a GPU's memory, and a second command would find none.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # For each program from the cache, XLA takes its own tuning flags for features that the
    # processor lacks, and logs a page. Its true errors come as exceptions.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
