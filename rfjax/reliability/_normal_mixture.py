"""Importance sampling from unit normal densities around the design points and the origin."""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from ._design_point_search import tangents
from ._failures import Failures
from ._known_modes import DesignPoints
from ._limit_state import LimitState, Rows, Values, fails

BATCH = 100  # draws: one call of g
SUBSPACE = 20  # the most directions in which a mean of correlated samples is estimated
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


def centres_from(limit: LimitState, failures: Failures) -> Centres:
    """Centres for failures that have no design point, as at a corner or behind a jump.

    This is a step of the cross-entropy method, in the subspace of the gradients if they span one
    (Uribe, Papaioannou, Marzouk and Straub 2021). A coordinate that may be noise is left at 0.
    """
    weights = failures.weights / failures.probability
    spread_out = np.searchsorted(np.cumsum(weights), (np.arange(BATCH) + 0.5) / BATCH)
    basis = _gradient_basis(limit, failures.xi[spread_out])
    coordinates = failures.xi if basis is None else failures.xi @ basis.T
    mean = weights @ coordinates
    variance = weights @ (coordinates - mean) ** 2
    noise = max(min(failures.concentration, 0.05), np.sum(weights**2))
    significant = mean**2 > 2 * np.log(len(mean)) * noise * variance
    centres = np.where(significant, mean, 0)[None]
    if (wide := variance > 2 + 4 * np.log(len(mean)) * noise).any():
        some = coordinates[spread_out[:: BATCH // SPREAD_CENTRES]]
        centres = np.where(wide, some, centres)
    centres = centres if basis is None else centres @ basis
    centres = centres[centres.any(axis=1)]
    return centres, np.full(len(centres), failures.probability / max(len(centres), 1))


def _gradient_basis(limit: LimitState, xi: Rows) -> Rows | None:
    """The leading directions of the normals, or None if the plain axes must serve."""
    if limit.terms <= SUBSPACE:
        return None
    normals = [each.normal for each in tangents(limit, xi) if each.is_sloped]
    if len(normals) < len(xi) / 2:
        return None
    return np.linalg.svd(normals, full_matrices=False)[2][:SUBSPACE]
