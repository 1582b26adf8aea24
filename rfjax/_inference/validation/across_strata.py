"""Readings in strata, predicted without knowing their layers or their hole's boundaries."""

import numpy as np
import scipy.special
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ..._fields.strata import Source as Drawn
from ..._fields.strata import Strata, bottom_name
from ..._gaussian.readings.observations import Data, Observations, as_data
from ..._utils.arrays import rows_by_name, to_device, to_indices
from ..._utils.messages import in_layer
from ..._utils.modules import replace
from ..fit.noise import noise_level
from .held_out import Predicted, Targets, predict
from .sources import Source, entry_holes, entry_rows

SAME_PLACE = 1e-5  # of the site's width, which allows for float32


def predict_strata(strata: Strata, scored: Observations, targets: Targets, count: int) -> Predicted:
    """Each layer's prediction counts by the chance of that layer, given the other holes."""
    layers = _layers(strata, scored, targets, count)
    below = np.zeros(layers.shape[1])
    log_densities = np.full((len(strata.layers), len(below)), -np.inf)
    samples = np.zeros(layers.shape)
    for k, (name, layer) in enumerate(strata.layers.items()):
        chance = np.mean(layers == k, axis=0)
        if not len(own := np.flatnonzero(chance)):
            continue
        source = Source.of(layer)
        data = _as_read_in(source, targets.data.select(to_indices(own)))
        part = Targets(data, targets.holes[own], targets.stretches[own])
        with in_layer(name):
            found = predict(source, holes_in(source, scored), part, count, k)
        below[own] += chance[own] * found.below
        log_densities[k, own] = np.log(chance[own]) + found.log_density
        samples[:, own] = np.where(layers[:, own] == k, found.samples, samples[:, own])
    return Predicted(np.minimum(below, 1), scipy.special.logsumexp(log_densities, axis=0), samples)


def _layers(
    strata: Strata, scored: Observations, targets: Targets, count: int
) -> Int[np.ndarray, "S T"]:
    """Samples of each target's layer. A stretch of a leaning hole counts as upright."""
    points = scored.points[entry_rows(scored)]
    _, first, index = np.unique(targets.stretches, return_index=True, return_inverse=True)
    layers = np.full((count, len(points)), len(strata.bottoms), np.int16)
    for k, (name, bottom) in reversed(list(enumerate(zip(strata.layers, strata.bottoms)))):
        if isinstance(bottom, Drawn):
            plan = np.array([points[index == j, :-1].mean(axis=0) for j in range(len(first))])
            places = Targets(_without_noise(plan), targets.holes[first], np.arange(len(plan)))
            source = Source.of(bottom)
            with in_layer(bottom_name(name)):
                holes = holes_in(source, scored)
                found = predict(source, holes, places, count, len(strata.layers) + k)
            levels = found.samples[:, index]
        else:
            levels = np.asarray(bottom)
        layers[np.broadcast_to(levels < points[:, -1], layers.shape)] = k
    return layers


def _without_noise(points: Float[np.ndarray, "P d"]) -> Data:
    """The field itself at points that may repeat. Its values are placeholders."""
    data = as_data(Observations(points, np.ones(len(points)), noise=1.0))
    return replace(data, noise=to_device(0.0), noisy=data.noisy[:0], has_noise=False)


def _as_read_in(source: Source, targets: Data) -> Data:
    """The targets with the noise of a reading in this layer. Without data, it is their own."""
    every = to_indices(np.arange(len(targets.entries)))
    if (data := source.data) is not None:
        noise, relative = noise_level([data]), data.relative
    elif source.uncertain is not None:
        noise, relative = 1.0 * (np.asarray(source.noise) > 0), source.uncertain.relative
    else:
        return replace(targets, noisy=every)
    has_noise = bool(np.any(noise))
    return replace(
        targets, noise=to_device(noise), noisy=every, has_noise=has_noise, relative=relative
    )


def holes_in(source: Source, scored: Observations) -> Int[np.ndarray, " E"]:
    """For each of a layer's or a bottom's data, the index of the scored hole that gave it, or −1.

    Names decide if both have them, and else the places on the map.
    """
    if (data := source.observations) is None:
        return np.zeros(0, int)
    names, holes = np.unique(entry_holes(scored), return_inverse=True)
    if data._holes is not None and scored._holes is not None:
        index = {name: k for k, name in enumerate(names.tolist())}
        return np.array([index.get(name, -1) for name in entry_holes(data).tolist()])
    plan = scored.points[entry_rows(scored), :-1]
    if not plan.shape[1]:
        raise ValueError("On a line, name the holes of all the data with Observations(holes=).")
    leaning = np.zeros(len(names))
    for k, own in rows_by_name(holes).items():
        leaning[k] = np.linalg.norm(np.ptp(plan[own], axis=0))
    gaps, nearest = KDTree(plan).query(data.points[entry_rows(data), : plan.shape[1]])
    reach = leaning[holes[nearest]] + SAME_PLACE * np.ptp(plan, axis=0).max()
    return np.where(gaps <= reach, holes[nearest], -1)
