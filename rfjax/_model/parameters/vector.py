"""A module as a function of one unconstrained vector."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg.arithmetic import safe_divide
from ..._utils.arrays import ArrayLike, to_device, traced, validity_tolerance
from ..._utils.checks import as_count, as_numbers
from ..._utils.compiling import jit_small
from ..._utils.modules import HashedByIdentity
from .declared import Declared
from .names import Names, Path, nodes_on_path
from .ranges import Range
from .selection import Selection, Ties, select_parameters

Vector = Float[np.ndarray, " free"]


def _as_index(places: tuple[int, ...]) -> slice | np.ndarray:
    """A slice where one will do. For any other index, a CPU compiles a loop of its own."""
    run = range(places[0], places[-1] + 1)
    return slice(run.start, run.stop) if places == tuple(run) else np.array(places)


def _put(vector: Array, places: tuple[int, ...], values: Array) -> Array:
    """The vector with these values in these places."""
    index = _as_index(places)
    if isinstance(index, slice):
        parts = vector[: index.start], values, vector[index.stop :]
        return jnp.concatenate([part for part in parts if len(part)], dtype=vector.dtype)
    return vector.at[index].set(values)


class Group(NamedTuple):
    """The free entries of one array that share a link."""

    leaf: int
    owner: Path  # of the module that holds the array
    link: Range
    places: tuple[int, ...]  # in the vector
    flat: tuple[int, ...]  # in the array
    mirrored: tuple[int, ...]  # the transposed entries in a symmetric matrix, else `flat` again
    balancing: int | None  # the entry that keeps the array's sum, if only ratios have an effect
    restricted_by: Path | None  # an outer module that narrows the range

    def put(self, array: Any, values: Any) -> Any:
        """The array with these values in the group's entries."""
        if isinstance(values, jax.Array):
            new = jnp.ravel(array)
            for index in dict.fromkeys([self.flat, self.mirrored]):
                new = _put(new, index, values)
        else:
            array = np.asarray(array, np.float64)
            new = array.flatten()
            new[np.array([self.flat, self.mirrored])] = values
        if self.balancing is not None:
            new += (array.sum() - new.sum()) * (np.arange(array.size) == self.balancing)
        return new.reshape(array.shape)

    def take(self, array: Any) -> Any:
        return array.reshape(-1)[_as_index(self.flat)]

    def restriction_factor(self, module: Any, dimension: int) -> Any:
        return (
            1
            if self.restricted_by is None
            else nodes_on_path(module, self.restricted_by)[-1]._restriction_factor(dimension)
        )


