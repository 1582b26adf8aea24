"""Keeping a result between the check that makes it and its first use."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arrays import float_dtype, traced, under_jit
from .backend import current_device


def keeping_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """A pure function that does not repeat its last call.

    Arguments are compared by their numbers, so `tree_at` cannot leave the result stale.
    """
    last: list[tuple[Any, Any]] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if traced(arguments) or under_jit():
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, float_dtype(), current_device(), *map(_content, leaves)
        if found := [result for known, result in last if known == key]:
            return found[0]
        last.clear()
        result = function(*arguments)
        last[:] = [(key, result)]
        return result

    return call


def _content(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
