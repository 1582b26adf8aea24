"""Running independent jobs at the same time.

XLA compiles a program on one core, and runs a loop of small steps on one core. It does not hold
Python's lock meanwhile, so threads let a CPU's other cores do the next job.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .arrays import float_dtype
from .backend import current_device
from .frames import call_with_large_frame

MOST_THREADS = 4  # Each holds its job's memory, and tracing takes turns anyway.
SMALL_ORDER = 1000  # Up to this, one matrix for each core is quicker than all cores for each.

_LIMITS: list[Any] = []  # on BLAS, of which the first knows the number of threads before them
_LIMITS_LOCK = threading.Lock()

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, with the caller's precision, device and context in each thread.

    It is for concrete values only. The error that it raises is that of the first item that fails.
    """
    items = list(items)
    cores = os.cpu_count() or 1
    pool = ThreadPoolExecutor(min(cores, MOST_THREADS))
    # If the jobs fill the cores, the threads of BLAS would only spin while they wait for one.
    with one_blas_thread(min(len(items), MOST_THREADS) >= cores):
        try:
            jobs = [pool.submit(_as_here(function), item) for item in items]
            return [each.result() for each in jobs]
        finally:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def compiling_meanwhile(job: Callable[[], Any]) -> Iterator[None]:
    """Run a job during the block, so that its programs are compiled when they are needed.

    An error in it is left for the call that needs the result.
    """

    def quietly() -> None:
        with contextlib.suppress(Exception):
            job()

    thread = threading.Thread(target=_as_here(quietly))
    thread.start()
    try:
        yield
    finally:
        thread.join()


def _as_here(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, for one call in another thread."""
    is_wide = float_dtype() == np.float64
    device = current_device()

    def job(*arguments: Any) -> Result:
        with jax.enable_x64(is_wide), jax.default_device(device):
            return call_with_large_frame(function, *arguments)

    return functools.partial(contextvars.copy_context().run, job)


@contextlib.contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """For small matrices, on which more threads gain nothing and keep the other cores spinning.

    The limit is the whole process's, so it lasts until the last thread has left its block.
    """
    if not wanted or (libraries := _blas_libraries()) is None:
        yield
        return
    with _LIMITS_LOCK:
        _LIMITS.append(libraries.limit(limits=1))
    try:
        yield
    finally:
        with _LIMITS_LOCK:
            _LIMITS.pop().restore_original_limits()


@functools.cache
def _blas_libraries() -> Any:
    """JAX takes its LAPACK from SciPy, so that must be loaded first."""
    import scipy.linalg  # noqa: F401

    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # It only adds speed, so the core runs without it.
        return None
    return ThreadpoolController().select(user_api="blas")
