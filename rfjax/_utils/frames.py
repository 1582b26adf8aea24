"""Keeping Python's stack in one block of memory."""

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


def call_with_large_frame(function: Callable[..., Result], *arguments: Any) -> Result:
    """Python maps its stack in blocks of 16 kB, and unmaps each as soon as it is empty.

    Tracing crosses their borders all the time. A large frame gets a block with room for all calls.
    """
    return function(*arguments)


# The block is rounded up to a power of two, so this leaves 1 MB free.
call_with_large_frame.__code__ = call_with_large_frame.__code__.replace(co_stacksize=2**17)
