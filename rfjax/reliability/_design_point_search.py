"""The search for a design point: the point of a limit surface that is nearest to the origin.

A search is a generator. It yields each point at which it needs `g`, and is sent the tangent
there. So `run_searches` can give the points of many searches to `g` in one batch.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

from .._utils.messages import show
from ._limit_state import Indices, LimitState, Point, Rows, finite, pick

MAX_BETA = 38.0  # the reliability index beyond which a probability is 0 in float64
MEMORY = 20  # the steps from which limited-memory BFGS takes the curvature: a usual number
HALVINGS = 12  # of a step, before the line search gives up

Pairs = list[tuple[Point, Point]]


class Tangent(NamedTuple):
    """One column of `g`, and its gradient, at a point."""

    xi: Point
    value: float
    gradient: Point
    column: int = 0

    @property
    def is_sloped(self) -> bool:
        return bool(0 < np.linalg.norm(self.gradient) < np.inf and np.isfinite(self.value))

    @property
    def normal(self) -> Point:
        """The unit normal toward failure."""
        return -self.gradient / np.linalg.norm(self.gradient)

    @property
    def gap(self) -> float:
        """The distance on to the limit surface, if `g` is linear."""
        return self.value / float(np.linalg.norm(self.gradient))

    @property
    def beta(self) -> float:
        """The reliability index of the tangent plane."""
        return float(self.normal @ self.xi) + self.gap

    def is_nearest(self, tolerance: float) -> bool:
        """Whether it is a design point: on the limit surface, and in line with its normal."""
        aside = np.linalg.norm(self.xi - (self.normal @ self.xi) * self.normal)
        return bool(abs(self.gap) <= tolerance / 10 and aside <= tolerance * max(abs(self.beta), 1))


class Outcome(NamedTuple):
    last: Tangent
    stalled: bool  # whether no step from there gains anything


Search = Generator[Point, Tangent, Outcome]


def irregular_vector(terms: int) -> Point:
    """Fixed numbers of about 1 in size with no symmetry, to move a start off the origin."""
    random = np.random.default_rng(0)
    return random.choice([-1, 1], terms) * random.uniform(0.5, 1.5, terms)


def tangents(limit: LimitState, xi: Rows, columns: Indices | None = None) -> list[Tangent]:
    """At each row, the tangent of the given column, or else of the weakest."""
    found: list[Tangent] = []
    for rows in limit.blocks(xi):
        margins, gradients = limit.linearized(xi[rows])
        chosen = limit.weakest(margins) if columns is None else columns[rows]
        found += map(Tangent, xi[rows], pick(margins, chosen), gradients(chosen), chosen)
    return found


def check_tangent(found: Tangent) -> Tangent:
    """The tangent, if its value and its gradient are finite."""
    finite(found.xi[None], np.array([[found.value]]))
    if not np.isfinite(found.gradient).all():
        raise ValueError(
            f"The gradient of g is not finite at xi = {show(found.xi)}. Look for a root or a norm "
            "at 0, also in the unused branch of a jnp.where, or use rf.reliability.subset."
        )
    return found


def run_searches(
    limit: LimitState,
    searches: Sequence[Search],
    columns: Sequence[int] | Indices,
    is_known: Callable[[list[Tangent]], np.ndarray] | None = None,
) -> list[Outcome]:
    """Step all the searches together, each in its own column.

    A search is dropped, and has no outcome, once `is_known` holds for its tangent.
    """
    outcomes: dict[int, Outcome] = {}
    replies: dict[int, Tangent | None] = dict.fromkeys(range(len(searches)))
    while replies:
        requests = {}
        for number, reply in replies.items():
            try:
                requests[number] = searches[number].send(reply)  # type: ignore[arg-type]
            except StopIteration as stop:
                outcomes[number] = stop.value
        if not requests:
            break
        own = np.asarray(columns)[list(requests)]
        found = tangents(limit, np.array(list(requests.values())), own)
        known = is_known(found) if is_known else np.zeros(len(found), bool)
        replies = {number: at for number, at, drop in zip(requests, found, known) if not drop}
    return [outcomes[number] for number in sorted(outcomes)]


def descend(at: Tangent, tolerance: float, steps: int) -> Search:
    """Sequential quadratic programming with a line search (Nocedal and Wright 2006, chapter 18).

    Its first step is that of Hasofer, Lind, Rackwitz and Fiessler, and later ones also use the
    curvature met so far.
    """
    if not at.is_sloped:
        return Outcome(at, True)
    pairs: Pairs = []
    penalty = 0.0
    for _ in range(steps):
        if at.is_nearest(tolerance) or at.beta - at.gap > MAX_BETA:
            break
        h_xi = _inverse_hessian(pairs, at.xi)
        h_gradient = _inverse_hessian(pairs, at.gradient)
        multiplier = (at.value - at.gradient @ h_xi) / (at.gradient @ h_gradient)
        penalty = max(2 * abs(multiplier), penalty / 2)
        new = yield from _line_search(at, -h_xi - multiplier * h_gradient, penalty, tolerance)
        if new is None and not pairs:
            return Outcome(at, True)
        if new is None:
            pairs.clear()
            continue
        move = new.xi - at.xi
        change = move + multiplier * (new.gradient - at.gradient)
        if move @ change > 0.05 * move @ move:
            pairs = [*pairs[1 - MEMORY :], (move, change)]
        at = new
    return Outcome(at, False)


def _inverse_hessian(pairs: Pairs, vector: Point) -> Point:
    """Limited-memory BFGS, from the identity."""
    if not pairs:
        return vector
    move, change = pairs[-1]
    weight = move @ vector / (move @ change)
    result = _inverse_hessian(pairs[:-1], vector - weight * change)
    return result + (weight - change @ result / (move @ change)) * move


def _line_search(
    at: Tangent, step: Point, penalty: float, tolerance: float
) -> Generator[Point, Tangent, Tangent | None]:
    """A point that lowers `|ξ|²/2 + penalty |g|` enough."""
    length = np.linalg.norm(step)
    if not 0 < length < np.inf:
        return None
    merit = at.xi @ at.xi / 2 + penalty * abs(at.value)
    slope = at.xi @ step - penalty * abs(at.value)
    longest = min(1.0, (8 + np.linalg.norm(at.xi)) / length)
    for share in longest / 2.0 ** np.arange(HALVINGS):
        if share < longest and share * length < tolerance:
            break
        xi = at.xi + share * step
        found = yield xi
        gain = merit - xi @ xi / 2 - penalty * abs(found.value)
        if gain > -1e-4 * share * slope and found.is_sloped:
            return found
    return None
