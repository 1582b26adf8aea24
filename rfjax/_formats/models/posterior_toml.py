"""The `[[posterior]]` table of a model file, which is tied to the model's numbers and its data."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from ..._fields.field import RandomField
from ..._fields.uncertain import KNOTS, Draw, Moments, Quantiles, TriangularMap, UncertainField
from ..._model.marginals.distributions import Marginal
from ..._model.parameters.declared import check_parameters, kinds_in_files
from ..._model.parameters.names import Entry, flat_index, list_entries
from ..._model.parameters.vector import synchronized
from ..._utils.arrays import to_device
from ..._utils.modules import replace
from ..tables.table import Table
from .model import Layer, marginal_table, read_marginal
from .schema import choice, kernel_kinds

DIGITS = 8  # of the numbers that are written. An intercept at a far origin needs that many.
TABLE_DIGITS = 4  # of tables of normal scores
LABELS = ("name", "unit")  # keys of a component that do not change the model
CURE = (
    "Run rfjax fit again. Or take the file's values as known, with --parameters fixed (in Python, "
    'parameters="fixed"; for one layer, that line in the file)'
)


def read_posterior(layer: Layer) -> UncertainField:
    """The layer's posterior, without its data. Raises unless it is whole and is of this model."""
    table = layer.posterior
    if table is None:
        raise ValueError(f"The model file has lost its [[posterior]] for these values. {CURE}.")
    if "missing" in table:
        raise ValueError(f"rfjax fit found no posterior: {table['missing']} {CURE}.")
    # Format 2 also took the digest of the labels.
    if table.get("for_values") not in [_values_digest(layer, LABELS[k:]) for k in range(3)]:
        raise ValueError(f"The model's values have changed since its posterior was found. {CURE}.")
    if table.get("for_options") != _options_digest(layer):
        raise ValueError(f"[fit] has changed since the posterior was found. {CURE}.")
    try:
        return _read(layer, table)
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"The [[posterior]] table is damaged ({error}). {CURE}.") from None


def posterior_text(layer: Layer, data: Table, field: UncertainField, fixed: list[str]) -> str:
    """`fixed` are the names that the user held at their values."""
    draws = (field.centre, *field.draws)
    entries = list_entries(layer.field)
    rows = [jax.tree.leaves(draw.field) for draw in draws]
    values = np.array([[np.asarray(row[x.leaf])[x.position] for x in entries] for row in rows])
    differs = (values != [entry.value for entry in entries]).any(axis=0)
    table: dict[str, Any] = {
        "for_values": _values_digest(layer, LABELS),
        "for_options": _options_digest(layer),
        "for_data": data_digest(data),
        "fixed": fixed,
        "notes": list(field.notes),
        "components": list(field.names),
        "names": [entry.label for entry, own in zip(entries, differs) if own],
        "draws": _rounded(values[:, differs]),
        "edges": _rounded(field.edges),
    }
    if any(np.asarray(draw.noise).any() for draw in draws):
        table["noise"] = _rounded([draw.noise for draw in draws])
    if field.moments is not None:
        table["moments"] = _moments_table(layer.field, field.moments)
    return table_text(layer, {"checksum": digest(table)} | table)


def table_text(layer: Layer, table: dict[str, Any]) -> str:
    """With each array on one line, so that the model stays the most of its file."""
    import tomlkit  # Reading a model needs only the standard library.

    region = {} if layer.region is None else {"region": layer.region}
    if "moments" in table:
        (priors := tomlkit.array()).extend(table["moments"].get("priors", []))
        table = table | {"moments": table["moments"] | {"priors": priors}}
    return tomlkit.dumps({"posterior": [region | table]})


def data_digest(table: Table) -> str:
    """The order of the rows does not count, and nor do rows without a value."""
    columns = [table.points, table.values, *([table.censored] if table.censored.any() else [])]
    rows = np.hstack(columns)[np.isfinite(table.values).any(axis=1)] + 0.0
    return digest(sorted(",".join(f"{x:.10g}" for x in row) for row in rows.tolist()))


def digest(content: Any) -> str:
    as_floats = json.loads(json.dumps(content, default=str), parse_int=float)
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode()).hexdigest()[:16]


def _values_digest(layer: Layer, left_out: tuple[str, ...]) -> str:
    """Of the file's own numbers, so that it is the same in both precisions."""

    def as_written(table: Any) -> Any:
        """In the spelling of `rfjax fit`, which writes no key that is 0 or false by default."""
        if not isinstance(table, dict):
            return list(map(as_written, table)) if isinstance(table, list) else table
        unset = [key for key in ("noise", "relative_noise", "gaussian") if not table.get(key)]
        plain = {key: as_written(x) for key, x in table.items() if key not in (*left_out, *unset)}
        if "kernel" in table:
            return plain | {"kernel": choice(table, "kernel", kernel_kinds())}
        kind = choice(table, "distribution", kinds_in_files(Marginal), "normal")
        return plain | {"distribution": kind}

    keys = [key for key in ("correlation", "component", "surfaces") if key in layer.document]
    return digest(as_written([layer.document[key] for key in keys]))


