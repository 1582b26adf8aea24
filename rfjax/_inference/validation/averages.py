"""Averages of the readings over stretches of a hole: the scale on which a design depends."""

import numpy as np
from jaxtyping import Float, Int

from ..._gaussian.readings.observations import Data, Observations, as_data
from ..._utils.arrays import rows_by_name
from .result import QUANTILES, Predictions


def stretches_of(observations: Observations, span: float) -> Int[np.ndarray, " L"]:
    """The stretch of each row. A hole is cut into equal ones, as near to `span` as can be."""
    is_measured = ~np.isnan(np.asarray(observations.values)).all(axis=1)
    levels = observations.points[:, -1]
    stretches = np.zeros(len(levels), int)
    first = 0
    for rows in rows_by_name(observations.holes).values():
        if len(rows := rows[is_measured[rows]]):
            depths = levels[rows].max() - levels[rows]
            count = max(round(depths.max() / span), 1)
            edges = np.linspace(0, depths.max() * (1 + 1e-6), count + 1)  # clear of even readings
            stretches[rows] = first + np.searchsorted(edges[1:-1], depths)
            first += count
    return stretches


def averaged(
    observations: Observations, stretches: Int[np.ndarray, " L"], samples: Float[np.ndarray, "S E"]
) -> tuple[Observations, Predictions] | None:
    """Each component's averages of two or more readings, and how the samples predict them."""
    data = as_data(observations)
    n = data.values.shape[1]
    flat = np.asarray(data.entries)
    rows, components = np.divmod(flat, n)
    groups = rows_by_name(n * stretches[rows] + components)
    groups = {key: own for key, own in groups.items() if len(own) > 1}
    if not groups:
        return None
    used, places = np.unique(np.array([*groups]) // n, return_inverse=True)
    readings, noises, sides = (
        np.broadcast_to(np.asarray(x, float), data.values.shape).ravel()[flat]
        for x in (data.values, data.noise_in_units(), observations.censored)
    )
    tables = np.full((10, len(used), n), np.nan)
    for place, (key, own) in zip(places, groups.items()):
        predicted = np.sort(samples[:, own].mean(axis=1))
        seen = readings[own][sides[own] == 0].sum()
        seen += sum(_past_bound(data, flat[k], samples[:, k]) for k in own[sides[own] != 0])
        shares = (np.searchsorted(predicted, seen / len(own)) + 0.5) / (len(predicted) + 1)
        # Bounds leave a range of probabilities: the uniform one with the same mean and std.
        ends = np.clip(np.mean(shares) + np.array([-1, 1]) * np.sqrt(3) * np.std(shares), 0, 1)
        measured = readings[own].mean(), np.linalg.norm(noises[own]) / len(own), sides[own].sum()
        quantiles = np.quantile(predicted, QUANTILES)
        tables[:, place, key % n] = *measured, np.mean(shares), np.nan, *quantiles, *ends
    by_stretch = rows_by_name(stretches[rows])
    members = [rows[by_stretch[stretch]] for stretch in used.tolist()]
    points = observations.points
    averages = Observations(
        np.array([points[own].mean(axis=0) for own in members]),
        *tables[:2],
        censored=np.sign(np.nan_to_num(tables[2])),
        holes=observations.holes[[own[0] for own in members]],
    )
    return averages, Predictions(*tables[3:])


def _past_bound(data: Data, entry: int, samples: Float[np.ndarray, " S"]) -> np.ndarray | float:
    """Samples of a reading that is a bound, given that bound. They keep their order by size."""
    row, i = divmod(entry, data.values.shape[1])
    values = np.asarray(data.values)[:, i]
    is_possible = np.asarray(data.censored)[row, i] * (samples - values[row]) > 0
    if data.uppers is not None and (upper := np.asarray(data.uppers)[row, i]) >= 0:
        is_possible &= samples < values[upper]
    if not len(possible := np.sort(samples[is_possible])):
        return float(values[row])
    return possible[samples.argsort().argsort() * len(possible) // len(samples)]
