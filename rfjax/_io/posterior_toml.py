"""A posterior as a `[[posterior]]` table of a model file, tied to its values and its data."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import tomli_w

from .._fields.field import RandomField
from .._fields.uncertain import KNOTS, Draw, Moments, Quantiles, TriangularMap, UncertainField
from .._parameters.declared import check_parameters
from .._parameters.names import flat_index, list_entries
from .._parameters.vector import synchronized
from .._utils.arrays import to_device
from .model import Layer, marginal_table, read_marginal
from .schema import checked_table
from .tables import Table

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


def posterior_text(layer: Layer, table: Table, field: UncertainField, fixed: list[str]) -> str:
    """`fixed` are the names that the user held at their values."""
    draws = (field.centre, *field.draws)
    entries = list_entries(layer.field)
    values = np.array([[entry.value for entry in list_entries(draw.field)] for draw in draws])
    differs = (values != [entry.value for entry in entries]).any(axis=0)
    head: dict[str, Any] = {} if layer.region is None else {"region": layer.region}
    head |= {
        "for_values": values_digest(layer),
        "for_options": options_digest(layer),
        "for_data": data_digest(table),
        "fixed": fixed,
        "notes": list(field.notes),
        "names": [entry.label for entry, own in zip(entries, differs) if own],
    }
    arrays: dict[str, Any] = {"draws": values[:, differs], "edges": field.edges}
    if any(draw.noise.any() for draw in draws):
        arrays["noise"] = [draw.noise for draw in draws]
    text = "[[posterior]]\n" + tomli_w.dumps(head) + "".join(_array_lines(arrays, 10))
    if field.moments is not None:
        text += "\n[posterior.moments]\n" + _moments_text(layer.field, field.moments)
    return text


def missing_text(layer: Layer, reason: str) -> str:
    """A table that says why the layer has no posterior, so that each sampler can warn of it."""
    region = {} if layer.region is None else {"region": layer.region}
    return "[[posterior]]\n" + tomli_w.dumps(region | {"missing": reason})


def kept_text(layer: Layer) -> str:
    """The table that the layer already has."""
    text = tomli_w.dumps({"posterior": layer.posterior})
    return text.replace("[posterior]", "[[posterior]]", 1)


def _moments_text(field: RandomField, moments: Moments) -> str:
    labels = {place: label for label, place in _places(field).items()}
    names = tomli_w.dumps({"names": [labels[place] for place in moments.places]})
    priors = (
        ", ".join(f"{key} = {json.dumps(value)}" for key, value in marginal_table(prior).items())
        for prior in moments.priors.marginals
    )
    exact = {key: getattr(moments, key) for key in ("modes", "directions", "factors")}
    tables = {key: getattr(moments.shape, key) for key in SHAPE_KEYS}
    if moments.has_shape_for_each_draw:  # Many draws have the same tables, which are written once.
        rows = np.hstack([np.reshape(x, (len(x), -1)) for x in tables.values()])
        _, first, own = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        tables = {"tables": own} | {key: np.asarray(x)[first] for key, x in tables.items()}
    return "".join(
        [
            names,
            "priors = [\n",
            *(f"    {{ {prior} }},\n" for prior in priors),
            f"]\npairs = {json.dumps(moments.priors.pairs)}\n",
            *_array_lines(exact, 10),
            *_array_lines(tables, 4),
        ]
    )


def _array_lines(arrays: dict[str, Any], digits: int) -> Iterator[str]:
    """One line for each index of the first axis."""
    for key, array in arrays.items():
        array = np.asarray(array, np.float64)
        rounded = np.reshape([float(f"{x:.{digits}g}") for x in array.flat], array.shape).tolist()
        if array.ndim == 1:
            yield f"{key} = {json.dumps(rounded)}\n"
        else:
            yield "".join([f"{key} = [\n", *(f"    {json.dumps(x)},\n" for x in rounded), "]\n"])


def _places(field: RandomField) -> dict[str, tuple[int, int]]:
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
    known = _places(field)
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
