"""Reading the `[[posterior]]` table of a model file, which is tied to its values and its data."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from ..._fields.field import RandomField
from ..._fields.uncertain import KNOTS, Draw, Moments, Quantiles, TriangularMap, UncertainField
from ..._model.parameters.declared import check_parameters
from ..._model.parameters.names import flat_index, list_entries
from ..._model.parameters.vector import synchronized
from ..._utils.arrays import to_device
from ..tables.table import Table
from .model import Layer, read_marginal
from .schema import checked_table

KEYS = ("region", "for_values", "for_options", "for_data", "fixed", "notes", "names", "draws")
MOMENT_KEYS = ("names", "priors", "pairs", "modes", "directions", "factors")
SHAPE_KEYS = ("quantiles", "shifts", "log_stretches")


def values_digest(layer: Layer) -> str:
    """Of the file's own numbers, so that it is the same in both precisions."""
    return digest([layer.document["correlation"], layer.document["component"]])


def options_digest(layer: Layer) -> str:
    return digest({key: layer.fit.get(key) for key in ("fixed", "free", "tied", "priors")})


def data_digest(table: Table) -> str:
    """The order of the rows does not count, and nor do rows without a value."""
    columns = [table.points, table.values, *([table.censored] if table.censored.any() else [])]
    rows = np.hstack(columns)[np.isfinite(table.values).any(axis=1)] + 0.0
    return digest(sorted(",".join(f"{x:.10g}" for x in row) for row in rows.tolist()))


def digest(content: Any) -> str:
    as_floats = json.loads(json.dumps(content, default=str), parse_int=float)
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode()).hexdigest()[:16]


def places_of(field: RandomField) -> dict[str, tuple[int, int]]:
    leaves = jax.tree.leaves(field)
    return {x.label: (x.leaf, flat_index(x, leaves[x.leaf])) for x in list_entries(field)}


def read_posterior(layer: Layer) -> UncertainField:
    """The layer's posterior, without its data."""
    try:
        return _read(layer)
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(
            f"The [[posterior]] table is damaged ({error}). Run rfjax fit again, or delete the "
            "table to take the parameters as known."
        ) from None


def _read(layer: Layer) -> UncertainField:
    table = checked_table(
        layer.posterior, (*KEYS, "edges", "noise", "moments"), ("names", "draws", "edges")
    )
    edges = _array(table, "edges", len(table["edges"]))
    count = len(edges) + 1
    rows = _array(table, "draws", count + 1, len(table["names"]))
    noises = np.zeros((count + 1, layer.field.components))
    if layer.noise.any() or "noise" in table:
        noises = _array(table, "noise", *noises.shape)
    if (np.diff(edges) <= 0).any() or (noises < 0).any():
        raise ValueError("its edges must rise, and its noise must not be negative")
    centre, *draws = (
        Draw(_with_values(layer.field, dict(zip(table["names"], row))), to_device(noise))
        for row, noise in zip(rows, noises)
    )
    moments = _read_moments(table["moments"], layer.field, count) if "moments" in table else None
    notes = tuple(map(str, table.get("notes", ())))
    return UncertainField(centre, tuple(draws), to_device(edges), moments, notes)


def _read_moments(table: Any, field: RandomField, count: int) -> Moments:
    checked_table(table, (*MOMENT_KEYS, *SHAPE_KEYS, "tables"), MOMENT_KEYS + SHAPE_KEYS)
    known = places_of(field)
    q = len(table["names"])
    p = len(table["directions"][0])
    marginals = tuple(map(read_marginal, table["priors"]))
    pairs = tuple((range(q)[mean], range(q)[std]) for mean, std in table["pairs"])
    if len(marginals) != q:
        raise ValueError("it needs one prior for each name")
    return Moments(
        places=tuple(known[name] for name in table["names"]),
        priors=Quantiles(marginals, pairs),
        modes=to_device(_array(table, "modes", count, q)),
        directions=to_device(_array(table, "directions", q, p)),
        factors=to_device(_array(table, "factors", count, p, p)),
        shape=_read_shape(table, count, p),
    )


def _read_shape(table: dict[str, Any], count: int, p: int) -> TriangularMap:
    """With the key "tables", each array has a first axis, and that key gives each draw's place."""
    sets = [len(table["quantiles"])] if "tables" in table else []
    stds = len(table["shifts"][0] if sets else table["shifts"])
    arrays = [
        _array(table, "quantiles", *sets, p, len(KNOTS)),
        *(_array(table, key, *sets, stds, p, len(KNOTS)) for key in SHAPE_KEYS[1:]),
    ]
    if sets:
        own = _array(table, "tables", count)
        if not np.isin(own, np.arange(sets[0])).all():
            raise ValueError(f"tables must be whole numbers from 0 to {sets[0] - 1}")
        arrays = [array[own.astype(int)] for array in arrays]
    return TriangularMap(*map(to_device, arrays))


def _array(table: dict[str, Any], key: str, *shape: int) -> np.ndarray:
    array = np.array(table[key], float)
    if (array.shape != shape and (array.size or 0 not in shape)) or not np.isfinite(array).all():
        raise ValueError(f"{key} must be finite numbers of shape {shape}")
    return array.reshape(shape)


def _with_values(field: RandomField, values: dict[str, float]) -> RandomField:
    entries = {entry.label: entry for entry in list_entries(field)}
    leaves, structure = jax.tree.flatten(field)
    for label, value in values.items():
        entry = entries[label]
        array = np.array(leaves[entry.leaf], np.float64)
        array[entry.position] = value
        if entry.symmetric:
            array.mT[entry.position] = value
        leaves[entry.leaf] = to_device(array)
    field = synchronized(jax.tree.unflatten(structure, leaves))
    check_parameters(field)
    return field
