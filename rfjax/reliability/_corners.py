"""Design points at corners, where several members must all fail, behind another way to fail.

In `min(a, max(b, c))` the usual search steps along one face of the corner to a safe point. There
`a` is the least, and the search goes to the design point of `a`. The supporting hyperplane method
(Veinott 1967) takes its tangents on the limit surface alone, so it stays with the corner.
"""

import numpy as np

from ._bisection import bisect
from ._design_point_search import Tangent, tangents
from ._design_points import TOLERANCE, DesignPoints, nearest_beyond
from ._limit_state import LimitState, Point, Rows

MOST_FACES = 8  # of one corner; each costs 15 calls
FARTHER = 2.0  # than the nearest design point, from which a corner adds nothing that counts


def search_corners(points: DesignPoints, failing: Rows) -> bool:
    """Add the corner that each failing row lies in, if any. False if a search did not end."""
    limit = points.limit
    farthest = points.betas.min(initial=np.inf) + FARTHER
    faces: list[list[Tangent]] = [[] for _ in failing]
    trials = np.zeros_like(failing)  # the nearest point beyond the faces met so far
    going = np.arange(len(failing))
    for _ in range(MOST_FACES):
        found = _tangents_towards(limit, failing[going], trials[going])
        goes_on = np.zeros(len(going), bool)
        for place, (row, face) in enumerate(zip(going, found)):
            if not face.is_sloped:
                continue
            if faces[row] and face.normal @ trials[row] > face.beta - TOLERANCE:
                if _is_corner(faces[row], trials[row]):
                    points.add([Tangent(trials[row], 0.0, -trials[row], face.column)])
                continue
            faces[row].append(face)
            trial = nearest_beyond(faces[row])
            if trial is not None and np.linalg.norm(trial) < farthest:
                trials[row] = trial
                goes_on[place] = True
        going = going[goes_on]
        # A trial that fails lies past a surface that bends inwards, where the usual search serves.
        going = going[limit.least(trials[going] * (1 - TOLERANCE / 2)) > 0]
        if not len(going):
            return True
    return False


def _is_corner(faces: list[Tangent], point: Point) -> bool:
    return bool(np.linalg.norm(point) > max(face.beta for face in faces) + TOLERANCE)


def _tangents_towards(limit: LimitState, failing: Rows, trials: Rows) -> list[Tangent]:
    """At the last failing point on each line from a failing row to its trial."""
    signs = -np.ones(len(failing)), np.ones(len(failing))
    crossings = bisect(limit.least, failing, trials, signs)
    return tangents(limit, crossings.inside)
