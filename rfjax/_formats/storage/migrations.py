"""Turning a file of an earlier format into today's, one format at a time. Only `load` uses this.

A step takes one object of the manifest, `{"kind": name, "fields": {key: value}}`, whose parts have
taken that step already. It returns the object as the next format stores it. A value that is an
array is `{"array": index}`, which a step reads and replaces through `Arrays`.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._gaussian.errors.averages import regions_for
from ..._gaussian.errors.search import choose_searched
from ..._model.kernels.anisotropy import measure_anisotropy
from ..._samplers.one_field import OneField
from ..._utils.modules import replace
from .kinds import FORMAT, storable_kinds
from .manifest import Arrays, decode

Node = dict[str, Any]


def restored(tree: Any, arrays: Arrays, stored_format: int) -> Any:
    """The object that a manifest of any format up to `FORMAT` describes."""
    for old_format in range(stored_format, FORMAT):
        tree = _on_each_object(tree, _STEPS[old_format], arrays)
    obj = decode(tree, arrays, storable_kinds())
    return _with_all_checks(obj) if stored_format == 2 else obj


def _on_each_object(node: Any, step: Callable[[Node, Arrays], Node], arrays: Arrays) -> Any:
    if isinstance(node, list):
        return [_on_each_object(each, step, arrays) for each in node]
    if not isinstance(node, dict):
        return node
    node = {key: _on_each_object(value, step, arrays) for key, value in node.items()}
    return step(node, arrays) if "fields" in node else node


def _from_format_1(node: Node, arrays: Arrays) -> Node:
    """Format 1 named the classes and the fields of the release that wrote it."""
    kind = re.sub("(?<!^)(?=[A-Z])", "_", node["class"]).lower()
    renamed = {"correlation": "cross", "sills": "sill"}
    renamed["kernels"] = "axis" if kind == "axis_product" else "structure"
    fields = {renamed.get(key, key.lstrip("_")): x for key, x in node["fields"].items()}
    if kind in ("random_field", "drift"):
        fields["covariates"] = None
    if kind == "kriging":
        data = fields["data"]["fields"]
        fields["data"] = {"kind": "data", "fields": {"sites": data.pop("points"), **data}}
    return {"kind": "shape_sum" if kind == "sum" else kind, "fields": fields}


def _from_format_2(node: Node, arrays: Arrays) -> Node:
    """Format 3 checks a sampler's averages and its worst pair. See also `_with_all_checks`."""
    if node["kind"] == "sampler_report":
        checked = "rows of the covariance, but no averages: it was saved by an earlier version"
        node["fields"] |= {"average_error": None, "checked": checked}
    if node["kind"] == "checks":
        node["fields"] |= {"regions": None, "searched": None}
    return node


def _from_format_3(node: Node, arrays: Arrays) -> Node:
    """Format 4 has bounds among the readings, and the hole of each."""
    if node["kind"] == "observations":
        node["fields"] |= {"censored": None, "holes": None, "hole_names": {"tuple": []}}
    if node["kind"] == "data":
        node["fields"] |= {"censored": None}
    return node


_RENAMED_IN_5 = {
    "random_field": {"unknown_mean": "unknown"},
    "summed": {"roots": "factors"},
    "linear": {"root": "factor", "kriger": "kriging"},
    "blended": {"share": "weight"},
    "mixed": {"root": "factor"},
    "from_neighbours": {"tiles": "groups", "spread": "mean_entries"},
    "with_nugget": {"root": "factor", "factor": "nugget_factor"},
}


