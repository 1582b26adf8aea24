"""Reading a model file."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import as_parameter, expect, on_host
from .._fields.field import RandomField
from .._fields.marginals import Marginal, Normal
from .._fields.trend import LinearTrend
from .._kernels.base import Covariance, Kernel
from .._kernels.cross import Coregionalization, Separable
from .._kernels.scalar import AxisProduct
from .._limits import require_readable
from . import schema
from .schema import DISTRIBUTIONS, KERNELS, METHODS, arguments, checked_table, choice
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
        for key in table:
            if key not in METHODS[method] and (users := [m for m in METHODS if key in METHODS[m]]):
                raise ValueError(f"{key} does not apply to method {method!r}, only to {users}.")
        required = ["terms"] * (method in ("eole", "karhunen_loeve", "correlated"))
        discretization = checked_table(table, ("method", "rescale", *METHODS[method]), required)
        discretization["method"] = method
        discretization["rescale"] = choice(
            table, "rescale", ("none", "global", "pointwise"), "none"
        )
        if method == "full" and discretization["rescale"] != "none":
            raise ValueError("rescale does not apply to method 'full', which loses no variance.")
    with _inside("[conditioning]"):
        conditioning = checked_table(document.get("conditioning", {}), schema.CONDITIONING)
        conditioning["method"] = choice(conditioning, "method", ("field", "expansion"), "field")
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
        kernel = _cross_kernel(table, len(names))
    if all(type(marginal) is Normal for marginal in marginals):
        means = [trend or marginal.mean for trend, marginal in zip(means, marginals)]
        stds = [trend or marginal.std for trend, marginal in zip(stds, marginals)]
        return RandomField(kernel, means, stds, names=names), np.array(noise)
    mean, std = (trends if any(trends) else None for trends in (means, stds))
    return RandomField(kernel, mean, std, marginals, names, gaussian_kernel=gaussian), np.array(
        noise
    )


def _component(table: Any) -> tuple[str, Marginal, LinearTrend | None, LinearTrend | None, float]:
    kind = DISTRIBUTIONS[choice(table, "distribution", DISTRIBUTIONS, "normal")]
    own = arguments(kind)
    trends = ["mean_gradient", "std_gradient", "origin"] * (kind._trend is not None)
    checked_table(table, ["name", "distribution", *own, *trends, "noise"], ["name", *own[:2]])
    expect("name", table["name"], str, "text in quotes")
    marginal = kind(**{key: table[key] for key in own if key in table})
    mean, std = (
        LinearTrend(table[key], table[f"{key}_gradient"], table.get("origin"))
        if f"{key}_gradient" in table
        else None
        for key in ("mean", "std")
    )
    if (noise := float(as_parameter("noise", table.get("noise", 0)))) < 0:
        raise ValueError(f"noise must not be negative, got {noise}.")
    return table["name"], marginal, mean, std, noise


def _cross_kernel(table: dict[str, Any], n: int) -> Covariance:
    kind, common = KERNELS[choice(table, "kernel", KERNELS)], ["kernel", "gaussian"]
    if kind is Coregionalization:
        structures = checked_table(table, [*common, "structure"], ["structure"])["structure"]
        expect("structure", structures, list, "a list of [[correlation.structure]] tables")
        kernels = [_scalar_kernel(each, ["sill"]) for each in structures]
        sills = [checked_table(each, each, ["sill"])["sill"] for each in structures]
        kernel: Covariance = Coregionalization(kernels, sills)
    elif issubclass(kind, Kernel):
        kernel = scalar = _scalar_kernel(table, [*common, "cross"])
        if n > 1 or "cross" in table:
            kernel = Separable(scalar, _cross(table, n))
    else:
        own = [key for key in arguments(kind) if key != "correlation"]
        checked_table(table, [*common, "cross", *own], ["nu"] * ("nu" in own))
        kernel = kind(
            correlation=_cross(table, n), **{key: table[key] for key in own if key in table}
        )
    if kernel.components != n:
        raise ValueError(f"it is for {kernel.components} components, but the file lists {n}.")
    return kernel


def _cross(table: dict[str, Any], n: int) -> np.ndarray:
    if n > 1 and "cross" not in table:
        raise ValueError("the key 'cross' is missing. Use cross = 0 for independent components.")
    value = on_host("cross", table.get("cross", 1))
    if value.ndim == 0 and n == 1 and "cross" in table:
        raise ValueError("cross needs at least two components. Remove it.")
    return np.where(np.eye(n, dtype=bool), 1, value) if value.ndim == 0 else value


def _scalar_kernel(table: Any, others: list[str]) -> Kernel:
    kind = KERNELS[
        choice(table, "kernel", [name for name, k in KERNELS.items() if issubclass(k, Kernel)])
    ]
    if kind is AxisProduct:
        axes = checked_table(table, dict.fromkeys(["kernel", "axis", *others]), ["axis"])["axis"]
        expect("axis", axes, list, "a list of [[correlation.axis]] tables")
        return AxisProduct([_scalar_kernel(axis, []) for axis in axes])
    own = arguments(kind)
    required = [key for key in own if key in ("nu", "power")]
    checked_table(table, dict.fromkeys(["kernel", *own, *others]), required)
    return kind(**{key: table[key] for key in own if key in table})
