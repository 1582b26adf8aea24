"""A module as a function of one unconstrained vector."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import to_device
from .._fields.field import RandomField
from .._fields.marginals import Beta
from .._kernels.cross import Coregionalization, MaternFamily, Separable
from .._kernels.validity import slack
from .choice import Choice
from .links import CORRELATION, CROSS_SILL, FACTORED, GUARDED, Link, excess
from .model import tidied
from .names import Path, follow

Vector = Float[np.ndarray, " free"]


class Group(NamedTuple):
    """The free entries of one array that share a link."""

    leaf: int
    owner: Path
    link: Link
    places: tuple[int, ...]  # in the vector
    flat: tuple[int, ...]  # in the array
    mirrored: tuple[int, ...]  # their twins in a symmetric matrix, else the same again

    def put(self, array: Any, values: Any) -> Any:
        index = np.array([self.flat, self.mirrored])
        if isinstance(values, jax.Array):
            return jnp.ravel(array).at[index].set(values).reshape(array.shape)
        array = np.array(array, np.float64)
        array.reshape(-1)[index] = values
        return array

    def take(self, array: Any) -> Any:
        return array.reshape(-1)[np.array(self.flat)]


class Parameters(eqx.Module):
    """The module supplies the fixed values. Only which entries are free is static."""

    module: Any
    groups: tuple[Group, ...] = eqx.field(static=True)
    guarded: tuple[Path, ...] = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __init__(self, choice: Choice, dimension: int) -> None:
        module, free, fixed, slots = choice
        self.module, self.dimension = module, dimension
        paths, arrays = zip(*jax.tree.leaves_with_path(module))
        groups = []
        for leaf, link in dict.fromkeys((entry.leaf, entry.link) for entry in free):
            places = [i for i, x in enumerate(free) if (x.leaf, x.link) == (leaf, link)]
            if any((x.leaf, x.link) == (leaf, link) for x in fixed):
                link = GUARDED.get(link, link)
            elif link is CORRELATION and isinstance(free[places[0]].owner, Separable):
                link = FACTORED if (np.bincount(slots)[slots[places]] == 1).all() else link
            numbers = np.arange(arrays[leaf].size).reshape(arrays[leaf].shape)
            twins = numbers.mT if free[places[0]].symmetric else numbers
            flat, mirrored = (
                tuple(int(x[free[i].position]) for i in places) for x in (numbers, twins)
            )
            groups.append(Group(leaf, paths[leaf][:-1], link, tuple(places), flat, mirrored))
        self.groups = tuple(sorted(groups, key=lambda group: group.link.stage))
        self.guarded = _guarded(module, self.groups)

    def decode(self, raw: Float[Array, " free"]) -> tuple[Any, Float[Array, " free"]]:
        """The module, and the values of its free entries."""
        leaves, structure = jax.tree.flatten(self.module)
        values = jnp.zeros_like(raw)
        for group in self.groups:
            owner = follow(jax.tree.unflatten(structure, leaves), group.owner)[-1]
            array, places = leaves[group.leaf], np.array(group.places)
            spread = group.put(jnp.zeros_like(array), raw[places].astype(array.dtype))
            new = group.take(group.link.decode(spread, owner, self.dimension))
            leaves[group.leaf], values = group.put(array, new), values.at[places].set(new)
        return jax.tree.unflatten(structure, leaves), values

    def encode(self, values: Vector) -> Vector:
        """The inverse of `decode`. Values on or past a bound are pulled inside."""
        module, raw = self.filled(values), np.empty(len(values))
        for group in self.groups:
            array = np.asarray(jax.tree.leaves(module)[group.leaf], np.float64)
            owner = follow(module, group.owner)[-1]
            raw[list(group.places)] = group.take(group.link.encode(array, owner, self.dimension))
        return raw

    def filled(self, values: Vector) -> Any:
        """The module with these values in its free entries."""
        return tidied(self._filled(self.module, values))

    def numbered(self) -> Any:
        """The module with each free entry's place in the vector, and −1 for every other number."""
        blank = jax.tree.map(
            lambda x: np.full(x.shape, -1.0) if eqx.is_inexact_array(x) else x, self.module
        )
        return self._filled(blank, np.arange(sum(len(group.places) for group in self.groups)))

    def _filled(self, module: Any, values: Any) -> Any:
        leaves, structure = jax.tree.flatten(module)
        for group in self.groups:
            leaves[group.leaf] = to_device(
                group.put(leaves[group.leaf], values[list(group.places)])
            )
        return jax.tree.unflatten(structure, leaves)

    def barrier(self, module: Any) -> Float[Array, ""]:
        """0 until the last 1% before a guarded bound, and not finite beyond the bound."""
        total = jnp.zeros(())
        for path in self.guarded:
            room = 1 + slack() / 2 - excess(follow(module, path)[-1], self.dimension)
            t = jnp.minimum(100 * room, 1) - 1
            total += t - t**2 / 2 - jnp.log1p(t)
        return total


def _guarded(module: Any, groups: tuple[Group, ...]) -> tuple[Path, ...]:
    """The nodes that the free entries could make invalid in spite of their links."""
    safe = {group.owner for group in groups if group.link in (CORRELATION, FACTORED, CROSS_SILL)}
    touched = dict.fromkeys(
        itertools.chain.from_iterable(
            (group.owner[:depth] for depth in range(len(group.owner) + 1)) for group in groups
        )
    )

    def at_risk(path: Path) -> bool:
        node = follow(module, path)[-1]
        if isinstance(node, RandomField):
            return bool(node.marginals) and node.components > 1
        if isinstance(node, Separable | MaternFamily | Coregionalization):
            direct = any(group.owner == path for group in groups)
            rough = getattr(node, "cross_nu", None) is not None
            return direct and node.components > 1 and (path not in safe or rough)
        return isinstance(node, Beta)

    return tuple(filter(at_risk, touched))


class Evaluation(NamedTuple):
    value: float  # with the barrier; infinite unless it and the gradient are finite
    gradient: Vector
    values: Vector
    score: float  # the second result of the loss


@eqx.filter_jit
def _evaluate(raw: Array, parameters: Parameters, loss: Any, weight: Array) -> Any:
    def total(raw: Array) -> tuple[Array, tuple[Array, Array]]:
        module, values = parameters.decode(raw)
        value, score = loss(module)
        return value + weight * parameters.barrier(module), (values, score)

    return jax.value_and_grad(total, has_aux=True)(raw)


def objective(parameters: Parameters, loss: Any, weight: float) -> Callable[[Vector], Evaluation]:
    """`loss(module)` gives the value to lower, and a score to report. `weight` is the barrier's."""

    def evaluate(raw: Vector) -> Evaluation:
        (value, (values, score)), gradient = jax.tree.map(
            lambda x: np.asarray(x, np.float64),
            _evaluate(to_device(raw), parameters, loss, to_device(weight)),
        )
        finite = np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(values).all()
        return Evaluation(float(value) if finite else np.inf, gradient, values, float(score))

    return evaluate
