"""The design points of a limit state that are known so far, and the search for more."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from ._design_point_search import (
    MAX_BETA,
    Outcome,
    Search,
    Tangent,
    descend,
    run_searches,
    tangents,
)
from ._limit_state import LimitState, Point, Rows, Values

# A centre for sampling need not be exact, so these searches are short and rough.
TOLERANCE = 0.1
MAX_POINTS = 14  # at which one search asks for g; a smooth g needs about 5
LARGEST_GAP = 0.3  # to the limit surface, at which the end of a search still counts

SAME_POINT = 0.7  # the distance below which two design points are one
SAME_NORMAL = 0.99  # the cosine that goes with that distance, at a reliability index of 5
APART = 1.5  # the distance past which samples around one point serve another poorly
MAX_NUMBERS = 2**26  # in all the normals together: 0.5 GB


class DesignPoints:
    """The known design points, each as a unit normal and a reliability index."""

    def __init__(self, limit: LimitState) -> None:
        self.limit = limit
        self.normals: Rows = np.zeros((0, limit.terms))
        self.betas: Values = np.zeros(0)
        self.columns = np.zeros(0, int)
        self.lost = 0  # the searches that led to no design point

    def __len__(self) -> int:
        return len(self.betas)

    @property
    def points(self) -> Rows:
        return self.betas[:, None] * self.normals

    @property
    def room(self) -> int:
        """How many more fit in memory."""
        return max(MAX_NUMBERS // self.limit.terms, 1) - len(self)

    def beyond(self, xi: Rows) -> np.ndarray:
        """Whether each row lies beyond the tangent plane of some design point."""
        return (xi @ self.normals.T > self.betas).any(axis=1)

    def search_from(self, xi: Rows) -> Values:
        """Search in the weakest column of each row. The result is that of `add`."""
        return self.search(tangents(self.limit, xi))

    def search(self, starts: list[Tangent]) -> Values:
        """Search from the starts that do not lead to a known point. The result is that of `add`."""
        starts = [start for start, known in zip(starts, self.is_known(starts)) if not known]
        searches = [rough_search(start) for start in starts]
        columns = [start.column for start in starts]
        ends = [end.last for end in run_searches(self.limit, searches, columns, self.is_known)]
        found = [end for end in ends if is_design_point(end)]
        self.lost += len(ends) - len(found)
        return self.add(found)

    def is_known(self, found: list[Tangent]) -> np.ndarray:
        """Whether each tangent faces a known design point, and does not fail well before it."""
        known = np.zeros(len(found), bool)
        sloped = [number for number, each in enumerate(found) if each.is_sloped]
        if not sloped or not len(self):
            return known
        cosines = np.array([found[number].normal for number in sloped]) @ self.normals.T
        for number, row in zip(sloped, cosines):
            at = found[number]
            beta = self.betas[row > SAME_NORMAL].min(initial=np.inf)
            fails_sooner = at.gap < LARGEST_GAP and at.normal @ at.xi < beta - SAME_POINT
            known[number] = beta < np.inf and not fails_sooner
        return known

    def add(self, found: list[Tangent]) -> Values:
        """Keep the new ones, and return the first-order probabilities of those that lie apart."""
        if not found:
            return np.zeros(0)
        found = sorted(found, key=lambda each: each.beta)
        normals = np.array([each.normal for each in found])
        betas = np.array([each.beta for each in found])
        nearest = _distances(normals, betas, self.normals, self.betas).min(axis=1, initial=np.inf)
        between = _distances(normals, betas, normals, betas)
        kept: list[int] = []
        for number in range(len(found)):
            nearest[number] = between[number, kept].min(initial=nearest[number])
            if nearest[number] >= SAME_POINT and len(kept) < self.room:
                kept.append(number)
        self.normals = np.vstack([self.normals, normals[kept]])
        self.betas = np.append(self.betas, betas[kept])
        self.columns = np.append(self.columns, [found[k].column for k in kept]).astype(int)
        return ndtr(-betas[kept][nearest[kept] >= APART])


def rough_search(start: Tangent) -> Search:
    """A short search. At a corner the usual one would zigzag, so cutting planes then take over."""
    search = descend(start, TOLERANCE, MAX_POINTS)
    last = start
    reply = None
    try:
        for _ in range(MAX_POINTS):
            reply = yield search.send(reply)  # type: ignore[arg-type]
            last = (
                reply
                if reply.is_sloped
                and _distance_from_design_point(reply) < _distance_from_design_point(last)
                else last
            )
    except StopIteration as stop:
        last = stop.value.last
    if is_design_point(last) or not last.is_sloped:
        return Outcome(last, stalled=False)
    return (yield from _cutting_planes(last))


def _cutting_planes(at: Tangent) -> Search:
    """Go to the nearest point beyond all the tangent planes met so far (Kelley 1960)."""
    planes = [at]
    for _ in range(MAX_POINTS):
        if (nearest := nearest_beyond(planes)) is None:
            break
        found = yield nearest
        if not found.is_sloped or found.gap < -LARGEST_GAP:
            break
        if found.gap <= TOLERANCE:
            # The tangent of one side of a corner passes far nearer than any failure.
            return Outcome(found._replace(value=0.0, gradient=-found.xi), stalled=False)
        planes.append(found)
    return Outcome(at, stalled=True)


def nearest_beyond(planes: list[Tangent]) -> Point | None:
    """The nearest point beyond all the planes, or None if that is the origin or out of reach.

    It is the least-distance problem, as non-negative least squares (Lawson and Hanson 1974).
    """
    matrix = np.array([np.append(plane.normal, plane.beta) for plane in planes]).T
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    residual = matrix @ nnls(matrix, target)[0] - target
    if not 1 / (1 + MAX_BETA**2) < -residual[-1] < 1:
        return None
    return -residual[:-1] / residual[-1]


def _distance_from_design_point(at: Tangent) -> float:
    """How far the point is from the design point of its own tangent plane."""
    return float(np.linalg.norm(at.xi - at.beta * at.normal))


def is_design_point(end: Tangent) -> bool:
    if not end.is_sloped:
        return False
    return (
        abs(end.gap) <= LARGEST_GAP
        and _distance_from_design_point(end) < APART
        and abs(end.beta) < MAX_BETA
    )


def _distances(normals: Rows, betas: Values, others: Rows, other_betas: Values) -> np.ndarray:
    products = np.outer(betas, other_betas) * (normals @ others.T)
    return np.sqrt(np.maximum(betas[:, None] ** 2 + other_betas**2 - 2 * products, 0))
