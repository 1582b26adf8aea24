"""What the figures of a site's ground show, and their captions."""

import functools
import string
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from .._domains.mesh import Mesh
from .._formats.tables.table import Table
from .._site.ground import hole_tops
from .._site.site import Site
from .._site.site_samples import View, is_solid
from .._utils.arrays import rows_by_name
from .design_values import quantities

LOW_QUANTILE = 0.05
COLUMNS = 2  # in one figure of a report
NEAR = 0.1  # of a section's length. A hole that is farther from it is not drawn there.

Figure = tuple[Callable[[Any], None], str]  # what draws it, and its caption


def ground_figures(site: Site, views: list[View], blind: Table | None) -> Iterator[Figure]:
    """A plan of a 3-D site, any strata, and the field."""
    from ..plot._maps import draw_maps, draw_strata

    if views[0].section is not None:
        yield _plan(site, views, blind)
    sheets = [_sheet(site, view, letter) for view, letter in zip(views, string.ascii_uppercase)]
    marks = ""
    if sheets[0].is_flat:
        marks = " White lines mark the layers." * bool(site.model.regions)
        if any(sheet.holes for sheet in sheets):
            near = f" within {NEAR:.0%} of a section's length from it" * bool(views[0].section)
            marks += f" Black marks the data{near}."
    if (strata := site.model.strata) and sheets[0].is_flat:
        layers = np.arange(len(strata))[:, None, None]
        chances = [np.mean(view.layers == layers, axis=1) for view in views]
        yield (
            lambda figure: draw_strata(figure, strata, list(zip(sheets, chances))),
            "The strata. A solid line is the median of a boundary, and the dashed lines beside it "
            "hold it with a chance of 90%, to within a cell. The colours mix by the chance of "
            f"each layer, and a hole has those of its readings.{marks}",
        )
    columns = _columns(site, views, sheets)
    for first in range(0, len(columns), COLUMNS):
        draw = functools.partial(draw_maps, columns=columns[first : first + COLUMNS])
        yield draw, f"The field.{marks}"


def draw_field(figure: Any, site: Site, view: View) -> None:
    """All components side by side."""
    from ..plot._maps import draw_maps

    draw_maps(figure, _columns(site, [view], [_sheet(site, view, "")]))


def _columns(site: Site, views: list[View], sheets: list[Any]) -> list[Any]:
    columns = []
    for i, quantity in enumerate(quantities(site)[: site.model.field.components]):
        for view, sheet in zip(views, sheets):
            ordered = np.sort(view.values[..., i].T.copy())  # which is quicker than selecting
            maps = {
                f"mean of {len(view.values):,} samples": ordered.mean(axis=1),
                f"{LOW_QUANTILE:.0%} quantile": ordered[:, int(LOW_QUANTILE * len(view.values))],
                "one sample": view.values[0, :, i],
            }
            columns.append((sheet, quantity, maps))
    return columns


def _sheet(site: Site, view: View, letter: str) -> Any:
    from ..plot._maps import Hole, Sheet

    section = view.section
    tables = {k: x for k, y in enumerate(site.model.layers) if (x := site.tables.get(y.region))}
    holes = {}
    if tables:
        points = np.concatenate([table.points for table in tables.values()])
        names = np.concatenate([table.holes for table in tables.values()])
        layers = np.repeat([*tables], [len(table.points) for table in tables.values()])
        flat = points if section is None else section.projected(points)
        if 2 * len(set(names)) > len(names):  # Points on a map are in no holes.
            names = np.arange(len(names)).astype(str)
        for name, rows in rows_by_name(names).items():
            rows = rows[np.argsort(flat[rows, -1], kind="stable")]
            if not section or abs(section.offsets(points[rows]).mean()) <= NEAR * section.length:
                holes[name] = Hole(flat[rows], layers[rows])
    regions = site.model.regions
    if is_solid(site) and isinstance(view.where, Mesh):  # A section may miss some.
        regions = [name for name in regions if name in view.where.regions]
    if section is None:
        return Sheet("", view.where, regions, holes, False)
    title = letter and f"Section {letter}–{letter}′"
    return Sheet(title, view.where, regions, holes, True)


def _plan(site: Site, views: list[View], blind: Table | None) -> Figure:
    from ..plot._maps import draw_plan

    seen, unseen = (
        {name: top[:2] for table in filter(None, own) for name, top in hole_tops(table).items()}
        for own in ([*site.tables.values()][::-1], [blind])
    )
    lines = {}
    for letter, view in zip(string.ascii_uppercase, views):
        assert view.section is not None
        flat = view.where.points if isinstance(view.where, Mesh) else view.where
        along = np.array([[flat[:, 0].min()], [flat[:, 0].max()]])
        lines[letter] = view.section.start + along * view.section.direction
    caption = f"A plan of {'the holes and ' * bool(seen)}the section{'s' * (len(views) > 1)}."
    caption += " The blind holes are blue rings." * bool(unseen)
    outline = np.zeros((0, 2))
    if is_solid(site):
        places = (site.domain.points if isinstance(site.domain, Mesh) else site.domain)[:, :2]
        if np.linalg.matrix_rank(places - places[0], rtol=1e-6) == 2:
            outline = places[ConvexHull(places - places[0]).vertices]
            caption += " The domain lies within the grey area."
    return lambda figure: draw_plan(figure, seen, unseen, outline, lines), caption
