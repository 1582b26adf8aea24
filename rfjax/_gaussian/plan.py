"""Exact or approximate: the ways to factor a kernel on some sites, and the loop that tries them.

The list of ways follows from sizes alone, and never from a clock or from the machine's memory. So
one job gives one result on every machine that has room for its plan.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, Protocol, TypeVar

from .._utils.limits import TooLarge

Job = Literal["kriging", "sampling", "likelihood", "validation"]
# The number of neighbours on which each value is conditioned. `DENSE` is all of them.
Neighbours = int | None
DENSE = None

# The model of cost, in seconds on two cores.
LARGE_FLOP = 2e-11  # in one large factorization
SMALL_FLOP = 1e-10  # in many small ones
ENTRY = 5e-9  # one value of a kernel
SET_UP = 1.8  # finding neighbours, and compiling and checking an approximation
LONGEST = 300.0  # for one factor from neighbours, if fewer neighbours could be taken
# About how many factorizations each job's use of a factor is worth. A dense one then comes first
# up to about 6,000 values for kriging, and 3,000 for the others.
PASSES: dict[Job, float] = {"kriging": 1, "sampling": 8, "likelihood": 8, "validation": 8}
LARGEST_DENSE = 12_000  # the order of a matrix of 1.2 GB, of which a factorization holds three
LARGEST_LOCAL = 400  # the order of one site's system of neighbours
GROWTH = 1.5  # of the neighbours from one plan to the next, which doubles the work
PROGRESS = 0.85  # A plan that leaves more than this share of the error has not helped.

_FORCED: contextvars.ContextVar[dict[str, list[Neighbours]]] = contextvars.ContextVar("forced")


def seconds(sites: int, components: int, neighbours: Neighbours) -> float:
    """About how long it takes to build and factorize the matrices once."""
    if neighbours is DENSE:
        order = sites * components
        return ENTRY * order**2 + LARGE_FLOP * order**3 / 3
    order = (neighbours + 1) * components
    return sites * (ENTRY * order**2 + SMALL_FLOP * order**3 / 3)


def ladder(
    job: Job, sites: int, components: int, first: int, copies: int = 1, dense: bool = True
) -> list[Neighbours]:
    """The plans worth trying, from the cheapest to the most accurate.

    `first` is the number of neighbours that is usually enough. `copies` is how many kernels are to
    be factored on the same plan, as for a posterior. Without `dense` they all take neighbours.
    """
    if forced := _FORCED.get({}).get(job):
        return list(forced)
    passes = PASSES[job] + copies - 1
    has_dense = dense and sites * components <= LARGEST_DENSE
    dense_seconds = passes * seconds(sites, components, DENSE) if has_dense else math.inf
    most = max(LARGEST_LOCAL // components, 16)
    plans: list[Neighbours] = []
    count = min(first, most)
    while count < sites - 1 and count not in plans:
        each = seconds(sites, components, count)
        if SET_UP + passes * each > dense_seconds or (plans and each > LONGEST):
            break
        plans.append(count)
        count = min(8 * math.ceil(GROWTH * count / 8), most)
    return [*plans, DENSE] if has_dense else plans or [DENSE if dense else first]


def is_small(job: Job, values: int, approximations: int = 1) -> bool:
    """Whether a dense factor is quicker than even the set-up of this many approximations."""
    if forced := _FORCED.get({}).get(job):
        return forced[0] is DENSE
    return PASSES[job] * seconds(values, 1, DENSE) <= approximations * SET_UP


@contextlib.contextmanager
def forcing(**ladders: list[Neighbours]) -> Iterator[None]:
    """Give these jobs these plans, as in `forcing(kriging=[16])`. A small test can so reach any."""
    token = _FORCED.set(_FORCED.get({}) | ladders)
    try:
        yield
    finally:
        _FORCED.reset(token)


class Measured(Protocol):
    @property
    def excess(self) -> float:
        """The error over what is allowed. It is infinite if the plan has no finite result."""


Plan = TypeVar("Plan")
Result = TypeVar("Result", bound=Measured)


def first_accurate(families: Iterable[Iterable[Plan]], attempt: Callable[[Plan], Result]) -> Result:
    """The result of the first plan that is accurate, or else the most accurate one.

    A family is one method with ever more effort. It is left when two of its plans have not helped,
    or when one does not fit in memory.
    """
    best = None
    too_large = None
    for family in families:
        least = math.inf
        failures = 0
        try:
            for plan in family:
                result = attempt(plan)
                if result.excess <= 1:
                    return result
                failures += not result.excess < PROGRESS * least
                least = min(least, result.excess)
                if best is None or result.excess < best.excess:
                    best = result
                if failures == 2:
                    break
        except TooLarge as error:
            too_large = error
    if best is None:
        assert too_large is not None
        raise too_large
    return best
