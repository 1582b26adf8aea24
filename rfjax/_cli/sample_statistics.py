"""The last table of `rfjax sample`: the model's means and stds beside those of the samples."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._domains.layers import partition
from .._fields.preparation import transform_of
from .._model.marginals.distributions import NORMAL_NODES, NORMAL_WEIGHTS
from .._model.marginals.transform import values_at_scores
from .._samplers.streaming import Piece, output_points
from .._site.site import Site
from .._utils.arrays import to_device
from .._utils.points import as_points
from .display import print_table

POINTS = 1000  # of each layer, over which a trend is averaged: to 1% of its range


class SampleStatistics:
    """Sums over the samples in each layer, which grow as the samples are written."""

    def __init__(self, site: Site, at: str | None) -> None:
        self.site = site
        self.at = at
        self.points = output_points(site.domain, at)
        model = site.model
        self.regions = np.zeros(len(self.points), int)
        for k, cells in enumerate(partition(site.domain, model.regions) if model.regions else ()):
            self.regions[cells] = k
        self.counts = np.zeros((len(model.layers), len(self.points)))
        self.sums = np.zeros((2, *self.counts.shape, model.field.components))

    def recorded(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            _, first, values = piece
            own = np.asarray(values[..., : self.sums.shape[-1]], np.float64)
            rows = np.arange(first, first + own.shape[1])
            if self.site.model.strata:
                for k in range(len(self.counts)):
                    inside = values[..., -1] == k
                    self._add(k, rows, inside.sum(axis=0), own * inside[..., None])
            else:
                self._add(self.regions[rows], rows, len(own), own)
            yield piece

    def _add(self, layers: Any, rows: np.ndarray, counts: Any, values: np.ndarray) -> None:
        self.counts[layers, rows] += counts
        self.sums[0, layers, rows] += values.sum(axis=0)
        self.sums[1, layers, rows] += np.einsum("spi,spi->pi", values, values)

    def print(self) -> None:
        model = self.site.model
        rows: list[tuple] = []
        for layer, counts, sums in zip(model.layers, self.counts, self.sums.swapaxes(0, 1)):
            if not (total := counts.sum()):
                continue
            chosen = _in_proportion(counts)
            points = as_points(self.points[chosen])
            values = values_at_scores(transform_of(layer.field), points, to_device(NORMAL_NODES))
            powers = np.asarray(values, np.float64) ** np.array([1, 2])[:, None, None, None]
            asked = _mean_and_std(np.einsum("q,kqpi->kpi", NORMAL_WEIGHTS, powers))
            drawn = _mean_and_std(sums.sum(axis=1, keepdims=True) / total)
            prefix = "" if layer.region is None else f"{layer.region}: "
            labels = [prefix + name for name in layer.field.names]
            rows += zip(labels, asked[0], drawn[0], asked[1], drawn[1])
        print_table(("over all points", "mean asked", "sampled", "std asked", "sampled"), rows)
        if model.strata:
            shares = zip(model.strata, self.counts.sum(axis=1) / self.counts.sum())
            print("share of the points: " + ", ".join(f"{name} {x:.0%}" for name, x in shares))
        if causes := self._causes():
            print(f"They differ because of {' and '.join(causes)}, and by chance.")

    def _causes(self) -> list[str]:
        site = self.site
        applies = {
            "the data": any(site.tables.values()),
            "the posterior": any(site.why_known(layer) is None for layer in site.model.layers),
            "the averaging over cells": self.at == "averages",
        }
        return [cause for cause, is_so in applies.items() if is_so]


def _in_proportion(counts: Float[np.ndarray, " P"]) -> np.ndarray:
    """Indices that come as often as the counts say."""
    order = np.random.default_rng(0).permutation(len(counts))
    ends = np.cumsum(counts[order])
    return order[np.searchsorted(ends, (np.arange(POINTS) + 0.5) / POINTS * ends[-1])]


def _mean_and_std(moments: Float[np.ndarray, "2 P n"]) -> tuple[np.ndarray, np.ndarray]:
    """Over all points, from the first two moments at each."""
    mean, square = moments.mean(axis=1)
    return mean, np.sqrt(np.maximum(square - mean**2, 0))
