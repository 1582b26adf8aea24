"""Importance sampling from unit normal densities around the design points and the origin."""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from ._design_point_search import tangents
from ._failures import Failures
from ._known_modes import DesignPoints
from ._limit_state import LimitState, Rows, Values, fails

BATCH = 100  # draws: one call of g

Centres = tuple[Rows, Values]  # without a design point, and the probability around each


class Mixture:
    """The sampling density."""

    batch_size = BATCH

    def __init__(
        self,
        points: DesignPoints,
        plain_probability: float,
        random: np.random.Generator,
        extra: Centres | None = None,
    ) -> None:
        self.limit = points.limit
        self.random = random
        centres, probabilities = extra or (points.normals[:0], np.zeros(0))
        lengths = np.linalg.norm(centres, axis=1)
        self.normals = np.vstack([points.normals, centres / lengths[:, None]])
        self.betas = np.append(points.betas, lengths)
        total = max(ndtr(-points.betas).sum() + probabilities.sum(), plain_probability)
        plain_share = min(2 * total, 0.5) if len(self.betas) else 1.0
        # Half of the draws are shared more evenly, since these probabilities may be far off.
        kinds = [logs for logs in (log_ndtr(-points.betas), np.log(probabilities)) if len(logs)]
        of_kinds = softmax([logsumexp(logs) / 4 for logs in kinds]) if kinds else []
        shares = [
            own * (softmax(logs) + softmax(logs / 2)) / 2 for own, logs in zip(of_kinds, kinds)
        ]
        self.shares = np.concatenate([*((1 - plain_share) * x for x in shares), [plain_share]])

    def draw(self) -> Failures:
        """A batch of draws. The weights of its failures estimate the probability."""
        picks = self.random.choice(len(self.shares), BATCH, p=self.shares)
        xi = self.random.standard_normal((BATCH, self.limit.terms))
        shifted = picks[picks < len(self.betas)]
        shifts = np.maximum(self.betas[shifted], 0)
        xi[picks < len(self.betas)] += shifts[:, None] * self.normals[shifted]
        margins = self.limit(xi)
        weights = np.zeros(BATCH)
        weights[fails(margins)] = self.density_ratios(xi[fails(margins)]) / BATCH
        return Failures.among(self.limit, xi, margins, weights, np.arange(BATCH), BATCH)

    def density_ratios(self, xi: Rows) -> Values:
        """The standard normal density over the mixture's."""
        if not len(xi):
            return np.zeros(0)
        shifts = np.maximum(self.betas, 0)
        exponents = np.pad((xi @ self.normals.T - shifts / 2) * shifts, ((0, 0), (0, 1)))
        return np.exp(np.minimum(-logsumexp(exponents, axis=1, b=self.shares), 700))


def centres_from(limit: LimitState, failures: Failures) -> Centres:
    """Centres for failures that have no design point, as behind a jump: a cross-entropy step.

    Each stands for one failure, along its normal and in the variables in which the failures are
    spread out. Elsewhere it has their mean, less the noise that James and Stein's rule takes out.
    A second centre has no such noise: in the variables with a slope, it follows the normal alone.
    """
    weights = failures.weights / failures.probability
    mean = weights @ failures.xi
    variance = weights @ (failures.xi - mean) ** 2
    noise = max(min(failures.concentration, 0.05), np.sum(weights**2))
    by_chance = 2 * np.log(len(mean)) * noise
    unsure = mean * (mean**2 < by_chance * variance)
    mean -= unsure * min(noise * len(mean) / (unsure @ unsure + 1e-300), 1)

    some = failures.take(np.searchsorted(np.cumsum(weights), (np.arange(BATCH) + 0.5) / BATCH))
    found = tangents(limit, some.xi, some.columns)
    normals = np.array([at.normal if at.is_sloped else 0 * at.xi for at in found])
    first = np.where(variance > 1 + 2 * by_chance, some.xi, mean)
    both = np.stack([first, np.where(normals == 0, first, 0)])
    centres = np.vstack(both + normals * np.vecdot(normals, some.xi - both)[..., None])
    centres = centres[centres.any(axis=1)]
    return centres, np.full(len(centres), failures.probability / max(len(centres), 1))
