"""The strata that `rfjax fit --strata` starts from: each layer's rows, and a field for a bottom."""

from typing import Any

import numpy as np
import tomlkit

from .._formats.models.model import Model, bottom_tables, model_of
from .._formats.tables.table import Table
from .boundaries import bounds_on_bottoms, layers_in_order, listed
from .layer_rows import COLUMN, by_layer, named

LEAST_VALUES = 5  # in a layer: one more than its mean, its std, its noise and a length
LEAST_HOLES = 3  # on a bottom: one more than its mean and its std
# A random walk has the power 1, well inside this range. At 2 a surface is locally a plane, so it
# can follow a dip.
POWER_PRIOR = {"distribution": "uniform", "lower": 0.5, "upper": 2.0}
OF_WHOLE_MODEL = ("format", "output", "discretization")  # the tables that layers share


def rows_of_strata(table: Table) -> dict[str | None, Table | None]:
    """Each layer's rows from the top down. Raises if one has too few to be fitted."""
    names = layers_in_order(table)
    tables = by_layer(table, names, None)
    few = []
    for name, own in zip(names, tables):
        if (
            count := 0 if own is None else np.isfinite(own.values).sum(axis=0).min()
        ) < LEAST_VALUES:
            holes = listed(list(dict.fromkeys(table.holes[named(table, [name], None) == 0])))
            few.append(f"{name}: {count}, in {holes}")
    if few:
        raise ValueError(
            f"{table.path}: a layer needs {LEAST_VALUES} values to be fitted, and these have "
            "fewer:\n  " + "\n  ".join(few) + f"\nIn the column {COLUMN!r}, give each the name of "
            "the layer above or below it. Or give it values from experience, in a --model."
        )
    return dict(zip(names, tables))


def as_strata(model: Model, table: Table) -> tuple[Model, list[str]]:
    """The model with its layers as strata and with all their bottoms, and a line for each choice.

    A model without layers is the start of each layer that the table names.
    """
    document = model.document
    if "layer" not in document:
        own = {key: x for key, x in document.items() if key not in (*OF_WHOLE_MODEL, "posterior")}
        document = {key: x for key, x in document.items() if key in OF_WHOLE_MODEL}
        layers = [{"name": name} | own for name in rows_of_strata(table)]
    else:
        layers = [
            {"name": layer.region} | {k: x for k, x in layer.document.items() if k != "region"}
            for layer in model.layers
        ]
    names = [str(layer["name"]) for layer in layers]
    bottoms = {str(each["of"]): each for each in bottom_tables(document)}
    choices = [f"strata, from the top down: {', '.join(names)}"]
    for name, bounds in zip(names, bounds_on_bottoms(table, names)):
        if name not in bottoms:
            bottoms[name], text = _bottom(name, bounds, table)
            choices.append(f"bottom of {name}: {text}")
    document = document | {"layer": layers} | ({"bottom": [*bottoms.values()]} if bottoms else {})
    return model_of(tomlkit.dumps(document), document), choices


def _bottom(name: str, bounds: Table | None, table: Table) -> tuple[dict[str, Any], str]:
    """Its table, and what it is."""
    sides = set() if bounds is None else set(bounds.censored.flat)
    is_enclosed = 0 in sides or len(sides) > 1
    holes = [] if bounds is None else list(dict.fromkeys(bounds.holes))
    if bounds is not None and is_enclosed and not bounds.axes and len(holes) == 1:
        return {"of": name, "level": float(bounds.values.mean())}, "half-way between the two rows"
    if bounds is None or not is_enclosed or len(np.unique(bounds.points, axis=0)) < LEAST_HOLES:
        raise ValueError(
            f"{table.path}: the bottom of {name!r} needs holes at {LEAST_HOLES} places that reach "
            f"that layer or go past it, with rows in it and below it. It has: "
            f"{listed(holes) or 'none'}. Merge the layer with a neighbour in the column "
            f"{COLUMN!r}. Or pass a --model whose [[bottom]] has a level, or a field with priors."
        )
    length = 0.25 * float(np.ptp(bounds.points, axis=0).max())
    std = float(bounds.values.std()) or 0.01 * float(np.ptp(table.points[:, -1]))
    level = {"name": "level", "mean": float(bounds.values.mean()), "std": std}
    correlation = {"kernel": "powered_exponential", "length": length, "power": 1.5}
    fit = {"free": ["power"], "priors": {"power": POWER_PRIOR}}
    text = "a normal level, with a correlation whose length and roughness are fitted"
    return {"of": name, "correlation": correlation, "component": [level], "fit": fit}, text
