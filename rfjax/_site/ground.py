"""Meshes that a site gets by itself: the ground around its holes, and sections through a domain."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._domains.layers import holding
from .._domains.mesh import Mesh
from .._formats.tables.table import Table
from .._model.surface import Surface, flattened_on_host
from .._utils.arrays import rows_by_name
from .section import Section

SECTION_CELLS = 60, 50  # along it, and in level
BLOCK_CELLS = 49, 32  # on the map, and in level
MARGIN = 0.03  # of the holes' extent, beyond the outermost
NARROW = 0.1  # Under this ratio of its width to its length, one section shows a site.


class Frame(NamedTuple):
    """The smallest rectangle around some places on the map."""

    centre: Float[np.ndarray, " 2"]
    axes: Float[np.ndarray, "2 2"]  # unit vectors in rows, of which the first is the longer side's
    sides: Float[np.ndarray, " 2"]

    @classmethod
    def around(cls, places: Float[np.ndarray, "P 2"]) -> "Frame":
        angles = np.radians(np.arange(180))
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        along = [(places - places[0]) @ direction for direction in directions]
        low, high = np.array([(x.min(), x.max()) for x in along]).T
        k = np.argmin(
            (high - low)[:90] + (high - low)[90:]
        )  # by its outline, as a line has no area
        pair = [k, k + 90] if (high - low)[k] >= (high - low)[k + 90] else [k + 90, k]
        centre = places[0] + (low + high)[pair] / 2 @ directions[pair]
        signs = np.where(directions[pair, :1] < -1e-9, -1, 1)  # from west to east
        return cls(centre, signs * directions[pair], (high - low)[pair])

    @property
    def is_narrow(self) -> bool:
        return bool(self.sides[1] < NARROW * self.sides[0])

    def section(self, axis: int, through: Float[np.ndarray, " 2"]) -> Section:
        direction = self.axes[axis]
        start = through - ((through - self.centre) @ direction + self.sides[axis] / 2) * direction
        return Section(start, direction, float(self.sides[axis]))


def hole_tops(table: Table) -> dict[str, Float[np.ndarray, " d"]]:
    """Each hole's highest row."""
    points = table.points
    return {
        name: points[rows[points[rows, -1].argmax()]]
        for name, rows in rows_by_name(table.holes).items()
    }


def ground_around(table: Table, section: Section | None) -> tuple[Mesh, Section | None]:
    """The ground from the holes' highest rows down to the lowest of all.

    Holes on a line get a section, which is returned too.
    """
    tops = np.array([*hole_tops(table).values()])
    d = tops.shape[1]
    length = np.ptp(tops[:, :-1], axis=0).max(initial=0)
    if d > 3 or not length or 2 * len(tops) > len(table.points):
        raise ValueError(
            f"{table.path} does not hold boreholes at two or more places, so it does not say where "
            "the ground is. Pass --mesh or --points."
        )
    base = table.points[:, -1].min()
    if d == 2:
        along = tops[:, 0].min() + length * np.linspace(-MARGIN, 1 + MARGIN, SECTION_CELLS[0] + 1)
        return _sheet(along, base, _levels(tops, along[:, None], base)), None
    frame = Frame.around(tops[:, :2])
    frame = frame._replace(sides=frame.sides * (1 + 2 * MARGIN))
    if section is None and frame.is_narrow:
        section = frame.section(0, tops[:, :2].mean(axis=0))
    if section is not None:
        along = np.linspace(0, section.length, SECTION_CELLS[0] + 1)
        places = section.start + along[:, None] * section.direction
        return _sheet(along, base, _levels(tops, places, base)), section
    counts = np.ceil(frame.sides * np.sqrt(BLOCK_CELLS[0] / frame.sides.prod())).astype(int)
    lags = np.meshgrid(*(np.linspace(-0.5, 0.5, k + 1) for k in counts), indexing="ij")
    places = frame.centre + (np.stack(lags, axis=-1) * frame.sides).reshape(-1, 2) @ frame.axes
    levels = np.linspace(base, _levels(tops, places, base), BLOCK_CELLS[1] + 1)
    nodes = np.column_stack([np.tile(places, (len(levels), 1)), levels.ravel()])
    faces = _quads(*counts + 1) + len(places) * np.arange(BLOCK_CELLS[1])[:, None, None]
    cells = np.concatenate([faces, faces + len(places)], axis=-1).reshape(-1, 8)
    return Mesh(nodes, {"hexahedron": cells}), None


def _levels(
    tops: Float[np.ndarray, "H d"], places: Float[np.ndarray, "P e"], base: float
) -> Float[np.ndarray, " P"]:
    """The ground at the places. It stays within the range of the tops, and above the base."""
    tops = tops[np.argsort(-tops[:, -1], kind="stable")]
    tops = tops[np.unique(tops[:, :-1], axis=0, return_index=True)[1]]
    levels = -flattened_on_host(Surface(tops), np.pad(places, ((0, 0), (0, 1))))[:, -1]
    highest = tops[:, -1].max()
    return np.clip(levels, max(tops[:, -1].min(), base + MARGIN * (highest - base)), highest)


def _quads(rows: int, columns: int) -> np.ndarray:
    """The cells between so many nodes, which are numbered row by row."""
    first = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    return first + np.array([0, 1, columns + 1, columns])


def _sheet(along: Float[np.ndarray, " k"], base: float, top: Float[np.ndarray, " k"]) -> Mesh:
    levels = np.linspace(base, top, SECTION_CELLS[1] + 1)
    nodes = np.column_stack([np.tile(along, len(levels)), levels.ravel()])
    return Mesh(nodes, {"quad": _quads(*levels.shape)})


def sections_through(
    domain: Mesh | np.ndarray, regions: list[str], holes: Float[np.ndarray, "H 2"]
) -> list[tuple[Section, Mesh, Int[np.ndarray, " cells"]]]:
    """Along a 3-D domain and across it, through its most central hole. Each mesh is flat.

    A mesh has those of the regions that it cuts, and comes with the index of each cell's region.
    There are no sections of a domain that has no height or no length.
    """
    points = domain.points if isinstance(domain, Mesh) else domain
    frame = Frame.around(points[:, :2])
    if not (frame.sides[0] and np.ptp(points[:, 2])):
        return []
    lags = np.abs((holes - frame.centre) @ frame.axes.T)
    through = frame.centre
    if (is_inside := (lags < frame.sides / 2).all(axis=1)).any():
        through = holes[is_inside][np.linalg.norm(lags[is_inside], axis=1).argmin()]
    found = []
    for axis in range(1 if frame.is_narrow else 2):
        section = frame.section(axis, through)
        along = np.linspace(0, section.length, SECTION_CELLS[0] + 1)
        flat = _sheet(along, points[:, 2].min(), np.full(len(along), points[:, 2].max()))
        owners = np.zeros(len(flat.centroids), int)
        if isinstance(domain, Mesh) and (regions or domain._rank == 3):
            parts = [domain.region(name) for name in regions] or [domain]
            owners = holding(parts, np.asarray(section.upright(flat.centroids)))
        if (owners >= 0).any():
            cut, owners = flat._subset(owners >= 0), owners[owners >= 0]
            named = {x: np.flatnonzero(owners == k) for k, x in enumerate(regions)}
            named = {name: cells for name, cells in named.items() if len(cells)}
            found.append((section, Mesh(cut.points, cut.cells, named), owners))
    return found
