"""From runs of a solver to a surrogate: checking the runs, and judging the fit."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._model.marginals.bounded import Uniform
from .._utils.arrays import ArrayLike, to_device, to_indices
from .._utils.checks import as_choice, as_count, as_numbers, expect, on_host
from .._utils.limits import require_memory
from .._utils.messages import show, warn
from ._basis import MAX_DEGREE, POLYNOMIALS, union
from ._degree_search import MAX_EXTRAPOLATED, Result, Search
from ._inputs import Inputs, groups_of
from ._regression import one_thread
from ._runs import as_runs, check_design
from ._surrogate import Surrogate

# Leave-one-out needs some runs beyond a constant and a slope.
MIN_RUNS = 5
# Where a few extreme runs hold much of the variance, more of it lies beyond them. Only a fit that
# is nearly exact then finds it. The first is the relative sampling error of the runs' variance
# that comes of excess kurtosis, and the second an error on left-out runs.
HEAVY_TAILS = 0.2
NEARLY_EXACT = 0.005


def fit(
    xi: ArrayLike,
    y: ArrayLike,
    inputs: Inputs | None = None,
    *,
    degree: int | Iterable[int] | None = None,
    q: float | None = None,
    interactions: int | None = None,
    sparse: bool = True,
    polynomials: str | Sequence[str] | None = None,
    tolerance: float = 0.1,
) -> Surrogate:
    """Fit a sparse polynomial chaos expansion to the runs of a solver.

    Least-angle regression orders the candidate terms, and least squares refits each leading set
    (Schöbi and Sudret 2015, Eqs. 12-13). The corrected leave-one-out error picks the set and the
    degree, for each output by itself. This runs on the host in float64, outside `jit`.

    Args:
        xi: The standard normal variables of the runs, of shape `(S, m)`.
        y: Their responses, of shape `(S, ...)`.
        inputs: Names the variables, so that Sobol' indices are grouped by name.
        degree: One degree, or several to try. By default it rises until the error stops falling, up
            to degree 20 or 20,000 candidates.
        q: In (0, 1]. It keeps the terms with `(Σ αᵢ^q)^(1/q) ≤ degree`. With a given `degree` the
            default is 1, the total degree. Without, both 0.5 and 1 are tried.
        interactions: The most variables that one term may involve. By default, all.
        sparse: False keeps every candidate, which is ordinary least squares.
        polynomials: "hermite" or "legendre", or one of them for each variable. The default is
            Hermite, and Legendre (in `2Φ(ξ) − 1`) for the `Uniform` marginals of `inputs`.
        tolerance: The mean square error, over the variance, above which the fit warns.

    Returns:
        A `Surrogate`. It warns if its `loo_error` is above `tolerance`.

    Raises:
        ValueError: If the runs are not finite, or their shapes do not agree.

    Example:
        >>> import rfjax as rf
        >>> xi = rf.draw(0, 40, 2)
        >>> surrogate = rf.pce.fit(xi, 5 + xi[:, 0] * xi[:, 1])
        >>> round(float(surrogate.mean), 2), surrogate.degree
        (5.0, 2)
    """
    given = xi, y
    xi, y = as_runs(xi, y)
    shape = y.shape[1:]
    y = y.reshape(len(y), -1)
    xi, y = _distinct(xi, y)
    names, sizes = _layout(inputs, xi.shape[1])
    check_design(xi)
    expect("sparse", sparse, bool, "True or False")
    search = Search(
        xi,
        _as_polynomials(polynomials, inputs, xi.shape[1]),
        _as_degrees(degree),
        None if q is None else _as_positive("q", q, 1),
        xi.shape[1] if interactions is None else as_count("interactions", interactions),
        sparse,
        _as_positive("tolerance", tolerance, math.inf),
    )
    ys, mean, std, floors = _standardized(y, max(map(_resolution, given)), _resolution(given[1]))
    with one_thread() if sparse else contextlib.nullcontext():
        results = search.run(ys, floors)
        errors = np.array([search.checked_error(*each) for each in zip(results, ys, floors)])
    terms, places = union([result.terms for result in results])
    require_memory(
        4 * len(terms) * len(ys),
        f"A surrogate of {len(terms):,} terms for {len(ys):,} outputs",
        "Fit fewer outputs at a time.",
    )
    coefficients = np.zeros((len(terms), len(ys)))
    for i, (result, place) in enumerate(zip(results, places)):
        coefficients[place, i] = std[i] * result.solution.coefficients
    coefficients[0] += mean
    if (std == 0).any():
        warn(
            f"{_subject(std == 0, shape)} is constant, so its surrogate is too and its Sobol' "
            "indices are 0. Check that the inputs reach the solver."
        )
    in_tails = _in_tails(results, ys, errors)
    if (poor := errors + in_tails > search.tolerance).any():
        worst = int(np.argmax(errors + in_tails))
        tails = f", and {in_tails[worst]:.0%} rests on tails with few runs" * bool(in_tails[worst])
        warn(
            f"{_subject(poor, shape)} is fitted poorly, for tolerance={search.tolerance:g}: the "
            f"error on left-out runs is {errors[worst]:.1%} of the variance{tails} "
            f"({len(results[worst].terms)} terms at degree {results[worst].truncation.degree}, "
            f"from {len(xi)} runs). Add runs, set degree and q, fit a smoother response such as "
            'its logarithm, or pass polynomials="legendre" if it is bounded.'
        )
    own = np.array([result.solution.error for result in results])
    stated = np.where(poor | search.has_groups, errors, own) + in_tails
    return Surrogate(
        coefficients=to_device(as_numbers("The surrogate", coefficients.reshape((-1, *shape)))),
        variables=to_indices(terms[:, 0]),
        degrees=to_indices(terms[:, 1]),
        loo_error=to_device(stated.reshape(shape)),
        degree=int(terms[:, 1].sum(axis=1).max()),
        polynomials=search.polynomials,
        names=names,
        sizes=sizes,
    )


def _in_tails(
    results: list[Result], ys: Float[np.ndarray, "n S"], errors: np.ndarray
) -> np.ndarray:
    """The share of the variance that left-out runs cannot vouch for, since it lies beyond them."""
    extrapolated = np.array([result.extrapolated_share for result in results])
    heavy = np.sqrt(np.maximum(np.mean(ys**4, axis=1) - 3, 0) / ys.shape[1])
    return np.maximum(
        np.where(extrapolated > MAX_EXTRAPOLATED, extrapolated, 0),
        np.where((heavy > HEAVY_TAILS) & (errors > NEARLY_EXACT), heavy, 0),
    )


def _distinct(xi: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run once. Leaving out a run proves nothing while a copy of it stays in."""
    first = np.sort(np.unique(np.hstack([xi, y]), axis=0, return_index=True)[1])
    if len(first) < MIN_RUNS:
        raise ValueError(
            f"A fit needs at least {MIN_RUNS} different runs, got {len(first)}. About ten per "
            f"variable is a good start: rf.draw(key, {10 * xi.shape[1]}, {xi.shape[1]}, "
            '"latin_hypercube").'
        )
    return xi[first], y[first]


