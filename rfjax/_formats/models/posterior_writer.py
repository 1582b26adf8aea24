"""Writing a posterior as a `[[posterior]]` table of a model file."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import tomli_w

from ..._fields.field import RandomField
from ..._fields.uncertain import Moments, UncertainField
from ..._model.parameters.names import list_entries
from ..tables.table import Table
from .model import Layer, marginal_table
from .posterior_toml import SHAPE_KEYS, data_digest, options_digest, places_of, values_digest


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
    if any(np.asarray(draw.noise).any() for draw in draws):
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
    labels = {place: label for label, place in places_of(field).items()}
    names = tomli_w.dumps({"names": [labels[place] for place in moments.places]})
    priors = (
        ", ".join(f"{key} = {json.dumps(value)}" for key, value in marginal_table(prior).items())
        for prior in moments.priors.marginals
    )
    exact = {key: getattr(moments, key) for key in ("modes", "directions", "factors")}
    tables = {key: getattr(moments.shape, key) for key in SHAPE_KEYS}
    if moments.has_shape_for_each_draw:  # Many draws have the same tables, which are written once.
        rows = np.hstack([np.asarray(x).reshape(len(x), -1) for x in tables.values()])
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
