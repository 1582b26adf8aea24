"""Coordinates in which the posterior is nearer to normal, so that few draws follow it.

Two of its shapes are known beforehand. The means' uncertainty grows with the stds and the lengths,
which makes a funnel. And the data fix a std and a noise only together, which makes a corner: along
one arm the noise vanishes, and along the other the std.
"""

import numpy as np
from scipy.special import expit

from ..._model.parameters.selection import Selection
from ..fit.noise import NOISE
from ..fit.regression import PooledData
from .density import Density, Point, Rows, Steps
from .responses import Moments, Responses, Weights

STEP = 0.1  # in stds of the prior, for the slope of a parameter's logarithm


class Straightened:
    """The posterior in coordinates that equal x at the peak, to first order in the corners."""

    def __init__(
        self, density: Density, selection: Selection, pool: PooledData, peak: Point, steps: Steps
    ) -> None:
        self.density = density
        self.peak = peak
        self.responses = Responses(density, pool, peak, steps)
        self.usual = self.responses(peak[None])[1]
        self.corners = []
        values = density.values(np.vstack([peak, peak + STEP * np.eye(len(peak))]))
        free = list(enumerate(selection.free))
        alone = np.bincount(selection.slots)[selection.slots] == 1
        for noise, component in [(i, x.component) for i, x in free if x.link is NOISE]:
            own = [i for i, x in free if x.under("std") and (x.component or 0) == component]
            pair = [noise, *(i for i in own if selection.free[i].name != "gradient")]
            if len(pair) == 2 and alone[pair].all() and (values[:, pair] > 0).all():
                slots = selection.slots[pair]
                slopes = np.log(values[1 + slots, pair] / values[0, pair]) / STEP
                ratio = values[0, noise] * pool.noise_units()[component] / values[0, pair[1]]
                self.corners.append((slots, slopes, np.log(ratio)))

    def __call__(self, points: Rows) -> tuple[Rows, Weights, Moments]:
        """For each point: its x, its log density in these coordinates, and its responses."""
        x = points.copy()
        for slots, slopes, at_peak in self.corners:
            # Scaling both by the root of the sum of their squares leaves the volume as it is.
            change = (x - self.peak)[:, slots] @ (slopes * [1, -1])
            total = (np.logaddexp(0, 2 * (at_peak + change)) - np.logaddexp(0, 2 * at_peak)) / 2
            x[:, slots] -= (total - expit(2 * at_peak) * change)[:, None] / slopes
        moments, stds = self.responses(x)
        means = self.responses.means
        x[:, means] += (stds / self.usual - 1) * (x - self.peak)[:, means]
        return x, self.density.log_densities(x) + np.log(stds).sum(axis=1), moments
