"""Samples of a site, as `rfjax check` takes them: averages over its zones, and views to draw."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from .._domains.mesh import Mesh, cells_of
from .._samplers.base import Sampler, shape_of, with_layers
from .._samplers.expansion_as_sampler import as_sampler
from .._utils.limits import memory_limit
from .._utils.messages import silenced
from .._utils.progress import announce, tracked
from .ground import hole_tops, sections_through
from .section import Section
from .site import Site

# So many samples, or as few as this many numbers allow. The fewest give a mean to a twentieth of
# the std, and a 5% quantile to a tenth.
SAMPLES = 400, 4000
SAMPLED_NUMBERS = 3e6
FIGURE_TOLERANCE = 0.1  # in the variance. A colour does not show the twentieth of a std.
LEAST_KEPT = 40  # for a figure, where memory is short
# A zone with fewer cells is integrated over each cell. With this many, values at the centroids add
# at most 0.07 stds of a point to the std of the average, however short the correlation is.
FEW_CELLS = 200
MOST_REGIONS = 40  # A deck may have a set for each element.
WHOLE = "whole domain"


class View(NamedTuple):
    """Samples on something that can be drawn."""

    where: Mesh | np.ndarray  # in its own axes
    section: Section | None
    values: Float[np.ndarray, "S P k"]
    layers: Int[np.ndarray, "S P"] | None  # of strata


class SiteSamples(NamedTuple):
    # By the zone's label, for the components and the outputs. They are NaN where a layer is absent.
    averages: dict[str, Float[np.ndarray, "S k"]]
    view: View


def sample_site(site: Site, result: Any, keep: bool) -> SiteSamples:
    """`result` is the site's expansion or sampler. With `keep`, the view has samples too."""
    sampler = site.with_outputs(as_sampler(result, site.domain, None, None))
    zones = _zones(site)
    small = {name: x for name, x in zones.items() if len(x) < FEW_CELLS}
    averages, values, layers = _drawn(site, sampler, zones, keep)
    if small and isinstance(site.domain, Mesh):
        cells = np.unique(np.concatenate([*small.values()]))
        part = _part(site, site.domain._subset(cells), _within(site, cells))
        zones = {name: np.searchsorted(cells, own) for name, own in small.items()}
        finer, *_ = _drawn(part, _sampler_on(part, result, "averages"), zones, False)
        averages |= {name: finer[name] for name in small}
    return SiteSamples(averages, View(site.own_domain, site.section, values, layers))


def _zones(site: Site) -> dict[str, Int[np.ndarray, " cells"]]:
    """The layers that are regions, the largest other regions, and all of a site with no layers."""
    mesh = site.domain
    if not isinstance(mesh, Mesh):
        return {} if site.model.strata else {"all points": np.arange(len(mesh))}
    zones = {f"layer {name}": cells_of(mesh, name) for name in site.model.regions}
    if not (zones or site.model.strata):
        zones[WHOLE if site.region is None else f"region {site.region}"] = np.arange(
            len(mesh.labels)
        )
    others = [name for name in mesh.regions if name not in site.model.regions]
    largest = sorted(others, key=lambda name: -len(mesh.regions[name]))[:MOST_REGIONS]
    return zones | {f"region {name}": cells_of(mesh, name) for name in others if name in largest}


