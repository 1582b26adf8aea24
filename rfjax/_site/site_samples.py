"""Samples of a site, as `rfjax check` takes them: averages over its zones, and views to draw."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._domains.mesh import Mesh, cells_of
from .._fields.designs.batches import Batches
from .._fields.designs.draw import design_of
from .._samplers.base import Sampler
from .._samplers.streaming import stream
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
# A zone with fewer cells is integrated from about this many points. They add at most 0.07 stds of a
# point to the std of the average, however short the correlation is.
FEW_CELLS = 200
STRATA_POINTS = 4000  # for all zones of strata, but never fewer than that for one
MOST_REGIONS = 40  # A deck may have a set for each element.
WHOLE = "whole domain"

Zones = dict[str, Int[np.ndarray, " cells"]]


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
    mesh = site.domain
    zones = _zones(site)
    sizes = mesh.cell_measures if isinstance(mesh, Mesh) else np.ones(len(mesh))
    averages, values, layers = _drawn(site, result, zones, sizes, keep)
    if isinstance(mesh, Mesh) and site.model.strata:  # A thin layer can lie between the centroids.
        everywhere = zones | {WHOLE: np.arange(len(sizes))}
        finer = _integrated(site, result, everywhere, STRATA_POINTS // len(everywhere))
        averages = {name: finer[name] for name in averages}
    elif isinstance(mesh, Mesh):
        coarse = {name: cells for name, cells in zones.items() if _is_coarse(sizes[cells])}
        averages |= _integrated(site, result, coarse, FEW_CELLS) if coarse else {}
    return SiteSamples(averages, View(site.own_domain, site.section, values, layers))


def _is_coarse(sizes: Float[np.ndarray, " cells"]) -> bool:
    """Whether few cells hold most of the volume."""
    return round(sizes.sum() ** 2 / np.sum(sizes**2)) < FEW_CELLS


def _zones(site: Site) -> Zones:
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
    site: Site, result: Any, zones: Zones, sizes: Float[np.ndarray, " P"], keep: bool
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray | None]:
    """The averages, and as many samples and their layers as a figure needs and memory allows."""
    result = site.with_outputs(result)
    strata = site.model.strata
    n = len(site.model.names)
    count = int(np.clip(SAMPLED_NUMBERS / (len(sizes) * n), *SAMPLES))
    # A value takes 4 bytes, and a statistic takes a copy. This keeps to a quarter of the memory.
    room = int(np.clip(memory_limit() / (32 * len(sizes) * n), LEAST_KEPT, count))
    kept = np.empty((room * keep, len(sizes), n + bool(strata)), np.float32)
    members = np.zeros((len(zones), len(sizes)), bool)
    for row, cells in zip(members, zones.values()):
        row[cells] = True
    whole = dict(zip(zones, members)).get(WHOLE, np.ones(len(sizes), bool))
    sums = np.zeros((count, len(strata) + len(zones), n))
    volumes = np.zeros((*sums.shape[:2], 1))
    variables = design_of(0, count, result.terms, "monte_carlo")

    def batches(size: int) -> Batches:
        return Batches(variables, range(count), min(size, count))

    announce(f"drawing {count:,} samples")
    pieces, length, _ = stream(result, site.domain, None, None, batches)
    for sample, point, values in tracked(pieces, length):
        rows, own = slice(sample, sample + len(values)), slice(point, point + values.shape[1])
        kept[rows, own] = values[: len(kept[rows])]
        layers = (whole[own] & (values[:, None, :, -1] == k) for k in range(len(strata)))
        for k, is_in in enumerate([*layers, *members[:, None, own]]):
            weights = is_in * sizes[own]
            sums[rows, k] += (weights @ values[..., :n])[:, 0]
            volumes[rows, k] += weights.sum(axis=-1)
    averages = (sums / np.where(volumes > 0, volumes, np.nan)).swapaxes(0, 1)
    by_label = dict(zip([*(f"layer {name}" for name in strata), *zones], averages))
    return by_label, kept[..., :n], kept[..., -1].astype(np.int16) if strata else None


def _integrated(site: Site, result: Any, zones: Zones, count: int) -> dict[str, np.ndarray]:
    """The averages from points that are spread evenly through each zone's part of each layer."""
    mesh = site.domain
    layers = [cells_of(mesh, name) for name in site.model.regions] or [np.arange(len(mesh.labels))]
    names, owners, rules = [], [], []
    for (name, cells), (k, layer) in itertools.product(zones.items(), enumerate(layers)):
        if len(shared := np.intersect1d(cells, layer)):
            names.append(name)
            owners.append(k)
            rules.append(mesh._subset(shared)._scatter(max(count, FEW_CELLS)))
    points, weights = map(np.concatenate, zip(*rules))
    counts = [len(rule.weights) for rule in rules]
    own = {name: np.flatnonzero(np.repeat(names, counts) == name) for name in zones}
    part = _at_points(site, points, np.repeat(owners, counts))
    return _drawn(part, _result_on(part, result), own, weights, False)[0]


def _at_points(site: Site, points: Float[np.ndarray, "P d"], owners: Int[np.ndarray, " P"]) -> Site:
    """The site at other points. Where layers are regions, `owners` has the layer of each."""
    if not site.model.regions:
        return dataclasses.replace(site, domain=points)
    # Only a mesh has regions, so each point becomes the centre of a short line.
    step = 1e-3 * np.ptp(points, axis=0).max()
    ends = np.concatenate([points - step, points + step])
    layers = {k: site.model.layers[k] for k in np.unique(owners)}
    regions = {str(layer.region): np.flatnonzero(owners == k) for k, layer in layers.items()}
    mesh = Mesh(ends, {"line": np.arange(len(ends)).reshape(2, -1).T}, regions)
    model = dataclasses.replace(site.model, layers=tuple(layers.values()))
    return dataclasses.replace(site, model=model, domain=mesh)


def _result_on(part: Site, result: Any) -> Any:
    """An expansion holds anywhere, and a sampler must be built anew."""
    with silenced():  # The whole site has warned.
        return part.choice().result if isinstance(result, Sampler) else result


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
    points = np.concatenate([section.upright(flat.centroids) for section, flat, _ in cuts])
    part = _at_points(site, points, np.concatenate([owners for *_, owners in cuts]))
    options = {"method": "full", "tolerance": FIGURE_TOLERANCE}
    part = dataclasses.replace(part, model=dataclasses.replace(part.model, discretization=options))
    _, values, layers = _drawn(part, _result_on(part, result), {}, np.ones(len(points)), True)
    ends = np.cumsum([0, *(len(owners) for *_, owners in cuts)])
    return [
        View(flat, section, values[:, own], None if layers is None else layers[:, own])
        for (section, flat, _), own in zip(cuts, map(slice, ends, ends[1:]))
    ]