class Parameters(eqx.Module):
    """The map between a model and its free entries. The module supplies the fixed values."""

    module: Any
    groups: tuple[Group, ...] = eqx.field(static=True)
    constraints: tuple[tuple[Path, str], ...] = eqx.field(static=True)  # modules, with the reason
    dimension: int = eqx.field(static=True)

    def __init__(self, selection: Selection, dimension: int) -> None:
        self.module = selection.module
        self.dimension = dimension
        free = selection.free
        leaves = jax.tree.leaves_with_path(self.module)
        members: dict[tuple[int, Range], list[int]] = {}
        for i, entry in enumerate(free):
            members.setdefault((entry.leaf, entry.link), []).append(i)
        groups: list[Group] = []
        nodes: dict[Path, Declared] = {}
        for (leaf, link), places in members.items():
            first = free[places[0]]
            path, array = leaves[leaf]
            around = {path[:k]: x for k, x in enumerate(first.nodes) if isinstance(x, Declared)}
            numbers = np.arange(array.size).reshape(array.shape)
            transposed = numbers.mT if first.symmetric else numbers
            flat = tuple(int(numbers[free[i].position]) for i in places)
            mirrored = tuple(int(transposed[free[i].position]) for i in places)
            balancing = min(set(range(numbers.size)) - set(flat)) if link.kind == "share" else None
            restricted_by = next(
                (at for at, node in around.items() if node._restricts(first)), None
            )
            groups.append(
                Group(
                    leaf, path[:-1], link, tuple(places), flat, mirrored, balancing, restricted_by
                )
            )
            nodes |= around
        self.groups = tuple(sorted(groups, key=lambda group: group.link.stage))
        reasons = {
            at: x._joint_constraint([e for e in free if e.inside(x)]) for at, x in nodes.items()
        }
        self.constraints = tuple((at, reason) for at, reason in reasons.items() if reason)

    def decode(self, raw: Float[Array, " free"]) -> tuple[Any, Float[Array, " free"]]:
        """The module, and the values of its free entries."""
        leaves, structure = jax.tree.flatten(self.module)
        values = jnp.zeros_like(raw)
        for group in self.groups:
            owner = nodes_on_path(jax.tree.unflatten(structure, leaves), group.owner)[-1]
            array = leaves[group.leaf]
            own = raw[_as_index(group.places)].astype(array.dtype)
            spread = group.put(jnp.zeros_like(array), own)
            new = group.take(group.link.decode(spread, owner, self.dimension))
            leaves[group.leaf] = group.put(array, new)
            if group.restricted_by is not None:
                module = jax.tree.unflatten(structure, leaves)
                new *= group.restriction_factor(module, self.dimension)
                leaves[group.leaf] = group.put(array, new)
            values = _put(values, group.places, new)
        return jax.tree.unflatten(structure, leaves), values

    def encode(self, values: Vector) -> Vector:
        """The inverse of `decode`. Values on or past a bound are pulled inside."""
        module = self.filled(values)
        raw = np.empty(len(values))
        for group in self.groups:
            array = np.asarray(jax.tree.leaves(module)[group.leaf], np.float64)
            array = array / np.asarray(group.restriction_factor(module, self.dimension))
            owner = nodes_on_path(module, group.owner)[-1]
            raw[list(group.places)] = group.take(group.link.encode(array, owner, self.dimension))
        return raw

    def filled(self, values: Vector) -> Any:
        """The module with these values in its free entries."""
        return synchronized(self._filled(self.module, values))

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
        """A logarithmic barrier for the joint constraints.

        It is 0 until the last 1% before a bound, and not finite beyond the bound.
        """
        total = jnp.zeros(())
        for path, _ in self.constraints:
            margin = (
                1
                + validity_tolerance() / 2
                - nodes_on_path(module, path)[-1]._constraint_ratio(self.dimension)
            )
            t = jnp.minimum(100 * margin, 1) - 1
            total += t - t**2 / 2 - jnp.log1p(t)
        return total


def synchronized(tree: Any) -> Any:
    """The tree with every derived number brought up to date, the inner modules first."""

    def inner(node: Any) -> bool:
        return isinstance(node, Declared) and node is not tree

    tree = jax.tree.map(lambda x: synchronized(x) if inner(x) else x, tree, is_leaf=inner)
    return tree._synchronized() if isinstance(tree, Declared) else tree


def parametrize(
    module: Any, fixed: Names, free: Names, tied: Ties, dimension: int | None
) -> tuple[Selection, Parameters]:
    """The free entries of a model, and the map from unconstrained numbers.

    Without a `dimension`, kernels are kept valid in their own if they have one, or else in 3.
    """
    if dimension is None:
        kernels = jax.tree.leaves(module, is_leaf=lambda node: hasattr(node, "stationary"))
        dimension = max((x.dimension or 3 for x in kernels if hasattr(x, "stationary")), default=3)
    dimension = as_count("dimension", dimension)
    selection = select_parameters(module, fixed, free, tied, dimension)
    return selection, Parameters(selection, dimension)


def starting_vector(selection: Selection, parameters: Parameters) -> Vector:
    """The unconstrained numbers of the model's present values."""
    if not selection.free:
        raise ValueError("The module has no free parameter. Fix fewer, and give numbers as floats.")
    return selection.shared(parameters.encode(np.array([entry.value for entry in selection.free])))


