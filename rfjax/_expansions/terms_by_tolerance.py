"""The terms that other tolerances would take."""

from typing import Any

import numpy as np

from .._domains.base import as_domain
from .._fields.field import RandomField
from .._fields.preparation import prior_of
from . import kept_variance
from .errors import error_curves, error_rule
from .expansion import Expansion
from .term_estimate import estimate, roughly

TOLERANCES = (0.2, 0.1, 0.05, 0.02, 0.01)


def estimated_terms(field: RandomField, where: Any) -> list[tuple[Any, ...]]:
    """For each usual tolerance, the terms that the kernel's spectrum suggests."""
    kernel = prior_of(field)[0]
    domain = as_domain(where)
    return [(x, f"about {roughly(estimate(kernel, domain, x).terms)}") for x in TOLERANCES]


def terms_by_tolerance(
    expansion: Expansion, where: Any, asked: float | None, chosen: bool
) -> list[tuple[Any, ...]]:
    """A table of the terms and errors for each usual tolerance.

    Rows are read from the expansion's own truncations, and beyond those estimated from the kernel's
    spectrum. `chosen` says that `discretize` made the expansion, for the tolerance `asked` if there
    was one.
    """
    mean, largest = error_curves(expansion, where)
    kernel = expansion._latent.kernel
    domain = as_domain(where)
    remaining = kept_variance.remaining_variances(expansion._latent, error_rule(domain))
    lost, mean, largest = (x.max(axis=1) for x in (mean / remaining, mean, largest))
    scale = 1.0
    count = float(expansion.terms)
    if chosen and 1e-4 < mean[-1] < 0.5:
        scale = expansion.terms / estimate(kernel, domain, mean[-1]).terms
    rows: list[tuple[Any, ...]] = []
    for tolerance in sorted({*TOLERANCES, asked or TOLERANCES[0]}, reverse=True):
        if (reached := np.flatnonzero(lost <= tolerance)).size:
            k = expansion.terms - 1 if tolerance == asked else reached[0]
            rows.append((tolerance, f"{k + 1:,}", mean[k], largest[k]))
        else:
            needed = scale * estimate(kernel, domain, tolerance * remaining.min()).terms
            count = max(needed, 1.1 * count + 1)
            rows.append((tolerance, f"about {roughly(count)}", "", ""))
    return rows