def _from_format_4(node: Node, arrays: Arrays) -> Node:
    """Format 5 calls each part by the name of its field."""
    kind = node["kind"]
    renamed = _RENAMED_IN_5.get(kind, {})
    fields = {renamed.get(key, key): value for key, value in node["fields"].items()}
    if kind in ("observations", "data"):
        fields |= _of_readings(fields, arrays)
    if kind in ("kriging", "local", "bound_expansion"):
        fields["hidden"] = None  # Its readings stay the Gaussian data that they were.
    if kind == "observations":
        fields["relative_noise"] = arrays.add(np.zeros_like(arrays.read(fields["noise"])))
    if kind == "expansion":
        fields["source"] = None
    if kind == "report":
        fields["gradient_error"] = None
    if kind == "random_field":
        fields["posterior"] = None
    if kind == "uncertain_field":
        fields |= {"relative": {"tuple": []}, "best": None}
    if kind in ("linear_trend", "exponential_trend"):
        fields["surface"] = None
    if kind == "with_outputs":
        fields["region_name"] = None
        del fields["layers"]  # Its sampler knows them.
    if kind == "decorrelated":
        return {"kind": "dense", "fields": {"factor": arrays.add(_as_one_factor(fields, arrays))}}
    if kind == "mixture" and (lags := fields.pop("lags")) is not None:
        fields["centre"]["fields"]["checks"]["fields"]["lags"] = lags  # Both fit one substitute.
    return {"kind": kind, "fields": fields}


def _of_readings(fields: Node, arrays: Arrays) -> Node:
    """Format 4 had no relative noise, and the two bounds of an interval were two entries."""
    bounds = 0
    if fields["censored"] is not None:
        sides = arrays.read(fields["censored"])
        bounds = int(np.count_nonzero(sides, axis=(-2, -1)).max())
    has_noise = bool(arrays.read(fields["noise"]).any())
    return {"uppers": None, "bounds": bounds, "has_noise": has_noise, "relative": {"tuple": []}}


def _as_one_factor(fields: Node, arrays: Arrays) -> np.ndarray:
    """Format 4 could mix independent fields, each with its own dense factor, to the components."""
    factors = np.stack([arrays.read(each) for each in fields["factors"]["tuple"]], axis=-1)
    whole = factors[..., None, :, :] * arrays.read(fields["mixing"])[..., None, :, None, :]
    return whole.reshape(*whole.shape[:-2], -1)


_STEPS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3, 4: _from_format_4}


def _with_all_checks(tree: Any) -> Any:
    """Give the samplers of format 2 the checks that `with_field` makes.

    A file holds no kernel to compare with, so their reports stay as they are.
    """

    def is_sampler(node: Any) -> bool:
        return isinstance(node, OneField)

    def with_checks(node: Any) -> Any:
        return _batch_with_checks(node) if is_sampler(node) else node

    return jax.tree.map(with_checks, tree, is_leaf=is_sampler)


def _batch_with_checks(sampler: OneField) -> OneField:
    if not sampler.report.variance_error.ndim:
        return _sampler_with_checks(sampler)
    # The members of a batch from `vmap` differ only in their numbers, so they share their checks.
    size = len(sampler.report.variance_error)
    first = _batch_with_checks(jax.tree.map(lambda x: x[0] if np.ndim(x) else x, sampler))._checks
    regions, searched = jax.tree.map(
        lambda x: jax.numpy.broadcast_to(x, (size, *x.shape)), (first.regions, first.searched)
    )
    return replace(sampler, _checks=replace(sampler._checks, regions=regions, searched=searched))


def _sampler_with_checks(sampler: OneField) -> OneField:
    linear = sampler._linear
    points = linear.points
    n = len(sampler._names)
    centres = replace(points, offsets=linear.averaged(points.offsets[..., None])[..., 0]).to_host()
    readings = None if linear.data is None else linear.data.points
    regions = regions_for(centres, readings, len(linear.sites), n)
    searched = None
    if linear.kriging is not None and readings is not None and not linear.factor.exact:
        metric = measure_anisotropy(linear.kriging.system.kernel, readings)
        rows, _ = linear.kriging.system.data.places()
        searched = choose_searched(linear, n, metric(centres), metric(readings[np.asarray(rows)]))
    return replace(sampler, _checks=replace(sampler._checks, regions=regions, searched=searched))
