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

MOST_THREADS = 4  # Each holds its job's memory, and tracing takes turns anyway.
SMALL_ORDER = 1000  # Up to this, one matrix for each core is quicker than all cores for each.

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, with the caller's precision, device and context in each thread.

    It is for concrete values only. The error that it raises is that of the first item that fails.
    """
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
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
            return function(*arguments)

    return functools.partial(contextvars.copy_context().run, job)


def one_blas_thread(wanted: bool = True) -> contextlib.AbstractContextManager[Any]:
    """For small matrices, on which more threads gain nothing and keep the other cores spinning."""
    libraries = _blas_libraries() if wanted else None
    return contextlib.nullcontext() if libraries is None else libraries.limit(limits=1)


@functools.cache
def _blas_libraries() -> Any:
    """JAX takes its LAPACK from SciPy, so that must be loaded first."""
    import scipy.linalg  # noqa: F401

    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # It only adds speed, so the core runs without it.
        return None
    return ThreadpoolController().select(user_api="blas")
