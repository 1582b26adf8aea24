"""The program: it reads its arguments before it loads anything slow."""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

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
    if own_process:  # importing and tracing make many objects, and little garbage
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # JAX would claim three quarters of a GPU's memory, and a second command would find none.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        with interrupts.ending_the_process() if own_process else interrupts.as_exceptions():
            return importlib.import_module(".running", __package__).run(arguments, own_process)
    except KeyboardInterrupt:
        print(interrupts.MESSAGE, file=sys.stderr)
        return interrupts.STATUS
