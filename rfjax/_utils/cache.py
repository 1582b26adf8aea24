"""Keeping a costly result between the check that makes it and its first use."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arrays import float_dtype, traced, under_jit
from .backend import current_device


@jax.tree_util.register_pytree_node_class
class LastResult:
    """The result of the last call of a pure function. It is freed with the object that holds it.

    To JAX it is a tree without leaves, and every copy of it is empty. Arguments are compared by
    their numbers, so a changed model never gets the old result.
    """

    def __init__(self) -> None:
        self._last: tuple[Any, Any] | None = None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)`, computed only if the last call was another."""
        if traced(arguments) or under_jit():
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        key = function, structure, float_dtype(), current_device(), *map(_content, leaves)
        last = self._last
        if last is None or last[0] != key:
            self._last = last = None  # Free the old result before the new one is made.
            self._last = last = key, function(*arguments)
        return last[1]

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "LastResult":
        return cls()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LastResult, ()


def _content(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
