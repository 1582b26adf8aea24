"""`rfjax check --report`: a model, its validation and its figures as one HTML file."""

import argparse
import base64
import functools
import html
import importlib.util
import io
import itertools
import math
import operator
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._formats.atomic import check_writable, replacing
from .._formats.models.model import Layer
from .._formats.tables.table import Table
from .._inference.validation.result import COLUMNS, CrossValidation, caveat, table_rows
from .._samplers.choose_method import Choice
from .._site.site import Site
from .._site.site_samples import SiteSamples, is_solid, section_views
from .._utils.checks import as_choice, import_extra
from .._utils.messages import in_layer
from .._utils.threads import in_parallel
from .._version import __version__
from .design_values import HEADER, design_note, design_rows, quantities
from .ground_figures import ground_figures
from .validation import scored_apart, validate_site
from .variogram_figures import compare_variograms, draw_comparisons

MAX_PROFILES = 28  # If there are more holes, those that are predicted worst are drawn.
INCHES = 10, 7.5  # of a figure. One that lays itself out sets its own height.
AVERAGES = (
    "An average over a large volume hides its weak spots, so take that of the volume that governs "
    "the limit state."
)
DRAWING = threading.Lock()  # matplotlib is not made for threads

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
figure { margin: 1rem 0; break-inside: avoid }
figcaption { color: #555 }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 13px; white-space: pre-wrap }
li, pre, h1, td { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: 0.1rem 0.8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child, .names :is(th, td):nth-child(2) { text-align: left }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #bbb }
.warnings { background: #fff4e0; border-left: 4px solid #d97706; padding: 0.6rem 2rem }
.warnings li { white-space: pre-line }
</style>
"""


class Checked(NamedTuple):
    """What the command finds with or without a report."""

    text: str
    samples: SiteSamples
    blind: Table | None
    blind_tests: dict[str | None, CrossValidation | str]


def check_report_path(path: Path) -> None:
    """Raise now what would fail after the work."""
    as_choice("kind of report", path.suffix.lower(), (".html", ".htm"))
    check_writable(path)
    if importlib.util.find_spec("matplotlib") is None:  # It is imported while programs compile.
        import_extra("matplotlib", "plot")


def write_report(
    arguments: argparse.Namespace,
    site: Site,
    check: Callable[[Choice], Checked],
    warned: list[str],
) -> None:
    """`warned` grows with each warning."""
    # Each of the two long steps leaves a core idle while it compiles, so each gets side jobs.
    jobs: list[Callable[[], Any]] = [site.choice]
    jobs += [functools.partial(_variograms, site, layer) for layer in site.model.layers]
    choice, *variograms = in_parallel(operator.call, jobs)
    jobs = [functools.partial(_ground, site, check, choice)]
    jobs += [functools.partial(_validation, site, x, arguments.span) for x in scored_apart(site)]
    ground, *validation = in_parallel(operator.call, jobs)
    fit, model = _split(site.model.text)
    notes = [*sorted(warned), *_notes_of_fit(fit, warned)]  # in an order that no thread decides
    title = f"Random field model {arguments.model.name}"
    parts = [
        _tag("title", title),
        _tag("h1", title),
        _tag("p", f"Made by rfjax {__version__}, with the command:"),
        _tag("pre", " ".join(["rfjax", *arguments.argv])),
        _tag("h2", "Warnings"),
        _warnings(list(dict.fromkeys(notes))),
        *ground,
        _tag("h2", "Does the model predict each hole from the others?"),
        *itertools.chain(*validation),
        *[_tag("h2", "Variograms")] * any(variograms),
        *itertools.chain(*variograms),
        _tag("h2", "The fit"),
        _tag("pre", fit) if fit else _tag("p", "The model file holds no record of a fit."),
        _tag("h2", "The model"),
        _tag("pre", model),
    ]
    with replacing(arguments.report) as path:
        path.write_text(_HEAD + "\n".join(parts) + "\n</html>\n", "utf-8", errors="replace")
    print(f"wrote {arguments.report}")


def _split(text: str) -> tuple[str, str]:
    """The comments with which a model file begins, and the rest without its posterior's draws."""
    lines = text.splitlines()
    comments = list(itertools.takewhile(lambda line: line.startswith("#"), lines))
    model = re.sub(r"(?ms)^\[\[posterior\]\].*", "", "\n".join(lines[len(comments) :]))
    return "\n".join(line[2:] for line in comments), model.strip()


def _notes_of_fit(fit: str, known: list[str]) -> list[str]:
    """The warnings in the record of the fit, other than those that are known already."""
    notes = []
    layer = ""
    for line in fit.splitlines():
        if re.fullmatch("layer ['\"].*['\"]", line):
            layer = f" of {line}"
        elif match := re.fullmatch(r"Note: (.*)|(\d+ values? (?:are spikes|is a spike).*):", line):
            text = match[1] or f"{match[2]}. The fit lists them."
            if not any(text in each for each in known):
                notes.append(f"From the fit{layer}: {text}")
    return notes


def _ground(site: Site, check: Callable[[Choice], Checked], choice: Choice) -> list[str]:
    text, samples, blind, tests = check(choice)
    views = (is_solid(site) and section_views(site, choice.result)) or [samples.view]
    parts = [
        _tag("h2", "Values to design with"),
        _table(HEADER, design_rows(site, samples), "names"),
        _tag("p", f"{design_note(site, samples)} {AVERAGES}"),
        _tag("h2", "The ground"),
        *itertools.starmap(_figure, ground_figures(site, views, blind)),
        _tag("h3", "How it is sampled"),
        _tag("pre", text),
    ]
    if tests:
        parts.append(_tag("h2", "Does the model predict the blind holes?"))
    for region, test in tests.items():
        parts += _scores(site, region, test, "the data")
    return parts


def _validation(site: Site, region: str | None, span: float) -> list[str]:
    return _scores(site, region, validate_site(site, region, span), "the other holes")


def _heading(region: str | None) -> list[str]:
    return [] if region is None else [_tag("h3", f"Layer {region}")]


def _scores(site: Site, region: str | None, result: CrossValidation | str, given: str) -> list[str]:
    if isinstance(result, str):
        return [*_heading(region), _tag("p", result)]
    unknown = " A hole's layers are predicted too." * bool(site.model.strata)
    parts = [*_heading(region), _tag("p", caveat(result) + unknown)]
    for i, quantity in enumerate(quantities(site)[: len(result.names)]):
        if rows := table_rows(result, i):
            parts += [_table((quantity, *COLUMNS), rows), _profiles(result, i, quantity, given)]
    return parts


def _variograms(site: Site, layer: Layer) -> list[str]:
    table = site.tables.get(layer.region)
    if table is None or len(table.points) <= 2:
        return []
    with in_layer(layer.region):
        comparisons = compare_variograms(table, layer.field, layer.noise_in_units(table))

    def draw(figure: Any) -> None:
        from ..plot._canvas import panels

        heights = [1.9] * math.comb(layer.field.components + 1, 2)
        grid = panels(figure, heights, len(comparisons), (0.9, 0.3, 0.55), (0.95, 0.8))
        draw_comparisons(grid, table, layer.field.names, comparisons)

    caption = (
        "The dots are the data's variograms about the trend, and the line is the model's. The band "
        "holds 90% of those that the best values of the parameters would give at the same points."
    )
    return [*_heading(layer.region), _figure(draw, caption)]


def _profiles(result: CrossValidation, i: int, quantity: str, given: str) -> str:
    scores = {name: own.log_score[i] for name, own in result.by_hole.items() if own.values[i]}
    if 2 * len(scores) > len(result.median):  # Points on a map have no profiles.
        return ""
    worst = sorted(scores, key=lambda name: scores[name])[:MAX_PROFILES]
    holes = [name for name in scores if name in worst]
    caption = f"Each hole's readings, with the median and the 90% band that {given} predict."
    if np.asarray(result.observations.censored)[:, i].any():
        caption += " A triangle is a bound."
    if len(holes) < len(scores):
        caption += f" These are the {len(holes)} that are predicted worst."

    def draw(figure: Any) -> None:
        from ..plot._site import draw_profiles

        draw_profiles(figure, result, i, holes, quantity)

    return _figure(draw, caption)


def _tag(name: str, text: str) -> str:
    """All text goes through here, so that none of it is taken as HTML."""
    return f"<{name}>{html.escape(text)}</{name}>"


def _warnings(notes: list[str]) -> str:
    if not notes:
        return _tag("p", "There are none.")
    return f'<ul class="warnings">{"".join(_tag("li", note) for note in notes)}</ul>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "scores") -> str:
    lines = [
        [_tag("th", cell) for cell in header],
        *([_tag("td", cell) for cell in row] for row in rows),
    ]
    body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in lines)
    return f'<table class="{kind}">{body}</table>'


def _figure(draw: Callable[[Any], None], caption: str) -> str:
    with DRAWING:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(INCHES, dpi=120)
        canvas = FigureCanvasAgg(figure)
        draw(figure)
        canvas.print_png(image := io.BytesIO())  # `savefig` would draw it twice
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    picture = f'<img alt="{html.escape(caption)}" src="{source}">'
    return f"<figure>{picture}{_tag('figcaption', caption)}</figure>"
