"""A module as a function of one unconstrained vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._utils.arrays import Numbers, slack, to_device, traced
from .._utils.checks import as_count, as_numbers
from .declared import Declared
from .entries import Names, Path, follow
from .ranges import Range
from .selection import Choice, Ties, choose

Vector = Float[np.ndarray, " free"]


class Group(NamedTuple):
    """The free entries of one array that share a link."""

    leaf: int
    owner: Path
    link: Range
    places: tuple[int, ...]  # in the vector
    flat: tuple[int, ...]  # in the array
    mirrored: tuple[int, ...]  # their twins in a symmetric matrix, else the same again
    rest: int | None  # the entry that keeps the array's sum, where only ratios count
    limit: Path | None  # a node further out that allows less than the owner does

    def put(self, array: Any, values: Any) -> Any:
        index = np.array([self.flat, self.mirrored])
        if isinstance(values, jax.Array):
            new = jnp.ravel(array).at[index].set(values)
        else:
            array = np.asarray(array, np.float64)
            new = array.flatten()
            new[index] = values
        if self.rest is not None:
            new += (array.sum() - new.sum()) * (np.arange(array.size) == self.rest)
        return new.reshape(array.shape)

    def take(self, array: Any) -> Any:
        return array.reshape(-1)[np.array(self.flat)]

    def shrinkage(self, module: Any, dimension: int) -> Any:
        return 1 if self.limit is None else follow(module, self.limit)[-1]._shrinkage(dimension)


class Parameters(eqx.Module):
    """The module supplies the fixed values. Only which entries are free is static."""

    module: Any
    groups: tuple[Group, ...] = eqx.field(static=True)
    hazards: tuple[tuple[Path, str], ...] = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __init__(self, choice: Choice, dimension: int) -> None:
        self.module = choice.module
        self.dimension = dimension
        free = choice.free
        leaves = jax.tree.leaves_with_path(self.module)
        members: dict[tuple[int, Range], list[int]] = {}
        for i, entry in enumerate(free):
            members.setdefault((entry.leaf, entry.link), []).append(i)
        groups: list[Group] = []
        nodes: dict[Path, Declared] = {}
        for (leaf, link), places in members.items():
            first = free[places[0]]
            (path, array) = leaves[leaf]
            around = {path[:k]: x for k, x in enumerate(first.nodes) if isinstance(x, Declared)}
            numbers = np.arange(array.size).reshape(array.shape)
            flat, mirrored = (
                tuple(int(x[free[i].position]) for i in places)
                for x in (numbers, numbers.mT if first.symmetric else numbers)
            )
            rest = min(set(range(numbers.size)) - set(flat)) if link.kind == "share" else None
            limit = next((at for at, node in around.items() if node._limits(first)), None)
            groups.append(Group(leaf, path[:-1], link, tuple(places), flat, mirrored, rest, limit))
            nodes |= around
        self.groups = tuple(sorted(groups, key=lambda group: group.link.stage))
        reasons = {at: x._hazard([e for e in free if e.inside(x)]) for at, x in nodes.items()}
        self.hazards = tuple((at, reason) for at, reason in reasons.items() if reason)

    def decode(self, raw: Float[Array, " free"]) -> tuple[Any, Float[Array, " free"]]:
        """The module, and the values of its free entries."""
        leaves, structure = jax.tree.flatten(self.module)
        values = jnp.zeros_like(raw)
        for group in self.groups:
            owner = follow(jax.tree.unflatten(structure, leaves), group.owner)[-1]
            array = leaves[group.leaf]
            places = np.array(group.places)
            spread = group.put(jnp.zeros_like(array), raw[places].astype(array.dtype))
            new = group.take(group.link.decode(spread, owner, self.dimension))
            leaves[group.leaf] = group.put(array, new)
            new *= group.shrinkage(jax.tree.unflatten(structure, leaves), self.dimension)
            leaves[group.leaf] = group.put(array, new)
            values = values.at[places].set(new)
        return jax.tree.unflatten(structure, leaves), values

    def encode(self, values: Vector) -> Vector:
        """The inverse of `decode`. Values on or past a bound are pulled inside."""
        module = self.filled(values)
        raw = np.empty(len(values))
        for group in self.groups:
            array = np.asarray(jax.tree.leaves(module)[group.leaf], np.float64)
            array = array / np.asarray(group.shrinkage(module, self.dimension))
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
        for path, _ in self.hazards:
            room = 1 + slack() / 2 - follow(module, path)[-1]._excess(self.dimension)
            t = jnp.minimum(100 * room, 1) - 1
            total += t - t**2 / 2 - jnp.log1p(t)
        return total


def tidied(tree: Any) -> Any:
    def inner(node: Any) -> bool:
        return isinstance(node, Declared) and node is not tree

    tree = jax.tree.map(lambda x: tidied(x) if inner(x) else x, tree, is_leaf=inner)
    return tree._tidied() if isinstance(tree, Declared) else tree


def parametrize(
    module: Any, fixed: Names, free: Names, tied: Ties, dimension: int | None
) -> tuple[Choice, Parameters]:
    """Without a `dimension`, kernels stay valid in their own if they have one, or else in 3."""
    if dimension is None:
        kernels = jax.tree.leaves(module, is_leaf=lambda node: hasattr(node, "stationary"))
        dimension = max((x.dimension or 3 for x in kernels if hasattr(x, "stationary")), default=3)
    dimension = as_count("dimension", dimension)
    choice = choose(module, fixed, free, tied, dimension)
    return choice, Parameters(choice, dimension)


def start_of(choice: Choice, parameters: Parameters) -> Vector:
    if not choice.free:
        raise ValueError("The module has no free parameter. Fix fewer, and give numbers as floats.")
    return choice.shared(parameters.encode(np.array([entry.value for entry in choice.free])))


class _Build(eqx.Module):
    parameters: Parameters
    slots: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, raw: Numbers) -> Any:
        raw = to_device(as_numbers("raw", raw))
        count = max(self.slots) + 1
        if raw.shape != (count,):
            raise ValueError(f"raw must have shape ({count},), got {raw.shape}. Use vmap for many.")
        return _built(self, raw)


@eqx.filter_jit
def _built(build: _Build, raw: Float[Array, " k"]) -> Any:
    return tidied(build.parameters.decode(raw[np.array(build.slots)])[0])


def unconstrain(
    module: Any, fixed: Names = (), free: Names = (), tied: Ties = (), dimension: int | None = None
) -> tuple[Float[Array, " k"], Callable[[Numbers], Any]]:
    """Turn a module's free parameters into one flat array, for an optimizer or a sampler.

    Args:
        module: A kernel, a marginal or a field, or a pytree of them.
        fixed: The parameters to hold at their values, by name, such as `"mean"` or `"length[z]"`.
        free: Further parameters to change, such as `"nu"`.
        tied: Names, or lists of names, that each share one value.
        dimension: The dimension of space in which the kernel must be valid, as for `minimize`.

    Returns:
        The array, and a function from any such array to a valid module. The function works under
        `jit`, `grad` and `vmap`.

    Raises:
        ValueError: If a name is unknown, or no map covers just the valid models. The message says
            what to free or fix.
        TypeError: If it is called under a JAX transformation.

    Example:
        >>> import rfjax as rf
        >>> vector, build = rf.unconstrain(rf.Exponential(2.0))
        >>> bool(build(vector - 10).length > 0)
        True
    """
    if traced(module):
        raise TypeError("Call unconstrain outside jit, grad and vmap, and its function inside.")
    choice, parameters = parametrize(module, fixed, free, tied, dimension)
    raw = start_of(choice, parameters)[np.unique(choice.slots, return_index=True)[1]]
    if parameters.hazards:
        _, reason = parameters.hazards[0]
        raise ValueError(
            f"No map from free numbers covers just the valid models here: {reason}. Or use "
            "rf.calibrate or rf.minimize, which keep their steps inside by a barrier."
        )
    return to_device(raw), _Build(parameters, tuple(choice.slots.tolist()))