def half_way(first: Any, second: Any) -> Any:
    """The model between two of one form. Lengths, and all else that is positive, by their ratio."""

    def between(one: Any, other: Any) -> Any:
        if not eqx.is_inexact_array(one):
            return one
        one, other = np.broadcast_arrays(np.asarray(one, np.float64), np.asarray(other, np.float64))
        positive = (one > 0) & (other > 0)
        return to_device(np.where(positive, np.sqrt(np.abs(one * other)), (one + other) / 2))

    return jax.tree.map(between, first, second)


class Builder(HashedByIdentity):
    """The function that `unconstrain` returns."""

    _parameters: Parameters
    _slots: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, raw: ArrayLike) -> Any:
        return _build(self, self._checked(raw))

    def log_jacobian(self, raw: ArrayLike) -> Float[Array, ""]:
        """`log |det(∂ values / ∂ raw)|`, for the physical values of `names`."""
        return _log_jacobian(self, self._checked(raw))

    def _checked(self, raw: ArrayLike) -> Float[Array, " k"]:
        raw = to_device(as_numbers("raw", raw))
        if raw.shape != (count := len(self.names),):
            raise ValueError(f"raw must have shape ({count},), got {raw.shape}. Use vmap for many.")
        return raw

    def _decoded(self, raw: Float[Array, " k"]) -> tuple[Any, Float[Array, " k"]]:
        """The module, and the value of each name. Tied entries count once."""
        module, values = self._parameters.decode(raw[np.array(self._slots)])
        return module, values[np.unique(self._slots, return_index=True)[1]]


@jit_small
def _build(builder: Builder, raw: Float[Array, " k"]) -> Any:
    return synchronized(builder._decoded(raw)[0])


@jit_small
def _log_jacobian(builder: Builder, raw: Float[Array, " k"]) -> Float[Array, ""]:
    jacobian = jax.jacfwd(lambda raw: builder._decoded(raw)[1])(raw)
    # Rows of one size, since a modulus in Pa may stand beside a correlation.
    sizes = jax.lax.stop_gradient(jnp.abs(jacobian).max(axis=1))
    return jnp.log(sizes).sum() + jnp.linalg.slogdet(safe_divide(jacobian, sizes[:, None]))[1]


def unconstrain(
    module: Any, fixed: Names = (), free: Names = (), tied: Ties = (), dimension: int | None = None
) -> tuple[Float[Array, " k"], Builder]:
    """Turn a module's free parameters into one flat array, for an optimizer or a sampler.

    Args:
        module: A kernel, a marginal or a field, or a pytree of them.
        fixed: The parameters to hold at their values, by name, such as `"mean"` or `"length[z]"`.
        free: Further parameters to change, such as `"nu"`.
        tied: Names, or lists of names, that each share one value.
        dimension: The dimension of space in which the kernel must be valid, as for `minimize`.

    Returns:
        The array `raw`, and a function `build` from any such array to a valid module.
        `build.names` has the name of the parameter that each number sets. Add
        `build.log_jacobian(raw)` to the log density of a prior on those parameters' physical
        values, to get that of `raw`. Both functions work under `jit`, `grad` and `vmap`.

    Raises:
        ValueError: If a name is unknown, or no map covers just the valid models. The message says
            what to free or fix.
        TypeError: If it is called under a JAX transformation.

    Example:
        >>> import rfjax as rf
        >>> raw, build = rf.unconstrain(rf.Exponential(2.0))
        >>> bool(build(raw - 10).length > 0)
        True
        >>> build.names, round(float(build.log_jacobian(raw)), 3)
        (('length',), 0.693)
    """
    if traced(module):
        raise TypeError("Call unconstrain outside jit, grad and vmap, and its function inside.")
    selection, parameters = parametrize(module, fixed, free, tied, dimension)
    firsts = np.unique(selection.slots, return_index=True)[1]
    raw = starting_vector(selection, parameters)[firsts]
    if parameters.constraints:
        _, reason = parameters.constraints[0]
        raise ValueError(
            f"No map from free numbers covers just the valid models here: {reason}. Or use "
            "rf.calibrate or rf.minimize, which keep their steps inside by a barrier."
        )
    names = tuple(selection.free[k].label for k in firsts)
    return to_device(raw), Builder(parameters, tuple(selection.slots.tolist()), names)
