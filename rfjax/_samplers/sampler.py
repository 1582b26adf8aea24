"""`rf.sampler`."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from .._domains.mesh import Mesh
from .._fields.field import RandomField
from .._fields.posterior import Posterior, unwrapped
from .._fields.strata import Strata
from .._fields.uncertain import UncertainField
from .._utils.arrays import ArrayLike
from .._utils.checks import expect
from .base import Sampler
from .build import Request
from .layers import build_layers, build_part, check_data
from .strata_build import build_strata
from .stratified import sources_of


def sampler(
    field: RandomField | Posterior | Strata | Mapping[str, RandomField | Posterior],
    where: Mesh | ArrayLike,
    tolerance: float = 0.02,
    *,
    leading: int = 0,
    averages: bool = False,
    valid_for: Sequence[RandomField | Strata | Mapping[str, RandomField]] = (),
) -> Sampler:
    """The field at fixed points with all of its variance, for any correlation length.

    Args:
        field: A field, with data or without. Or a `Posterior`: the samples then honour its data,
            and their first variables give the parameters. A dict gives each region of a mesh its
            own independent field or posterior, and `Strata` give them to layers with boundaries.
        where: Points `(P, d)`, a grid, or a `Mesh`. On a mesh the results are in its cells' order.
        tolerance: The largest error in the variance, the covariance and the variance of an average,
            as a share of the variance. The result's `.report` tells what was reached.
        leading: This many of the field's variables are its leading Karhunen-Loève variables on
            these points. They come first, and the others restore what they leave out.
        averages: Whether to give the average over each cell of a mesh, and not the value at its
            centroid.
        valid_for: Fields with the extreme parameter values that `with_field` will get. The
            sampler's structure then meets the tolerance for them too, and for those between. For
            layers, each is a dict or a `Strata`, as the field is.

    Returns:
        A `Sampler`, which maps `(..., terms)` standard normal variables to `(..., P, n)` values.

    Raises:
        ValueError: If the field is not valid at these points, or cannot have given its data.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(2.0), mean=10, std=2)
        >>> rf.sampler(field, [0.0, 1.0, 5.0]).sample(0, count=100).shape
        (100, 3, 1)
    """
    if not isinstance(averages, bool | np.bool_):
        raise TypeError(f"averages must be True or False, got {averages!r:.60}.")
    source = unwrapped(field)
    expect("valid_for", valid_for, list | tuple, "a list of fields")
    request = Request(tolerance, leading, bool(averages), valid_for=tuple(valid_for))
    named = unwrapped(sources_of(source)) if isinstance(source, Strata) else source
    parts = named.values() if isinstance(named, Mapping) else [source]
    if valid_for and any(isinstance(part, UncertainField) for part in parts):
        raise TypeError("valid_for is for with_field, which a posterior's sampler does not have.")
    if isinstance(source, Strata):
        return build_strata(source, where, request)
    if not isinstance(source, Mapping):
        return build_part(source, where, request)
    if not all(isinstance(other, Mapping) and set(other) == set(source) for other in valid_for):
        raise TypeError(f"Each of valid_for must be a dict with the layers {list(source)}.")
    result = build_layers(source, where, request)
    check_data(source, cast(Mesh, where))
    return result
