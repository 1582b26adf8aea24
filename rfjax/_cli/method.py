"""From a site to the expansion or the sampler that its model file asks for."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import as_choice, warn
from .._domains.base import as_domain
from .._domains.box import Box
from .._domains.cover import bounds, default_size, spread
from .._domains.mesh import Mesh
from .._expansions import elementwise, kept, series
from .._expansions.correlated import correlated
from .._expansions.discretize import DEFAULT_TOLERANCE, FEW_KEPT, OutOfReach, discretize, search
from .._expansions.errors import error_rule
from .._expansions.expansion import Expansion
from .._fields.field import RandomField
from .._limits import TooLarge
from .._samplers.build import build
from .._samplers.sampler import Sampler
from .site import Site, by_line

FEW_TERMS = 400  # up to about which a model that names no method gets an expansion


class Choice(NamedTuple):
    result: Expansion | Sampler
    reason: str


def choose(site: Site, at: str | None = None, order: int | None = None) -> Choice:
    """`at` and `order` are those of `rfjax sample`, which a sampler must know beforehand."""
    options = dict(site.model.discretization)
    method, rescale = options.pop("method"), options.pop("rescale")
    with by_line(site.table):
        if method != "full" and (method != "auto" or options):
            return Choice(_named(site, method, options, rescale), "the model file asks for one")
        field, reason = site.conditional(), "the model file asks for it"
        if method == "auto":
            expansion, reason = _few_terms(field, site.domain)
            if expansion is not None:
                return Choice(_rescaled(expansion, rescale), reason)
        where = site.domain.points if at == "nodes" else site.domain
        tolerance, leading = options.get("tolerance", 0.02), options.get("leading", 0)
        return Choice(build(field, where, tolerance, leading, at == "averages", order), reason)


def _few_terms(field: RandomField, domain: Any) -> tuple[Expansion | None, str]:
    if field._many_data:
        return None, "there are too many data for an expansion"
    what = "the variance" if field.observations is None else "the variance that the data leave"
    goal = f"keep {1 - DEFAULT_TOLERANCE:.0%} of {what}"
    try:
        expansion = search(field, as_domain(domain), DEFAULT_TOLERANCE, FEW_TERMS)
    except (OutOfReach, TooLarge):
        return None, f"an expansion would need more than {FEW_TERMS} terms to {goal}"
    if (
        field.observations is not None
        and (share := _kept(expansion, domain)) < 1 - DEFAULT_TOLERANCE
    ):
        return None, (
            f"{expansion.terms} terms would keep only {share:.0%} of a point's variance on "
            "average, and less near the data"
        )
    return expansion, f"{expansion.terms} terms {goal}"


def _kept(expansion: Expansion, domain: Any) -> float:
    rule = error_rule(domain)
    return float(kept.on_rule(expansion._latent, expansion._shapes, rule, pointwise=True))


def _rescaled(expansion: Expansion, rescale: str) -> Expansion:
    return expansion if rescale == "none" else expansion.rescaled(pointwise=rescale == "pointwise")


def _named(site: Site, method: str, options: dict[str, Any], rescale: str) -> Expansion:
    data, conditioning = site.observations, site.model.conditioning
    afterwards = data is not None and conditioning["method"] == "expansion"
    field = site.model.field if afterwards else site.conditional()
    expansion = _rescaled(_discretize(field, site.domain, method, **options), rescale)
    if afterwards and data is not None:
        return expansion.condition(data, unknown_mean=conditioning.get("unknown_mean", False))
    if method != "auto" or data is not None:
        share = _kept(expansion, site.domain)
        if share < (FEW_KEPT if data is None else kept.LOW):
            warn(
                f"The expansion keeps only {100 * share:.2g}% of a point's variance, on average, "
                'so samples will be too alike. method = "full" keeps all of it.'
            )
    return expansion


def _discretize(field: RandomField, domain: Any, method: str, **options: Any) -> Expansion:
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
        return series.karhunen_loeve(field, domain, **options)

    counts, region = options.pop("nodes", None), as_domain(domain)
    size = default_size(len(bounds(region)[0]), np.max(options.get("terms", 1)))
    if as_choice("basis", options.pop("basis", "eole"), ("eole", "karhunen_loeve")) != "eole":
        nodes = region if counts is None else domain.quadrature(counts)
    elif counts is not None:
        nodes = domain.grid(counts)
    elif isinstance(domain, Box):
        nodes = spread(domain, size).points
    else:
        nodes = domain.quadrature(rule="trapezoid").points if isinstance(domain, Mesh) else domain
    function: Any = {"eole": series.eole, "ole": elementwise.ole, "correlated": correlated}[method]
    return function(field, nodes, **options)
