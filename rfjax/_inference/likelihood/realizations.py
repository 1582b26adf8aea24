"""Independent realizations, arranged so that they share factorizations and compiled code."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._fields.field import RandomField, check_observations, expect_field
from ..._gaussian.density.approximation import Approximation, choose_inducing, choose_neighbours
from ..._gaussian.density.padding import with_rows
from ..._gaussian.density.vecchia import Inducing
from ..._gaussian.readings.observations import Data, Observations, as_data
from ..._gaussian.readings.readings import has_nonlinear
from ..._model.kernels.warped import in_own_coordinates
from ..._numerics.neighbours.lattice import Positions
from ..._numerics.neighbours.nearest import NeighbourTable
from ..._utils.arrays import as_leaf, to_indices, traced
from ..._utils.limits import require_memory
from ..._utils.modules import replace
from ..._utils.points import check_dimension

Realizations = Observations | Sequence[Observations]
# A search for neighbours. None is the default, which finds the nearest earlier entries.
Search = Callable[[Positions, int], NeighbourTable] | None


class Batch(eqx.Module):
    """R realizations with one covariance matrix. Batches of equal shapes stack on a new axis 0."""

    data: Data
    values: Float[Array, "R L n"]
    neighbours: Int[Array, "E m"] | None
    inducing: tuple[Inducing, ...]
    local_slope: bool = eqx.field(static=True)


def as_realizations(field: RandomField, data: Realizations) -> list[Data]:
    """A user's observations, checked, as a list of independent realizations."""
    expect_field(field)
    if field.observations is not None:
        raise ValueError(
            "The field is already conditioned on data. Pass the field from before condition(), "
            "with all the observations."
        )
    realizations: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not realizations:
        raise ValueError("observations is an empty list. Give at least one rf.Observations.")
    checked = [as_data(check_observations(field, each)) for each in realizations]
    for each in checked:
        check_dimension(each.sites, checked[0].sites.dimension)
    return checked


def arrange(
    field: RandomField,
    realizations: list[Data],
    approximation: Approximation | None,
    search: Search = None,
    pad: Callable[[Data], Data] = lambda data: data,
) -> tuple[tuple[Batch, ...], list[int]]:
    """The stacks of batches, and the order in which they hold the realizations.

    `pad` may add entries that are not measured.
    """
    designs: dict[Any, list[int]] = {}
    for i, data in enumerate(realizations):
        designs.setdefault(_design(field, data) or i, []).append(i)
    stacks: dict[Any, list[tuple[Batch, list[int]]]] = {}
    for members in designs.values():
        data = realizations[members[0]]
        table, inducing = _conditioning(field, data, approximation, search)
        values = _stack(*(pad(realizations[i]).values for i in members))
        data = pad(data)
        if table is not None:
            table = to_indices(with_rows(table, len(data.entries), constant_values=-1))
        # Screening traced data for repeated rows would compare all pairs.
        data = data if table is None else replace(data, screened=True)
        local_slope = approximation is not None and approximation.local_slope
        batch = Batch(data, values, table, inducing, local_slope)
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(batch))
        stacks.setdefault((jax.tree.structure(batch), shapes), []).append((batch, members))
    return (
        tuple(jax.tree.map(_stack, *(batch for batch, _ in stack)) for stack in stacks.values()),
        [i for stack in stacks.values() for _, members in stack for i in members],
    )


def map_stack(function: Callable[[Batch], Any], stack: Batch) -> Any:
    """`function` of each batch in a stack, in bounded memory."""
    if len(stack.values) > 1:
        return jax.lax.map(jax.checkpoint(function, prevent_cse=False), stack)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], stack)))


def _design(field: RandomField, data: Data) -> tuple[bytes, ...] | None:
    """A key that realizations with one covariance matrix share, or None if that is unknown."""
    if traced(data) or data.censored is not None or has_nonlinear(field.marginals, data):
        return None
    parts = (data.sites.origin, data.sites.offsets, data.entries, data.noise, data.relative)
    return tuple(np.asarray(part).tobytes() for part in parts)


def _stack(*arrays: Any) -> Array:
    return jnp.stack(arrays) if traced(arrays) else as_leaf(np.stack(arrays))


def _conditioning(
    field: RandomField, data: Data, approximation: Approximation | None, search: Search
) -> tuple[Any, tuple[Inducing, ...]]:
    """The neighbours and the inducing points, or none of either for the exact likelihood."""
    size = len(data.entries)
    if approximation is None or approximation.neighbours >= size - 1:
        work = f"The exact likelihood of {size:,} values"
        require_memory(6 * size**2, work, "Pass neighbours=30 for Vecchia's approximation.")
        return None, ()
    if traced(data.sites, data.entries):
        raise TypeError(
            "With neighbours=, the points must be concrete. Close over them or the observations "
            "instead of passing them into jit, grad or vmap."
        )
    points = in_own_coordinates(field.kernel, data.points)
    places = points[np.asarray(data.entries) // data.values.shape[1]]
    centre = places.mean(axis=0)
    inducing = choose_inducing(field.kernel, points - centre, approximation)
    table = choose_neighbours(field.kernel, places - centre, approximation, inducing, search)
    return table, inducing
