"""Reading a model file."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import as_parameter, expect
from .._fields.drift import Coordinates
from .._fields.field import RandomField
from .._fields.marginals import Marginal, Normal, takes_trend
from .._fields.trend import LinearTrend
from .._limits import require_readable
from .._methods.choice import METHODS, RESCALINGS, ROUTES, check_options
from .._parameters.declared import kinds_in_files
from .._points import as_axes
from . import schema
from .kernel_tables import read_kernel
from .schema import arguments, checked_table, choice, required_keys
from .tables import AXES
from .text import simplify


@dataclasses.dataclass(frozen=True)
class Model:
    text: str
    document: dict[str, Any]
    field: RandomField
    noise: np.ndarray
    discretization: dict[str, Any]
    conditioning: dict[str, Any]
    fit: dict[str, Any]


def read_field(path: str | os.PathLike[str]) -> RandomField:
    """The field that a model file describes, such as one written by `rfjax fit`."""
    return read_model(path).field


@contextlib.contextmanager
def _inside(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from None


def read_model(path: str | os.PathLike[str]) -> Model:
    path = require_readable(path, "model file")
    with _inside(str(path)):
        text, document = schema.parse(path)
        if document.get("format", schema.FORMAT) != schema.FORMAT:
            raise ValueError(
                f"it has format {document['format']!r}, and this rfjax reads format "
                f"{schema.FORMAT}. Upgrade rfjax."
            )
        checked_table(document, schema.SECTIONS, ["correlation", "component"])
        field, noise = _field(document)
        return Model(text, document, field, noise, *_options(document))


def _options(document: dict[str, Any]) -> tuple[dict[str, Any], ...]:
    with _inside("[discretization]"):
        table = document.get("discretization", {})
        method = choice(table, "method", METHODS, "auto")
        rescale = choice(table, "rescale", RESCALINGS, "none")
        discretization = table | {"method": method, "rescale": rescale}
        check_options(method, rescale, [key for key in table if key not in ("method", "rescale")])
    with _inside("[conditioning]"):
        conditioning = checked_table(document.get("conditioning", {}), schema.CONDITIONING)
        conditioning["method"] = choice(conditioning, "method", ROUTES, "field")
        if isinstance(conditioning.get("unknown_mean"), list):
            conditioning["unknown_mean"] = Coordinates(as_axes(conditioning["unknown_mean"]))
    with _inside("[fit]"):
        fit = checked_table(document.get("fit", {}), schema.FIT)
    return discretization, conditioning, fit


def _field(document: dict[str, Any]) -> tuple[RandomField, np.ndarray]:
    tables = document["component"]
    tables = [tables] if isinstance(tables, dict) else tables
    expect("component", tables, list, "a list of [[component]] tables")
    parts = []
    for k, table in enumerate(tables):
        with _inside(
            f"[[component]] {table.get('name', k + 1) if isinstance(table, dict) else k + 1}"
        ):
            parts.append(_component(table))
    if not parts:
        raise ValueError("it needs at least one [[component]].")
    names, marginals, means, stds, noise = map(list, zip(*parts))
    if len({simplify(name) for name in [*names, *AXES]}) < len(names) + len(AXES):
        raise ValueError(f"the names {names} must differ from each other and from x, y and z.")
    with _inside("[correlation]"):
        table = checked_table(document["correlation"], document["correlation"])
        gaussian = table.get("gaussian", False)
        kernel = read_kernel(table, len(names))
    if all(type(marginal) is Normal for marginal in marginals):
        means = [trend or marginal.mean for trend, marginal in zip(means, marginals)]
        stds = [trend or marginal.std for trend, marginal in zip(stds, marginals)]
        return RandomField(kernel, means, stds, names=names), np.array(noise)
    mean, std = (trends if any(trends) else None for trends in (means, stds))
    return RandomField(kernel, mean, std, marginals, names, gaussian_kernel=gaussian), np.array(
        noise
    )


def _component(table: Any) -> tuple[str, Marginal, LinearTrend | None, LinearTrend | None, float]:
    kinds = kinds_in_files(Marginal)
    kind = kinds[choice(table, "distribution", kinds, "normal")]
    own = arguments(kind)
    trends = ["mean_gradient", "std_gradient", "origin"] * takes_trend(kind)
    checked_table(
        table, ["name", "distribution", *own, *trends, "noise"], ["name", *required_keys(kind)]
    )
    expect("name", table["name"], str, "text in quotes")
    marginal = kind(**{own[key]: table[key] for key in own if key in table})
    mean, std = (
        LinearTrend(table[key], table[f"{key}_gradient"], table.get("origin"))
        if f"{key}_gradient" in table
        else None
        for key in ("mean", "std")
    )
    if (noise := float(as_parameter("noise", table.get("noise", 0)))) < 0:
        raise ValueError(f"noise must not be negative, got {noise}.")
    return table["name"], marginal, mean, std, noise