def _options_digest(layer: Layer) -> str:
    keys = ["fixed", "free", "tied", "priors", *layer.fit.keys() & {"spacing"}]
    return digest({key: layer.fit.get(key) for key in keys})


def _places(field: RandomField) -> dict[str, tuple[int, int]]:
    leaves = jax.tree.leaves(field)
    return {x.label: (x.leaf, flat_index(x, leaves[x.leaf])) for x in list_entries(field)}


def _rounded(array: Any, digits: int = DIGITS) -> list[Any]:
    array = np.asarray(array, np.float64)
    numbers = [float(f"{x:.{digits}g}") for x in array.flat]
    return np.reshape(numbers, array.shape if numbers or not array.ndim else (0,)).tolist()


def _moments_table(field: RandomField, moments: Moments) -> dict[str, Any]:
    labels = {place: label for label, place in _places(field).items()}
    table = {
        "names": [labels[place] for place in moments.places],
        "priors": list(map(marginal_table, moments.priors.marginals)),
        "pairs": list(map(list, moments.priors.pairs)),
    }
    table |= {key: _rounded(getattr(moments, key)) for key in ("modes", "directions", "factors")}
    for key in ("quantiles", "shifts", "log_stretches"):
        table[key] = _rounded(getattr(moments.shape, key), TABLE_DIGITS)
    return table


def _read(layer: Layer, table: dict[str, Any]) -> UncertainField:
    named = replace(layer.field, names=tuple(table.get("components", layer.field.names)))
    known = {entry.label: entry for entry in list_entries(named)}
    entries = [known[name] for name in table["names"]]
    _check_whole(table, entries)
    edges = _array(table, "edges", len(table["edges"]))
    count = len(edges) + 1
    rows = _array(table, "draws", count + 1, len(entries))
    noises = np.zeros((count + 1, named.components))
    if layer.noise.any() or "noise" in table:
        noises = _array(table, "noise", *noises.shape)
    if (np.diff(edges) <= 0).any() or (noises < 0).any():
        raise ValueError("its edges must rise, and its noise must not be negative")
    centre, *draws = (
        Draw(_with_values(layer.field, entries, row), to_device(noise))
        for row, noise in zip(rows, noises)
    )
    return UncertainField(
        centre,
        tuple(draws),
        to_device(edges),
        _read_moments(table["moments"], named, count) if "moments" in table else None,
        tuple(map(str, table.get("notes", ()))),
        relative=tuple(np.flatnonzero(layer.is_relative).tolist()),
        best=Draw(layer.field, to_device(layer.noise)),
    )


def _check_whole(table: dict[str, Any], entries: list[Entry]) -> None:
    """Format 2 has no checksum, but has moments wherever a mean or a std is unknown."""
    if "checksum" in table:
        content = {key: x for key, x in table.items() if key not in ("region", "checksum")}
        if digest(content) != table["checksum"]:
            raise ValueError("it is not as rfjax fit wrote it")
    elif "moments" not in table and any(x.under("mean") or x.under("std") for x in entries):
        raise ValueError("it has no [posterior.moments]")


def _read_moments(table: Any, field: RandomField, count: int) -> Moments:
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
    """One map for all sets, or one for each. In format 2, "tables" gives each set's place."""
    sets = np.shape(table["quantiles"])[:-2]
    arrays = [_array(table, "quantiles", *sets, p, len(KNOTS))]
    for key in ("shifts", "log_stretches"):
        arrays.append(
            _array(table, key, *sets, np.size(table[key]) // arrays[0].size, p, len(KNOTS))
        )
    if sets:
        own = np.array(table.get("tables", range(count)), int).reshape(count)
        arrays = [array[own] for array in arrays]
    return TriangularMap(*map(to_device, arrays))


def _array(table: dict[str, Any], key: str, *shape: int) -> np.ndarray:
    array = np.array(table[key], float)
    if (array.shape != shape and (array.size or 0 not in shape)) or not np.isfinite(array).all():
        raise ValueError(f"{key} must be finite numbers of shape {shape}")
    return array.reshape(shape)


def _with_values(field: RandomField, entries: list[Entry], values: np.ndarray) -> RandomField:
    leaves, structure = jax.tree.flatten(field)
    arrays = {entry.leaf: np.array(leaves[entry.leaf], np.float64) for entry in entries}
    for entry, value in zip(entries, values):
        arrays[entry.leaf][entry.position] = value
        if entry.symmetric:
            arrays[entry.leaf].mT[entry.position] = value
    leaves = [to_device(arrays[i]) if i in arrays else leaf for i, leaf in enumerate(leaves)]
    field = synchronized(jax.tree.unflatten(structure, leaves))
    check_parameters(field)
    return field
