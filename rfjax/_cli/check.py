"""`rfjax check`."""

import argparse
import functools
from typing import Any

import numpy as np

from .._domains.mesh import Mesh
from .._expansions.expansion import Expansion
from .._expansions.term_estimate import estimated_terms, terms_by_tolerance
from .._model.kernels.scalar import has_nugget
from .._samplers.base import Sampler
from .._samplers.choose_method import Choice
from .._site.site import Site
from .._site.site_samples import View, sample_site
from .._utils.checks import as_positive
from .design_values import HEADER, design_note, design_rows
from .display import summary, table_text
from .figures import figure_file
from .ground_figures import draw_field
from .inputs import INPUTS, protect_inputs, read_site
from .recording import recording_warnings
from .report import DRAWING, Checked, check_report_path, write_report
from .validation import Blind, read_blind, scored_apart, validate_site


def run(arguments: argparse.Namespace) -> None:
    as_positive("--span", arguments.span)
    for output in (arguments.plot, arguments.report):
        protect_inputs(arguments, output, *INPUTS, "blind")
    if arguments.report:
        check_report_path(arguments.report)
    with recording_warnings() as warned:
        site = read_site(arguments)
        blind = read_blind(arguments, site)
        with figure_file(arguments.plot, 1 + site.model.field.components, 2) as figure:
            check = functools.partial(_check, arguments, site, blind, figure)
            if arguments.report:
                write_report(arguments, site, check, warned)
            else:
                check(site.choice())


def _check(
    arguments: argparse.Namespace, site: Site, blind: Blind | None, figure: Any, choice: Choice
) -> Checked:
    """Print and draw what was asked for."""
    result = choice.result
    details = _text(site, choice, verbose=True) if arguments.verbose or arguments.report else ""
    print(f"{arguments.model} is valid on this domain.")
    print(details if arguments.verbose else _text(site, choice, verbose=False))
    samples = sample_site(site, result, keep=bool(arguments.plot or arguments.report))
    print(table_text(HEADER, design_rows(site, samples), 2))
    print(design_note(site, samples))
    tests = {}
    for region in scored_apart(site) if blind else ():
        tests[region] = validate_site(site, region, arguments.span, blind)
        print("" if region is None else f"\nlayer {region!r}", tests[region], sep="\n")
    if figure is not None:
        with DRAWING:
            _plot(figure, site, result, samples.view)
    return Checked(details, samples, blind and blind.table, tests)


def _plot(figure: Any, site: Site, result: Expansion | Sampler, view: View) -> None:
    if site.section is not None:
        draw_field(figure, site, view)
    elif isinstance(result, Expansion):
        _draw(figure, site, result)
    else:
        _draw_samples(figure, site, view.values)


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


def _draw_samples(figure: Any, site: Site, values: np.ndarray) -> None:
    from .. import plot

    domain = site.domain
    names = site.model.field.names
    values = values[..., : len(names)]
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
