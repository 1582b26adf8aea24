"""The last table of `rfjax sample`: the model's means and stds beside those of the samples."""

from collections.abc import Iterable, Iterator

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
    """Sums over the samples at each point, which grow as the samples are written."""

    def __init__(self, site: Site, at: str | None, count: int) -> None:
        self.site = site
        self.at = at
        self.count = count
        self.points = output_points(site.domain, at)
        self.sums = np.zeros((2, len(self.points), site.model.field.components))

    def recorded(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            _, first, values = piece
            own = np.asarray(values[..., : self.sums.shape[2]], np.float64)
            rows = slice(first, first + own.shape[1])
            self.sums[0, rows] += own.sum(axis=0)
            self.sums[1, rows] += np.einsum("spi,spi->pi", own, own)
            yield piece

    def print(self) -> None:
        model = self.site.model
        everywhere = [np.arange(len(self.points))]
        groups = partition(self.site.domain, model.regions) if model.regions else everywhere
        rows: list[tuple] = []
        for layer, own in zip(model.layers, groups):
            chosen = np.resize(np.random.default_rng(0).permutation(own), POINTS)
            points = as_points(self.points[chosen])
            values = values_at_scores(transform_of(layer.field), points, to_device(NORMAL_NODES))
            powers = np.asarray(values, np.float64) ** np.array([1, 2])[:, None, None, None]
            asked = _mean_and_std(np.einsum("q,kqpi->kpi", NORMAL_WEIGHTS, powers))
            drawn = _mean_and_std(self.sums[:, own] / self.count)
            prefix = "" if layer.region is None else f"{layer.region}: "
            labels = [prefix + name for name in layer.field.names]
            rows += zip(labels, asked[0], drawn[0], asked[1], drawn[1])
        print_table(("over all points", "mean asked", "sampled", "std asked", "sampled"), rows)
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


def _mean_and_std(moments: Float[np.ndarray, "2 P n"]) -> tuple[np.ndarray, np.ndarray]:
    """Over all points, from the first two moments at each."""
    mean, square = moments.mean(axis=1)
    return mean, np.sqrt(np.maximum(square - mean**2, 0))
