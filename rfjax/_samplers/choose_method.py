"""The sampler, or the expansion that a model asks for."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._domains.base import as_domain
from .._domains.box import Box
from .._domains.mesh import Mesh
from .._domains.node_selection import bounds, default_size, spread
from .._expansions import elementwise, eole_and_kl, kept_variance
from .._expansions.correlated import correlated
from .._expansions.discretize import FEW_KEPT, discretize
from .._expansions.errors import error_rule
from .._expansions.expansion import Expansion, kept_share
from .._fields.field import RandomField, expect_field
from .._fields.posterior import Posterior, unwrapped
from .._fields.preparation import unconditioned
from .._fields.strata import Strata
from .._fields.uncertain import UncertainField
from .._utils.arrays import ArrayLike
from .._utils.checks import as_choice
from .._utils.messages import suggestion, warn
from .._utils.points import coordinates
from .base import Sampler
from .build import Request
from .layers import build_layers, build_part
from .strata_build import build_strata
from .streaming import output_points

_ON_NODES = ("terms", "nodes", "margin")
# The options of each method.
METHODS = {
    "auto": ("tolerance", "terms"),
    "full": ("tolerance", "leading"),
    "eole": (*_ON_NODES, "solver", "standardize"),
    "karhunen_loeve": (*_ON_NODES, "rule", "solver", "standardize"),
    "ole": ("nodes", "margin", "neighbours"),
    "correlated": (*_ON_NODES, "basis", "scheme", "cross_terms"),
    "midpoint": ("terms", "cells"),
    "shape_function": ("terms", "cells"),
    "spatial_average": ("terms", "cells", "order", "optimal"),
}
RESCALINGS = ("none", "global", "pointwise")
ROUTES = ("field", "expansion")


class Choice(NamedTuple):
    """What `choose_method` returns: the expansion or sampler, and why it was chosen."""

    result: Expansion | Sampler
    reason: str


def check_options(method: str, rescale: str, options: Collection[str]) -> None:
    """Raise if an option does not go with the method."""
    keys = METHODS[as_choice("method", method, METHODS)]
    for key in options:
        if key not in keys and (users := [m for m in METHODS if key in METHODS[m]]):
            raise ValueError(f"{key} does not apply to method {method!r}, only to {users}.")
        if key not in keys:
            raise ValueError(
                f"unknown key {key!r}. {suggestion(key, ('method', 'rescale', *keys))}"
            )
    if method in ("eole", "karhunen_loeve", "correlated") and "terms" not in options:
        raise ValueError("the key 'terms' is missing.")
    if as_choice("rescale", rescale, RESCALINGS) != "none" and method == "full":
        raise ValueError("rescale does not apply to method 'full', which loses no variance.")


def names_expansion(method: str, options: Collection[str]) -> bool:
    """Whether the user asks for an expansion, by its name or by an option of one."""
    return method != "full" and (method != "auto" or bool(options))


def check_layered(method: str, rescale: str, options: Collection[str]) -> None:
    if method not in ("auto", "full") or rescale != "none" or "terms" in options:
        raise ValueError(
            'layers are drawn by the sampler, not by an expansion. Use method = "full", with '
            "leading for a few variables that matter."
        )


def choose_method(
    field: RandomField | Posterior | Strata | Mapping[str, RandomField | Posterior],
    where: Mesh | ArrayLike,
    method: str = "auto",
    *,
    at: str | None = None,
    cell_order: int | None = None,
    conditioning: str = "field",
    rescale: str = "none",
    **options: Any,
) -> Choice:
    """Make the sampler, or the expansion that the options ask for, as `rfjax sample` does.

    The default is the sampler, which keeps all of the variance. The name of an expansion, or a
    `tolerance` or `terms` with "auto", asks for an expansion. A posterior, a dict of layers
    or `Strata` need the sampler.

    Args:
        field: A field, a posterior, `Strata`, or a dict of fields by the names of a mesh's regions.
        where: A `Mesh`, or points `(P, d)`.
        method: "auto", "full" for the sampler, or the name of an expansion, such as "eole".
        at: On a mesh, "cells" (the default), "nodes" or "averages".
        cell_order: The Gauss points along each axis of a cell, for averages.
        conditioning: "field" expands the conditional field. "expansion" expands the field without
            its data, and conditions the expansion.
        rescale: "none", "global" or "pointwise": see `Expansion.rescaled`. By itself it does not
            ask for an expansion, and the sampler has no lost variance to restore.
        **options: The further keys of a model file's `[discretization]`, such as `tolerance`.

    Returns:
        A pair: the `result` to draw from, and the `reason` for it in words.

    Raises:
        ValueError: If an option does not suit the method, or the method the field.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> choice = rf.choose_method(field, [0.0, 5.0, 10.0], "eole", terms=2)
        >>> choice.result.terms
        2
    """
    check_options(method, rescale, options)
    as_choice("conditioning", conditioning, ROUTES)
    tolerance = options.get("tolerance", 0.02)
    leading = options.get("leading", 0)
    request = Request(tolerance, leading, at == "averages", cell_order)
    source = unwrapped(field)
    if isinstance(source, Strata):
        check_layered(method, rescale, options)
        points = output_points(where, at)
        strata = build_strata(source, where if at == "averages" else points, request)
        return Choice(strata, "the model has strata")
    if isinstance(source, Mapping):
        check_layered(method, rescale, options)
        if at == "nodes":
            raise ValueError(
                "A node on an interface is in two layers, and has no one value. Sample at cells "
                "or averages, or one region at a time."
            )
        output_points(where, at)
        layered = build_layers(source, where, request)
        return Choice(layered, "the model has layers")
    uncertain = isinstance(source, UncertainField)
    if not uncertain:
        expect_field(source)
    options = {key: x for key, x in options.items() if not (uncertain and key == "tolerance")}
    if uncertain and names_expansion(method, options):
        raise ValueError(
            'An expansion cannot carry a posterior. Use method="full". Or take the parameters as '
            'known: with posterior.field, parameters="fixed" or --parameters fixed.'
        )
    points = output_points(where, at)
    where = where if isinstance(where, Mesh) else coordinates(where)
    if names_expansion(method, options):
        expansion = _named(source, where, method, options, rescale, conditioning)
        return Choice(expansion, "the model asks for one")
    sampler = build_part(source, where if at == "averages" else points, request)
    if method == "full":
        return Choice(sampler, "the model asks for it")
    reason = "the parameters are uncertain" if uncertain else "the model asks for no expansion"
    return Choice(sampler, reason + ", and so there is nothing to rescale" * (rescale != "none"))


def _rescaled(expansion: Expansion, rescale: str) -> Expansion:
    return expansion if rescale == "none" else expansion.rescaled(pointwise=rescale == "pointwise")


def _named(
    field: RandomField, domain: Any, method: str, options: dict[str, Any], rescale: str, route: str
) -> Expansion:
    """The expansion that the user names, with a warning if it loses much variance."""
    data = field.observations
    if data is not None and route == "expansion":
        prior = _rescaled(_discretize(unconditioned(field), domain, method, **options), rescale)
        return prior.condition(data, unknown_mean=field.unknown_mean)
    expansion = _rescaled(_discretize(field, domain, method, **options), rescale)
    if method != "auto" or data is not None:
        share = kept_share(expansion, error_rule(domain))
        if share < (FEW_KEPT if data is None else kept_variance.LOW):
            warn(
                f"The expansion keeps only {100 * share:.2g}% of a point's variance, on average, "
                'so samples will be too alike. method = "full" keeps all of it.'
            )
    return expansion


def _discretize(field: RandomField, domain: Any, method: str, **options: Any) -> Expansion:
    """Call the named method, with nodes that are made from the domain and the options."""
    if method == "auto":
        return discretize(field, domain, **options)
    if method in ("midpoint", "shape_function", "spatial_average"):
        elements = Box(*bounds(as_domain(domain))) if "cells" in options else domain
        if not isinstance(elements, Box | Mesh):
            raise ValueError(f"method {method!r} needs --mesh, or cells in [discretization].")
        return getattr(elementwise, method)(field, elements, **options)
    gridded = "nodes" in options and (method != "karhunen_loeve" or not isinstance(domain, Mesh))
    if gridded or "margin" in options or options.get("rule") == "exact":
        domain = Box(*bounds(as_domain(domain))).enlarged(options.pop("margin", 0))
    if method == "karhunen_loeve":
        return eole_and_kl.karhunen_loeve(field, domain, **options)

    counts = options.pop("nodes", None)
    region = as_domain(domain)
    size = default_size(len(bounds(region)[0]), np.max(options.get("terms", 1)))
    if as_choice("basis", options.pop("basis", "eole"), ("eole", "karhunen_loeve")) != "eole":
        nodes = region if counts is None else domain.quadrature(counts)
    elif counts is not None:
        nodes = domain.grid(counts)
    elif isinstance(domain, Box):
        nodes = spread(domain, size).points
    else:
        nodes = domain.quadrature(rule="trapezoid").points if isinstance(domain, Mesh) else domain
    functions: dict[str, Any] = {
        "eole": eole_and_kl.eole,
        "ole": elementwise.ole,
        "correlated": correlated,
    }
    return functions[method](field, nodes, **options)
