"""`rfjax check`."""

import argparse
from typing import Any

import numpy as np

from .._domains.base import as_domain
from .._domains.mesh import Mesh
from .._expansions.errors import error_curves
from .._expansions.expansion import Expansion
from .._expansions.resolution import estimate
from .display import print_expansion, print_table
from .figures import figure_file
from .sample import INPUTS
from .site import Site, expand, protect_inputs, read_site

TOLERANCES = (0.2, 0.1, 0.05, 0.02, 0.01)


def run(arguments: argparse.Namespace) -> None:
    protect_inputs(arguments, arguments.plot, *INPUTS)
    site = read_site(arguments)
    with figure_file(arguments.plot, 1 + site.model.field.components, 2) as figure:
        expansion = expand(site)
        print(f"{arguments.model} is valid on this domain.")
        if (negative := float(expansion.report.negative)) > 1e-9:
            print(
                f"negative modes of the Gaussian correlation, dropped: {negative:.2g} of its trace"
            )
        print_expansion(site, expansion)
        print_table(("tolerance", "terms", "mean error", "largest error"), _terms(site, expansion))
        if figure is not None:
            _draw(figure, site, expansion)


def _terms(site: Site, expansion: Expansion) -> list[tuple[Any, ...]]:
    """Read off the expansion's own truncations; past them, estimated from the kernel's spectrum."""
    mean, largest = (errors.max(axis=1) for errors in error_curves(expansion, site.domain))
    asked = site.model.discretization.get("tolerance")
    kernel, domain = expansion._latent.kernel, as_domain(site.domain)
    scale, count = 1.0, float(expansion.terms)
    if site.model.discretization["method"] == "auto" and 1e-4 < mean[-1] < 0.5:
        scale = expansion.terms / estimate(kernel, domain, mean[-1]).terms
    rows: list[tuple[Any, ...]] = []
    for tolerance in sorted({*TOLERANCES, asked or TOLERANCES[0]}, reverse=True):
        if (reached := np.flatnonzero(mean <= tolerance)).size:
            k = expansion.terms - 1 if tolerance == asked else reached[0]
            rows.append((tolerance, f"{k + 1:,}", mean[k], largest[k]))
        else:
            count = max(scale * estimate(kernel, domain, tolerance).terms, 1.1 * count + 1)
            rows.append((tolerance, f"about {float(f'{count:.2g}'):,.0f}", "", ""))
    return rows


def _draw(figure: Any, site: Site, expansion: Expansion) -> None:
    from .. import plot

    domain, names = site.domain, expansion.field.names
    points = domain.centroids if isinstance(domain, Mesh) else domain
    grid = figure.add_gridspec(1 + len(names), 2)
    plot.spectrum(expansion, ax=figure.add_subplot(grid[0, 0]))
    plot.convergence(expansion, domain, ax=figure.add_subplot(grid[0, 1]))
    values, projection = expansion.sample(0, points), "3d" if points.shape[1] > 2 else None
    for i, name in enumerate(names):
        left, right = (figure.add_subplot(grid[1 + i, k], projection=projection) for k in (0, 1))
        plot.samples(values, domain, name, names=names, ax=left).set_title("one sample")
        plot.error(expansion, domain, name, ax=right).set_title("relative variance error")
        if site.table is not None and points.shape[1] > 1:
            right.plot(
                *site.table.points[np.isfinite(site.table.values[:, i])].T[:3], "r.", markersize=3
            )
