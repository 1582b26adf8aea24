"""`rfjax check`."""

import argparse
from typing import Any

import numpy as np

from .._domains.mesh import Mesh
from .._expansions.expansion import Expansion
from .._expansions.term_estimate import estimated_terms, terms_by_tolerance
from .._model.kernels.scalar import has_nugget
from .._samplers.base import Sampler
from .._samplers.choose_method import Choice
from .._site.site import Site
from .display import summary, table_text
from .figures import figure_file
from .inputs import INPUTS, protect_inputs, read_site
from .recording import recording_warnings
from .report import check_report_path, write_report
from .site_figures import draw_fields, field_maps, figure_samples


def run(arguments: argparse.Namespace) -> None:
    for output in (arguments.plot, arguments.report):
        protect_inputs(arguments, output, *INPUTS)
    if arguments.report:
        check_report_path(arguments.report)
    with recording_warnings() as warned:
        site = read_site(arguments)
        if arguments.report:
            write_report(arguments, site, lambda: _check(arguments, site), warned)
        else:
            _check(arguments, site)


def _check(arguments: argparse.Namespace, site: Site) -> tuple[Expansion | Sampler, str]:
    """Print and draw what was asked for. Return the result, and the full text for a report."""
    with figure_file(arguments.plot, 1 + site.model.field.components, 2) as figure:
        choice = site.choice()
        result = choice.result
        details = _text(site, choice, verbose=True) if arguments.verbose or arguments.report else ""
        print(f"{arguments.model} is valid on this domain.")
        print(details if arguments.verbose else _text(site, choice, verbose=False))
        if figure is not None and site.section is not None:
            draw_fields(figure, site, field_maps(figure_samples(site, result)))
        elif figure is not None:
            draw = _draw if isinstance(result, Expansion) else _draw_samples
            draw(figure, site, result)
    return result, details


def _text(site: Site, choice: Choice, verbose: bool) -> str:
    """The summary, and the terms that an expansion takes for other tolerances."""
    result = choice.result
    lines = [summary(site, choice, verbose)]
    if isinstance(result, Expansion):
        if verbose and (negative := float(result.report.negative)) > 1e-9:
            lines.append(f"dropped: negative modes of the correlation, {negative:.2g} of its trace")
        options = site.model.discretization
        asked = options.get("tolerance")
        rows = terms_by_tolerance(result, site.domain, asked, options["method"] == "auto")
        lines.append(table_text(("tolerance", "terms", "mean error", "largest error"), rows))
    elif verbose and not site.model.layers[0].region and not has_nugget(site.model.field.kernel):
        given = " before conditioning" if any(site.tables.values()) else ""
        rows = estimated_terms(site.model.field, site.domain)
        lines.append(f"An expansion of the field{given} would take:")
        lines.append(table_text(("tolerance", "terms"), rows))
    return "\n".join(lines)


def _draw(figure: Any, site: Site, expansion: Any) -> None:
    from .. import plot

    domain = site.domain
    names = expansion.field.names
    points = domain.centroids if isinstance(domain, Mesh) else domain
    grid = figure.add_gridspec(1 + len(names), 2)
    plot.spectrum(expansion, ax=figure.add_subplot(grid[0, 0]))
    plot.convergence(expansion, domain, ax=figure.add_subplot(grid[0, 1]))
    values = expansion.sample(0, points)
    projection = "3d" if points.shape[1] > 2 else None
    for i, name in enumerate(names):
        left, right = (figure.add_subplot(grid[1 + i, k], projection=projection) for k in (0, 1))
        plot.samples(values, domain, name, names=names, ax=left).set_title("one sample")
        plot.error(expansion, domain, name, ax=right).set_title("relative variance error")
        _mark_data(right, site, i)


def _draw_samples(figure: Any, site: Site, sampler: Any) -> None:
    from .. import plot

    domain = site.domain
    names = site.model.field.names
    values = figure_samples(site, sampler)
    std = (values - values[0]).std(axis=0, ddof=1)  # which keeps a small std clear of round-off
    dimension = domain.dimension if isinstance(domain, Mesh) else domain.shape[1]
    axes = figure.subplots(
        len(names), 2, squeeze=False, subplot_kw={"projection": "3d" if dimension > 2 else None}
    )
    for i, (left, right) in enumerate(axes):
        plot.samples(values[0], domain, i, names=names, ax=left).set_title("one sample")
        plot.samples(std, domain, i, names=names, ax=right)
        right.set_title(f"std of {len(values)} samples")
        _mark_data(right, site, i)


def _mark_data(ax: Any, site: Site, i: int) -> None:
    for table in filter(None, site.tables.values()):
        if table.points.shape[1] > 1:
            ax.plot(*table.points[np.isfinite(table.values[:, i])].T[:3], "r.", markersize=3)
