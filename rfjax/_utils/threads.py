"""Running independent jobs at the same time.

XLA compiles a program on one core, and runs a loop of small steps on one core. It does not hold
Python's lock meanwhile, so threads let a CPU's other cores do the next job.
"""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from .arrays import float_dtype
from .backend import current_device

MOST_THREADS = 4  # Each holds its job's memory, and tracing takes turns anyway.

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, with the caller's precision, device and context in each thread.

    It is for concrete values only. The error that it raises is that of the first item that fails.
    """
    is_wide = float_dtype() == np.float64
    device = current_device()

    def job(item: Item) -> Result:
        with jax.enable_x64(is_wide), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
    try:
        jobs = [pool.submit(contextvars.copy_context().run, job, item) for item in items]
        return [each.result() for each in jobs]
    finally:
        pool.shutdown(cancel_futures=True)
