"""Importance sampling from unit normal densities around the design points and the origin."""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from ._failures import Failures
from ._known_modes import DesignPoints
from ._limit_state import Rows, Values, fails

BATCH = 100  # draws: one call of g
SPREAD_CENTRES = 20  # the samples that become centres, where the failures lie in several places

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
        # The two kinds of probability cannot be compared, so each kind gets the same share.
        kinds = [logs for logs in (log_ndtr(-points.betas), np.log(probabilities)) if len(logs)]
        # Half of the draws are shared more evenly, since these probabilities may be far off.
        shares = [(softmax(logs) + softmax(logs / 2)) / (2 * len(kinds)) for logs in kinds]
        self.shares = np.concatenate([*((1 - plain_share) * x for x in shares), [plain_share]])

    def sample(self) -> Rows:
        picks = self.random.choice(len(self.shares), BATCH, p=self.shares)
        xi = self.random.standard_normal((BATCH, self.limit.terms))
        shifted = picks[picks < len(self.betas)]
        shifts = np.maximum(self.betas[shifted], 0)
        xi[picks < len(self.betas)] += shifts[:, None] * self.normals[shifted]
        return xi

    def draw(self) -> Failures:
        """A batch of draws. The weights of its failures estimate the probability."""
        xi = self.sample()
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


def centres_from(failures: Failures, normals: Rows) -> Centres:
    """Centres for failures that have no design point, as behind a jump: a cross-entropy step.

    Their mean counts along the known normals, and in each variable in which it stands out of the
    noise. The rest of it is shrunk by the rule of James and Stein.
    """
    weights = failures.weights / failures.probability
    mean = weights @ failures.xi
    variance = weights @ (failures.xi - mean) ** 2
    noise = max(min(failures.concentration, 0.05), np.sum(weights**2))
    by_chance = 2 * np.log(len(mean)) * noise
    basis = np.linalg.qr(normals[:SPREAD_CENTRES].T).Q
    rest = mean - basis @ (mean @ basis)
    rest *= rest**2 < by_chance * variance
    centres = (mean - rest * min(noise * len(rest) / (rest @ rest + 1e-300), 1))[None]
    if (wide := variance > 2 + 2 * by_chance).any():
        steps = (np.arange(SPREAD_CENTRES) + 0.5) / SPREAD_CENTRES
        centres = np.where(wide, failures.xi[np.searchsorted(np.cumsum(weights), steps)], centres)
    centres = centres[centres.any(axis=1)]
    return centres, np.full(len(centres), failures.probability / max(len(centres), 1))
