"""The design points of a limit state that are known so far, and the search for more."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from ._design_point_search import (
    MAX_BETA,
    Search,
    Tangent,
    descend,
    run_searches,
    tangents,
)
from ._hidden_modes import HALVINGS, RAYS, STEEP, bisect, crossings
from ._limit_state import Indices, LimitState, Margins, Point, Rows, Values, pick

# A centre for sampling need not be exact, so these searches are short and rough.
TOLERANCE = 0.1
MAX_STEPS = 8  # of one search; a smooth g needs about 4
LARGEST_GAP = 0.3  # to the limit surface, at which the end of a search still counts

SAME_POINT = 0.7  # the distance below which two design points are one
SAME_NORMAL = 0.99  # the cosine that goes with that distance, at a reliability index of 5
APART = 1.5  # the distance past which samples around one point serve another poorly
UNSEARCHED = 3.0  # the shortfall that a failure of a column without a design point counts as
MAX_FACES = 8  # of one corner; each costs 12 calls
FARTHER = 2.0  # A corner this much beyond the nearest design point adds almost no probability.
MAX_NUMBERS = 2**26  # in all the normals together: 0.5 GB


class DesignPoints:
    """The known design points, each as a unit normal and a reliability index."""

    def __init__(self, limit: LimitState) -> None:
        self.limit = limit
        self.normals: Rows = np.zeros((0, limit.terms))
        self.betas: Values = np.zeros(0)
        self.columns = np.zeros(0, int)
        self.lost = 0  # the searches that led to no design point
        self.has_met_a_slope = False

    def __len__(self) -> int:
        return len(self.betas)

    @property
    def points(self) -> Rows:
        return self.betas[:, None] * self.normals

    @property
    def room(self) -> int:
        """How many more fit in memory."""
        return max(MAX_NUMBERS // self.limit.terms, 1) - len(self)

    def shortfalls(self, xi: Rows) -> Margins:
        """For each column, how far each row stays before the planes of all its design points."""
        found = np.full((self.limit.columns, len(xi)), np.inf)
        np.minimum.at(found, self.columns, self.betas[:, None] - self.normals @ xi.T)
        return found.T

    def explore(self, xi: Rows, margins: Margins, at_origin: Values) -> tuple[Values, bool]:
        """Search from the failures that the known points explain least.

        The result is that of `add`, and whether a hidden way to fail is left without a point.
        """
        rows, columns = np.nonzero(margins <= 0)
        # A column without a design point may just be too safe to have been searched.
        shortfalls = np.nan_to_num(self.shortfalls(xi)[rows, columns], posinf=UNSEARCHED)
        order = np.argsort(-shortfalls / np.linalg.norm(xi, axis=1)[rows])[:RAYS]
        order = order[shortfalls[order] > 0]
        columns = columns[order]
        failing = xi[rows[order]]
        starts, _, steepness = crossings(self.limit, 0 * xi[0], at_origin, failing, columns)
        new = self.search(tangents(self.limit, starts, columns))

        def is_unexplained() -> np.ndarray:
            return pick(self.shortfalls(starts), columns) > LARGEST_GAP

        chosen = is_unexplained() & ((steepness > STEEP) | bool(self.lost))
        farthest = self.betas.min(initial=np.inf) + FARTHER
        found = _corners(self.limit, failing[chosen], columns[chosen], farthest)
        new = np.append(new, self.add(found))
        return new, bool(np.any(is_unexplained() & (steepness > 2 * STEEP)))

    def search_from(self, xi: Rows) -> Values:
        """Search in the weakest column of each row. The result is that of `add`."""
        return self.search(tangents(self.limit, xi))

    def search(self, starts: list[Tangent]) -> Values:
        """Search from the starts that do not lead to a known point. The result is that of `add`."""
        self.has_met_a_slope |= any(start.is_sloped for start in starts)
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
    """A short search."""
    return descend(start, TOLERANCE, MAX_STEPS)


def _corners(limit: LimitState, failing: Rows, columns: Indices, farthest: float) -> list[Tangent]:
    """The design points at corners, where several margins must all fail, from failures in them.

    The usual search zigzags there, or steps along one face to a safe point and on to another mode.
    The supporting hyperplane method (Veinott 1967) takes its tangents only on the limit surface.
    """
    found = []
    faces: list[list[Tangent]] = [[] for _ in failing]
    trials = np.zeros_like(failing)  # the nearest point beyond the faces met so far
    active = np.arange(len(failing))

    def at(fractions: Values) -> Rows:
        return failing[active] + fractions[:, None] * (trials[active] - failing[active])

    def still_fails(fractions: Values) -> np.ndarray:
        return pick(limit.unchecked(at(fractions)), columns[active]) <= 0

    for _ in range(MAX_FACES):
        on_surface = at(bisect(still_fails, len(active), 2 * HALVINGS))
        going_on = []
        for row, face in zip(active, tangents(limit, on_surface, columns[active])):
            if not face.is_sloped:
                continue
            if faces[row] and face.normal @ trials[row] > face.beta - TOLERANCE:
                if np.linalg.norm(trials[row]) > max(x.beta for x in faces[row]) + TOLERANCE:
                    found.append(Tangent(trials[row], 0.0, -trials[row], face.column))
                continue
            faces[row].append(face)
            trial = _nearest_beyond(faces[row])
            if trial is not None and np.linalg.norm(trial) < farthest:
                trials[row] = trial
                going_on.append(row)
        active = np.array(going_on, int)
    return found


def _nearest_beyond(planes: list[Tangent]) -> Point | None:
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
