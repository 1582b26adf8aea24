"""Giving a sampler from a file of format 2 the checks that `with_field` now makes."""

from typing import Any

import jax
import numpy as np

from .._gaussian.errors.averages import regions_for
from .._gaussian.errors.worst_pair import choose_searched
from .._model.kernels.anisotropy import measure_anisotropy
from .._utils.modules import replace
from .one_field import OneField


def with_all_checks(tree: Any) -> Any:
    """A file holds no kernel to compare with, so the reports stay as they are."""

    def is_sampler(node: Any) -> bool:
        return isinstance(node, OneField)

    return jax.tree.map(lambda x: _upgraded(x) if is_sampler(x) else x, tree, is_leaf=is_sampler)


def _upgraded(sampler: OneField) -> OneField:
    if not sampler.report.variance_error.ndim:
        return _with_checks(sampler)
    # The members of a batch from `vmap` differ only in their numbers, so they share their checks.
    size = len(sampler.report.variance_error)
    first = _upgraded(jax.tree.map(lambda x: x[0] if np.ndim(x) else x, sampler))._checks
    regions, searched = jax.tree.map(
        lambda x: jax.numpy.broadcast_to(x, (size, *x.shape)), (first.regions, first.searched)
    )
    return replace(sampler, _checks=replace(sampler._checks, regions=regions, searched=searched))


def _with_checks(sampler: OneField) -> OneField:
    linear = sampler._linear
    points = linear.points
    centres = replace(points, offsets=linear.averaged(points.offsets[..., None])[..., 0]).to_host()
    readings = None if linear.data is None else linear.data.points
    regions = regions_for(centres, readings, len(linear.sites), len(sampler._names))
    searched = None
    if linear.kriging is not None and readings is not None and not linear.factor.exact:
        metric = measure_anisotropy(linear.kriging.system.kernel, readings)
        rows, _ = linear.kriging.system.data.places()
        searched = choose_searched(linear, metric(centres), metric(readings[np.asarray(rows)]))
    return replace(sampler, _checks=replace(sampler._checks, regions=regions, searched=searched))
