"""`rfjax check`."""

import argparse
from typing import Any

import numpy as np

from .._domains.base import as_domain
from .._domains.mesh import Mesh
from .._expansions import kept
from .._expansions.errors import error_curves, error_rule
from .._expansions.expansion import Expansion
from .._expansions.resolution import estimate, roughly
from .._progress import announce
from .display import print_choice, print_table
from .figures import figure_file
from .method import choose
from .sample import INPUTS
from .site import Site, protect_inputs, read_site

TOLERANCES = (0.2, 0.1, 0.05, 0.02, 0.01)
PLOTTED = 200  # samples


def run(arguments: argparse.Namespace) -> None:
    protect_inputs(arguments, arguments.plot, *INPUTS)
    site = read_site(arguments)
    with figure_file(arguments.plot, 1 + site.model.field.components, 2) as figure:
        choice = choose(site)
        result = choice.result
        print(f"{arguments.model} is valid on this domain.")
        if isinstance(result, Expansion) and (negative := float(result.report.negative)) > 1e-9:
            print(
                f"negative modes of the Gaussian correlation, dropped: {negative:.2g} of its trace"
            )
        print_choice(site, choice)
        if isinstance(result, Expansion):
            print_table(("tolerance", "terms", "mean error", "largest error"), _terms(site, result))
        else:
            given = "" if site.table is None else " before conditioning"
            print(f"An expansion of the field{given} would take:")
            print_table(("tolerance", "terms"), _estimates(site))
        if figure is not None:
            (_draw if isinstance(result, Expansion) else _draw_samples)(figure, site, result)


def _estimates(site: Site) -> list[tuple[Any, ...]]:
    kernel, domain = site.model.field._prior()[0], as_domain(site.domain)
    return [(x, f"about {roughly(estimate(kernel, domain, x).terms)}") for x in TOLERANCES]


def _terms(site: Site, expansion: Expansion) -> list[tuple[Any, ...]]:
    """Read off the expansion's own truncations; past them, estimated from the kernel's spectrum."""
    mean, largest = error_curves(expansion, site.domain)
    kernel, domain = expansion._latent.kernel, as_domain(site.domain)
    left = kept.variances_left(expansion._latent, error_rule(domain))
    lost, mean, largest = (x.max(axis=1) for x in (mean / left, mean, largest))
    asked = site.model.discretization.get("tolerance")
    scale, count = 1.0, float(expansion.terms)
    if site.model.discretization["method"] == "auto" and 1e-4 < mean[-1] < 0.5:
        scale = expansion.terms / estimate(kernel, domain, mean[-1]).terms
    rows: list[tuple[Any, ...]] = []
    for tolerance in sorted({*TOLERANCES, asked or TOLERANCES[0]}, reverse=True):
        if (reached := np.flatnonzero(lost <= tolerance)).size:
            k = expansion.terms - 1 if tolerance == asked else reached[0]
            rows.append((tolerance, f"{k + 1:,}", mean[k], largest[k]))
        else:
            needed = scale * estimate(kernel, domain, tolerance * left.min()).terms
            count = max(needed, 1.1 * count + 1)
            rows.append((tolerance, f"about {roughly(count)}", "", ""))
    return rows


def _draw(figure: Any, site: Site, expansion: Any) -> None:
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
        _mark_data(right, site, i)


def _draw_samples(figure: Any, site: Site, sampler: Any) -> None:
    from .. import plot

    domain, names = site.domain, site.model.field.names
    announce(f"drawing {PLOTTED} samples for the figure")
    first = total = squares = 0.0
    for k, batch in enumerate(map(np.asarray, sampler.batches(0, PLOTTED))):
        first = first if k else batch[0]
        total, squares = total + (batch - first).sum(0), squares + ((batch - first) ** 2).sum(0)
    std = np.sqrt(np.maximum(squares - total**2 / PLOTTED, 0) / (PLOTTED - 1))
    dimension = domain.dimension if isinstance(domain, Mesh) else domain.shape[1]
    axes = figure.subplots(
        len(names), 2, squeeze=False, subplot_kw={"projection": "3d" if dimension > 2 else None}
    )
    for i, (left, right) in enumerate(axes):
        plot.samples(first, domain, i, names=names, ax=left).set_title("one sample")
        plot.samples(std, domain, i, names=names, ax=right).set_title(f"std of {PLOTTED} samples")
        _mark_data(right, site, i)


def _mark_data(ax: Any, site: Site, i: int) -> None:
    if (table := site.table) is not None and table.points.shape[1] > 1:
        ax.plot(*table.points[np.isfinite(table.values[:, i])].T[:3], "r.", markersize=3)
