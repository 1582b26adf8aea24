"""What the commands print."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, SupportsFloat

import numpy as np

from .._domains.mesh import Mesh
from .._expansions.errors import max_error, mean_error
from .._expansions.expansion import Expansion
from .._formats.tables.table import Table
from .._model.marginals.distributions import Marginal
from .._samplers.base import Sampler, SamplerReport, shape_of
from .._samplers.choose_method import Choice
from .._samplers.layers import Joined, layers_of
from .._site.section import Section
from .._site.site import Site
from .._utils.arrays import rows_by_name

LISTED_HOLES = 12  # the nearest to a section


def table_text(header: Sequence[str], rows: Iterable[Sequence[Any]], names: int = 1) -> str:
    """So many names to the left and numbers to the right, with an empty line above and below."""
    cells = [header, *([x if isinstance(x, str) else f"{x:.4g}" for x in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    sides = "<" * names + ">" * len(widths)
    lines = ["   ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells]
    return "\n".join(["", *lines, ""])


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(table_text(header, rows))


def print_section(section: Section, tables: list[Table]) -> None:
    print(*_section_lines(section, tables), sep="\n")


def summary(site: Site, choice: Choice, verbose: bool) -> str:
    """What is drawn, where, and how well. With `verbose`, also how."""
    domain = site.own_domain
    lines = [f"domain: {domain if isinstance(domain, Mesh) else f'{len(domain):,} points'}"]
    if table := site.tables.get(None):
        lines.append(data_text(table))
    if site.section is not None:
        lines += _section_lines(site.section, list(filter(None, site.tables.values())))
    lines += _model_lines(site)
    if isinstance(choice.result, Sampler):
        lines += _sampler_lines(site, choice.result, choice.reason, verbose)
    else:
        lines += _expansion_lines(site, choice.result, verbose)
    return "\n".join(lines)


def data_text(table: Table) -> str:
    count = np.isfinite(table.values).sum()
    text = f"data: {count:,} values in {len(table.values):,} rows, at {', '.join(table.axes)}"
    if censored := np.count_nonzero(table.censored):
        text += f"; {censored:,} of them are bounds"
    return text


def boundary_text(bounds: Table) -> str:
    """What the holes say of a bottom."""
    sides = [bounds.censored[rows].sum() for rows in rows_by_name(bounds.holes).values()]
    kinds = {0: "pass it", -1: "end above it", 1: "lack the layer"}
    counts = (f"{sides.count(side)} {text}" for side, text in kinds.items() if side in sides)
    return f"holes: {', '.join(counts)}"


def _section_lines(section: Section, tables: list[Table]) -> Iterator[str]:
    """Where the holes are, so that a wrong line shows at once."""
    yield f"section: {section.length:.4g} m between its two points"
    if not tables:
        return
    holes, first = np.unique(np.concatenate([x.holes for x in tables]), return_index=True)
    points = np.concatenate([table.points for table in tables])[first]
    offsets = section.offsets(points)
    along = section.projected(points)[:, 0]
    nearest = sorted(np.argsort(np.abs(offsets))[:LISTED_HOLES], key=lambda k: along[k])
    rows = [(str(holes[k]), f"{along[k]:.1f}", f"{offsets[k]:.1f}") for k in nearest]
    yield table_text(("hole", "x on the section", "to the left of it"), rows)


def _model_lines(site: Site) -> Iterator[str]:
    """Which parameters are uncertain, and what the outputs are."""
    layers = site.model.parts
    texts = []
    for layer in layers:
        if (known := site.why_known(layer)) is not None:
            texts.append(f"taken as known, since {known}")
            continue
        text = "drawn from their posterior"
        if fixed := (layer.posterior or {}).get("fixed"):
            text += f", but {', '.join(map(str, fixed))} taken as known"
        if site.table(layer) is None:
            text += "; the samples are not conditioned on its data"
        texts.append(text)
    if len(set(texts)) == 1:
        yield f"parameters: {texts[0]}"
    for layer, text in zip(layers, texts):
        place = "" if layer.region is None else f" of layer {layer.region!r}"
        if len(set(texts)) > 1:
            yield f"parameters{place}: {text}"
        for name, component, factor in layer.outputs:
            how = ", drawn once for each sample" if isinstance(factor, Marginal) else ""
            yield f"output{place}: {name} is {layer.field.names[component]} times {factor}{how}"


def _expansion_lines(site: Site, expansion: Expansion, verbose: bool) -> Iterator[str]:
    report = expansion.report
    yield "method: an expansion, since the model asks for one"
    how = f" ({report.method} on {report.nodes:,} nodes, solver {report.solver})"
    yield f"terms: {expansion.terms}{how if verbose else ''}"
    if site.tables.get(None):
        yield (
            f"It keeps {report.captured:.1%} of the variance that the data leave. The errors are "
            "shares of the variance before conditioning."
        )
    mean, largest = report.mean_error, report.max_error
    if mean is None or largest is None:
        mean = mean_error(expansion, site.domain).diagonal()
        largest = max_error(expansion, site.domain)
    rows = zip(expansion.field.names, np.asarray(mean), np.asarray(largest))
    yield table_text(("component", "mean error", "largest error"), rows)


def _sampler_lines(site: Site, sampler: Sampler, reason: str, verbose: bool) -> Iterator[str]:
    report = sampler.report
    why = f"since {reason}" if verbose else "which keeps all of the variance"
    yield f"method: the sampler, {why}"
    yield f"largest error: {_largest_error(report)} of the variance"
    if verbose:
        average = 0 if report.average_error is None else report.average_error
        yield (
            f"errors found: {_percent(report.variance_error)} in the variance, "
            f"{_percent(report.covariance_error)} in the covariance, "
            f"{_percent(average)} in the variance of an average"
        )
        yield f"checked: {report.checked}"
        yield f"terms: {sampler.terms:,} ({report.method})"
    if isinstance(sampler, Joined):
        rows = []
        for name, part in layers_of(sampler).items():
            table = site.tables.get(name)
            counts = shape_of(part)[0], np.isfinite(table.values).sum() if table else 0
            rows.append((name, *(f"{count:,}" for count in counts), _largest_error(part.report)))
        places = "drawn at" if site.model.strata else "cells"
        yield table_text(("layer", places, "data", "largest error"), rows)
    for bottom, bounds in site.boundaries.items():
        yield f"{bottom}: {boundary_text(bounds) if bounds else 'no holes'}"


def _largest_error(report: SamplerReport) -> str:
    errors = report.variance_error, report.covariance_error, report.average_error
    return _percent(max(float(error) for error in errors if error is not None))


def _percent(error: SupportsFloat) -> str:
    """A share of the variance. Round-off shows as 0.00%."""
    return f"{float(error):.2%}"
