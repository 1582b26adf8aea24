"""Design points at corners, where several margins must all fail, that another mode hides.

In `min(a, max(b, c))` the usual search steps along one face of the corner to a safe point. There
`a` is the least, so the search goes on to the design point of `a`. The supporting hyperplane method
(Veinott 1967) takes its tangents only on the limit surface, so it stays with the corner.
"""

import numpy as np

from ._bisection import bisect
from ._design_point_search import Tangent, tangents
from ._known_modes import TOLERANCE, DesignPoints, nearest_beyond
from ._limit_state import LimitState, Point, Rows

MAX_FACES = 8  # of one corner; each costs 15 calls
FARTHER = 2.0  # A corner this much beyond the nearest design point adds almost no probability.


def search_corners(points: DesignPoints, failing: Rows) -> bool:
    """Add the corner that each failing row lies in, if any. False if a search did not end."""
    limit = points.limit
    farthest = points.betas.min(initial=np.inf) + FARTHER
    faces: list[list[Tangent]] = [[] for _ in failing]
    trials = np.zeros_like(failing)  # the nearest point beyond the faces met so far
    active = np.arange(len(failing))
    for _ in range(MAX_FACES):
        found = _tangents_towards(limit, failing[active], trials[active])
        continues = np.zeros(len(active), bool)
        for place, (row, face) in enumerate(zip(active, found)):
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
                continues[place] = True
        active = active[continues]
        # A trial that fails lies past a surface that bends inwards, where the usual search serves.
        active = active[limit.least(trials[active] * (1 - TOLERANCE / 2)) > 0]
        if not len(active):
            return True
    return False


def _is_corner(faces: list[Tangent], point: Point) -> bool:
    return bool(np.linalg.norm(point) > max(face.beta for face in faces) + TOLERANCE)


def _tangents_towards(limit: LimitState, failing: Rows, trials: Rows) -> list[Tangent]:
    """At the last failing point on each line from a failing row to its trial."""
    signs = -np.ones(len(failing)), np.ones(len(failing))
    crossings = bisect(limit.least, failing, trials, signs)
    return tangents(limit, crossings.inside)
