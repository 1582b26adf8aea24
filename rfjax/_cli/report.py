"""`rfjax check --report`: a model, its validation and its figures as one HTML file."""

import argparse
import base64
import functools
import html
import importlib.util
import io
import itertools
import math
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from .._formats.atomic import check_writable, replacing
from .._formats.models.model import Layer
from .._formats.tables.table import Table
from .._inference.validation.result import COLUMNS, CrossValidation, caveat, table_rows
from .._site.site import Site
from .._utils.checks import as_choice, import_extra
from .._utils.messages import in_layer
from .._utils.threads import in_parallel
from .._version import __version__
from .site_figures import (
    axis_label,
    compare_variograms,
    draw_comparisons,
    draw_fields,
    field_maps,
    figure_samples,
)
from .validation import validate

PROFILES_IN_A_ROW = 6
MAX_PROFILES = 36  # If there are more holes, those that are predicted worst are drawn.
_DRAWING = threading.Lock()  # matplotlib is not made for threads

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
table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: 0.1rem 0.8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
.warnings { background: #fff4e0; border-left: 4px solid #d97706; padding: 0.6rem 2rem }
.warnings li { white-space: pre-line }
</style>
"""


def check_report_path(path: Path) -> None:
    """Raise now what would fail after the work."""
    as_choice("kind of report", path.suffix.lower(), (".html", ".htm"))
    check_writable(path)
    if importlib.util.find_spec("matplotlib") is None:  # It is imported while programs compile.
        import_extra("matplotlib", "plot")


def write_report(
    arguments: argparse.Namespace,
    site: Site,
    check: Callable[[], tuple[Any, str]],
    warned: list[str],
) -> None:
    """`check` gives what draws the field, and a text on it. `warned` grows with each warning."""
    jobs = [functools.partial(_field, site, check)]
    for layer in site.model.layers:
        jobs += [functools.partial(part, site, layer) for part in (_validation, _variograms)]
    field, *validation = in_parallel(lambda job: "\n".join(job()), jobs)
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
        _tag("h2", "The field"),
        field,
        _tag("h2", "Does the model predict a hole that it has not seen?"),
        *validation,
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


def _field(site: Site, check: Callable[[], tuple[Any, str]]) -> list[str]:
    result, text = check()
    maps = field_maps(figure_samples(site, result))
    figure = _figure(
        lambda figure: draw_fields(figure, site, maps),
        (9 * math.sqrt(site.model.field.components), 9),
        "The field on the domain. Lines mark the layers and the readings.",
    )
    return [figure, _tag("pre", text)]


def _validation(site: Site, layer: Layer) -> list[str]:
    parts = [] if layer.region is None else [_tag("h3", f"Layer {layer.region}")]
    if (table := site.tables.get(layer.region)) is None:
        return [*parts, _tag("p", "There are no observations to hold the model against.")]
    result = validate(layer, table, site.why_known(layer) is None)
    if isinstance(result, str):
        parts.append(_tag("p", result))
    else:
        parts.append(_tag("p", caveat(result)))
        for i, name in enumerate(result.names):
            header = name, *COLUMNS
            parts += [_table(header, table_rows(result, i)), _profiles(result, i, table, layer)]
    return parts


def _variograms(site: Site, layer: Layer) -> list[str]:
    table = site.tables.get(layer.region)
    if table is None or len(table.points) <= 2:
        return []
    with in_layer(layer.region):
        comparisons = compare_variograms(table, layer.field, layer.noise_in_units(table))
    n = layer.field.components
    figure = _figure(
        lambda figure: draw_comparisons(figure, table, layer.field.names, comparisons),
        (10, 1.7 * n * (n + 1)),
        "Variograms about the trend. The band holds 90% of those that the best values of the "
        "parameters would give at the same points.",
    )
    return [figure]


def _profiles(result: CrossValidation, i: int, table: Table, layer: Layer) -> str:
    scores = {name: own.log_score[i] for name, own in result.by_hole.items() if own.values[i]}
    if not scores or 2 * len(scores) > len(table.points):  # Points on a map have no profiles.
        return ""
    worst = sorted(scores, key=lambda name: scores[name])[:MAX_PROFILES]
    holes = [name for name in scores if name in worst]
    quantity = axis_label(result.names[i], layer.units[i] or table.units[i])
    caption = "Each hole's readings, with the median and the 90% band that the other holes predict."
    if len(holes) < len(scores):
        caption += f" These are the {len(holes)} that are predicted worst."

    def draw(figure: Any) -> None:
        from ..plot._site import draw_profiles

        draw_profiles(figure, result, i, holes, quantity, PROFILES_IN_A_ROW)

    return _figure(draw, (10, 0.6 + 3.8 * math.ceil(len(holes) / PROFILES_IN_A_ROW)), caption)


def _tag(name: str, text: str) -> str:
    """All text goes through here, so that none of it is taken as HTML."""
    return f"<{name}>{html.escape(text)}</{name}>"


def _warnings(notes: list[str]) -> str:
    if not notes:
        return _tag("p", "There are none.")
    return f'<ul class="warnings">{"".join(_tag("li", note) for note in notes)}</ul>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [
        [_tag("th", cell) for cell in header],
        *([_tag("td", cell) for cell in row] for row in rows),
    ]
    return f"<table>{''.join('<tr>' + ''.join(cells) + '</tr>' for cells in lines)}</table>"


def _figure(draw: Callable[[Any], None], inches: tuple[float, float], caption: str) -> str:
    with _DRAWING:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(inches, dpi=130, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        draw(figure)
        canvas.print_png(image := io.BytesIO())  # `savefig` would draw it twice
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    picture = f'<img alt="{html.escape(caption)}" src="{source}">'
    return f"<figure>{picture}{_tag('figcaption', caption)}</figure>"