def _resolution(values: ArrayLike) -> float:
    """The machine epsilon of the precision in which the values came."""
    dtype = np.asarray(values).dtype
    return float(np.finfo(np.float32 if dtype == np.float32 else np.float64).eps)


def _standardized(
    y: Float[np.ndarray, "S n"], noise: float, resolution: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The responses `(n, S)`, their means and stds, and the relative errors of round-off."""
    mean = y.mean(axis=0)
    size = np.abs(y).max(axis=0)
    constant = np.ptp(y, axis=0) <= 4 * resolution * size
    std = np.where(constant, 0, y.std(axis=0, ddof=1))
    scale = np.where(constant, np.inf, std)
    floors = (resolution * size / scale) ** 2 + max(noise, 1e-12) ** 2
    return np.ascontiguousarray(((y - mean) / scale).T), mean, std, floors


def _subject(which: Bool[np.ndarray, " n"], shape: tuple[int, ...]) -> str:
    """The start of a warning about these outputs."""
    if not shape:
        return "The response"
    first = np.unravel_index(which.argmax(), shape)
    return f"For {which.sum()} of {which.size} outputs, first at index {show(first)}, the response"


def _layout(inputs: Inputs | None, count: int) -> tuple[tuple[str, ...], tuple[int, ...]]:
    if inputs is None:
        return tuple(f"xi{i}" for i in range(count)), (1,) * count
    expect("inputs", inputs, Inputs, "an rf.pce.Inputs")
    if inputs.terms != count:
        raise ValueError(
            f"The inputs have {inputs.terms} variables, but xi has {count} columns. Draw the "
            "design with rf.draw(key, count, inputs.terms)."
        )
    return groups_of(inputs)


def _as_polynomials(value: Any, inputs: Inputs | None, count: int) -> tuple[str, ...]:
    if value is None and inputs is not None:
        kinds = ["legendre" if isinstance(part, Uniform) else "hermite" for part in inputs.parts]
        value = np.repeat(kinds, inputs.sizes).tolist()
    if not isinstance(value, list | tuple):
        value = ["hermite" if value is None else value] * count
    if len(value) != count:
        raise ValueError(
            f"polynomials must be one name, or one for each of the {count} variables; got "
            f"{len(value)}."
        )
    return tuple(as_choice("polynomials", each, POLYNOMIALS) for each in value)


def _as_degrees(value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    several = isinstance(value, range) or np.ndim(value) > 0
    degrees = sorted({as_count("degree", each) for each in (value if several else [value])})
    if not degrees or degrees[-1] > MAX_DEGREE:
        raise ValueError(f"degree must be one or more of 1 to {MAX_DEGREE}, got {value!r:.60}.")
    return tuple(degrees)


def _as_positive(name: str, value: ArrayLike, most: float) -> float:
    number = on_host(name, value, finite=False)
    if number.ndim or not 0 < number <= most:
        raise ValueError(f"{name} must be one number in (0, {most}], got {show(number)}.")
    return float(number)