def _drawn(
    site: Site, sampler: Sampler, zones: Mapping[str, np.ndarray], keep: bool
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray | None]:
    """The averages, and as many samples and their layers as a figure needs and memory allows."""
    points, names = shape_of(sampler)
    strata = site.model.strata
    count = int(np.clip(SAMPLED_NUMBERS / (points * len(names)), *SAMPLES))
    # A value takes 4 bytes, and a statistic takes a copy. This keeps to a quarter of the memory.
    room = np.clip(memory_limit() / (32 * points * len(names)), LEAST_KEPT, count)
    kept = np.empty((int(room) * keep, points, len(names) + bool(strata)), np.float32)
    sizes = site.domain.cell_measures if isinstance(site.domain, Mesh) else np.ones(points)
    weights = scipy.sparse.lil_array((len(zones), points))
    for k, cells in enumerate(zones.values()):
        weights[k, cells] = sizes[cells] / sizes[cells].sum()
    weights = weights.tocsr()
    announce(f"drawing {count:,} samples")
    found = []
    for k, sample in enumerate(tracked(_one_by_one(sampler, bool(strata), count), count)):
        kept[k : k + 1] = sample
        values = sample[:, : len(names)]
        shares = sizes * (sample[:, -1] == np.arange(len(strata))[:, None])
        totals = shares.sum(axis=1, keepdims=True)
        found.append([*(shares @ values / np.where(totals, totals, np.nan)), *(weights @ values)])
    labels = [*(f"layer {name}" for name in strata), *zones]
    averages = dict(zip(labels, np.swapaxes(found, 0, 1)))
    return averages, kept[..., : len(names)], kept[..., -1].astype(np.int16) if strata else None


def _one_by_one(sampler: Sampler, has_strata: bool, count: int) -> Iterator[np.ndarray]:
    for batch in (with_layers(sampler) if has_strata else sampler).batches(0, count):
        yield from np.asarray(batch)


def _within(site: Site, cells: Int[np.ndarray, " k"]) -> dict[str, np.ndarray]:
    """Each layer's places among these cells."""
    own = {x: np.isin(cells, cells_of(site.domain, x)) for x in site.model.regions}
    return {name: np.flatnonzero(is_own) for name, is_own in own.items() if is_own.any()}


def _part(site: Site, mesh: Mesh, regions: Mapping[str, np.ndarray]) -> Site:
    """The site on another mesh, which has these cells of its layers."""
    if not site.model.regions:
        return dataclasses.replace(site, domain=mesh)
    layers = tuple(layer for layer in site.model.layers if layer.region in regions)
    model = dataclasses.replace(site.model, layers=layers)
    return dataclasses.replace(site, model=model, domain=Mesh(mesh.points, mesh.cells, regions))


def _sampler_on(part: Site, result: Any, at: str | None) -> Sampler:
    """An expansion holds anywhere, and a sampler must be built anew."""
    with silenced():  # The whole site has warned.
        own = part.choice(at=at).result if isinstance(result, Sampler) else result
    return part.with_outputs(as_sampler(own, part.domain, at, None))


def is_solid(site: Site) -> bool:
    """Whether its domain needs sections to be seen."""
    domain = site.own_domain
    return (domain.points if isinstance(domain, Mesh) else domain).shape[1] == 3


def section_views(site: Site, result: Any) -> list[View]:
    """Sections through a solid site, from one sampler."""
    tops = [
        x[:2] for table in filter(None, site.tables.values()) for x in hole_tops(table).values()
    ]
    cuts = sections_through(site.domain, site.model.regions, np.reshape(tops, (-1, 2)))
    if not cuts:
        return []
    nodes: list[np.ndarray] = []
    cells, ends = [], [0]
    regions: dict[str, list[int]] = {}
    for section, flat in cuts:
        cells.append(flat.cells[0][1] + sum(map(len, nodes)))
        nodes.append(np.asarray(section.upright(flat.points)))
        for name, own in flat.regions.items():
            regions.setdefault(name, []).extend(own + ends[-1])
        ends.append(ends[-1] + len(flat.labels))
    mesh = Mesh(np.concatenate(nodes), {"quad": np.concatenate(cells)})
    part = _part(site, mesh, {name: np.array(own) for name, own in regions.items()})
    options = {"method": "full", "tolerance": FIGURE_TOLERANCE}
    part = dataclasses.replace(part, model=dataclasses.replace(part.model, discretization=options))
    _, values, layers = _drawn(part, _sampler_on(part, result, None), {}, True)
    return [
        View(flat, section, values[:, own], None if layers is None else layers[:, own])
        for (section, flat), own in zip(cuts, map(slice, ends, ends[1:]))
    ]
