"""What the commands print."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any, SupportsFloat

import numpy as np
import rich.box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._domains.mesh import Mesh
from .._expansions.errors import max_error, mean_error
from .._expansions.expansion import Expansion
from .._model.marginals.distributions import Marginal
from .._samplers.base import Sampler, shape_of
from .._samplers.choose_method import Choice
from .._samplers.layers import Layered, layers_of
from .._site.section import Section
from .._site.site import KNOWN, Site

LISTED_HOLES = 12  # the nearest to a section


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
    for k, name in enumerate(header):
        table.add_column(Text(name), justify="right" if k else "left")
    for row in rows:  # as Text, so that brackets in a name are not taken for markup
        table.add_row(*(Text(x if isinstance(x, str) else f"{x:.4g}") for x in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def errors(expansion: Expansion, domain: Any) -> tuple[np.ndarray, np.ndarray]:
    report = expansion.report
    if report.mean_error is not None:
        return np.asarray(report.mean_error), np.asarray(report.max_error)
    return np.diagonal(mean_error(expansion, domain)), np.asarray(max_error(expansion, domain))


def print_choice(site: Site, choice: Choice) -> None:
    domain = site.domain
    result = choice.result
    print(f"domain: {site.own_domain if isinstance(domain, Mesh) else f'{len(domain):,} points'}")
    if table := site.tables.get(None):
        print_data(table)
    if site.section is not None:
        print_section(site.section, list(filter(None, site.tables.values())))
    _print_model(site)
    if isinstance(result, Sampler):
        print(f"method: the sampler, since {choice.reason}")
        if isinstance(result, Layered):
            _print_layers(site, result)
        else:
            print(f"terms: {result.terms:,} ({result.report.method})")
        _print_errors(result)
        return
    report = result.report
    method = f"{report.method} on {report.nodes:,} nodes, solver {report.solver}"
    print(f"method: an expansion, since {choice.reason}")
    print(f"terms: {result.terms} ({method})")
    if table:
        print(
            f"It keeps {report.captured:.1%} of the variance that the data leave. The errors are "
            "shares of the variance before conditioning."
        )
    header = ("component", "mean error", "largest error")
    print_table(header, zip(result.field.names, *errors(result, domain)))


def _print_model(site: Site) -> None:
    """Say which parameters are uncertain, and what the outputs are."""
    layers = site.model.layers
    texts = []
    for layer in layers:
        if (known := site.why_known(layer)) is not None:
            texts.append(f"{KNOWN}, since {known.reason}")
            continue
        text = "drawn from their posterior"
        if fixed := (layer.posterior or {}).get("fixed"):
            text += f", but {', '.join(map(str, fixed))} {KNOWN}"
        if site.tables.get(layer.region) is None:
            text += "; the samples are not conditioned on its data"
        texts.append(text)
    if len(set(texts)) == 1:
        print(f"parameters: {texts[0]}")
    for layer, text in zip(layers, texts):
        place = "" if layer.region is None else f" of layer {layer.region!r}"
        if len(set(texts)) > 1:
            print(f"parameters{place}: {text}")
        for name, component, factor in layer.outputs:
            how = ", drawn once for each sample" if isinstance(factor, Marginal) else ""
            print(f"output{place}: {name} is {layer.field.names[component]} times {factor}{how}")


def _percent(error: SupportsFloat) -> str:
    """A share of the variance. Round-off shows as 0.00%."""
    return f"{float(error):.2%}"


def _print_errors(sampler: Sampler) -> None:
    report = sampler.report
    print(
        f"largest errors found: {_percent(report.variance_error)} in the variance, "
        f"{_percent(report.covariance_error)} in the covariance, "
        f"{_percent(report.average_error or 0)} in the variance of an average"
    )
    print(f"checked: {report.checked}")


def _print_layers(site: Site, sampler: Layered) -> None:
    rows = []
    for name, part in layers_of(sampler).items():
        table = site.tables.get(name)
        report = part.report
        counts = shape_of(part)[0], np.isfinite(table.values).sum() if table else 0, part.terms
        error = max(report.variance_error, report.covariance_error, report.average_error or 0)
        rows.append((name, *(f"{count:,}" for count in counts), report.method, _percent(error)))
    print(f"terms: {sampler.terms:,}")
    print_table(("layer", "cells", "data", "terms", "method", "largest error"), rows)


def print_data(table: Any) -> None:
    count = np.isfinite(table.values).sum()
    text = f"data: {count:,} values in {len(table.values):,} rows, at {', '.join(table.axes)}"
    if censored := np.count_nonzero(table.censored):
        text += f"; {censored:,} of them are bounds"
    print(text)


def print_section(section: Section, tables: list[Any]) -> None:
    """Where the holes are, so that a wrong line shows at once."""
    print(f"section: {section.length:.4g} m between its two points")
    if not tables:
        return
    holes, first = np.unique(np.concatenate([x.holes for x in tables]), return_index=True)
    points = np.concatenate([table.points for table in tables])[first]
    offsets = section.offsets(points)
    along = section.projected(points)[:, 0]
    nearest = sorted(np.argsort(np.abs(offsets))[:LISTED_HOLES], key=lambda k: along[k])
    rows = [(str(holes[k]), f"{along[k]:.1f}", f"{offsets[k]:.1f}") for k in nearest]
    print_table(("hole", "x on the section", "to the left of it"), rows)
