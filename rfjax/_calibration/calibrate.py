"""Fitting a field to data by maximum likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_count, as_leaf, precision_hint, replace, to_device, traced, warn
from .._fields.field import RandomField
from .._fields.observations import Observations
from .._kernels.base import with_array_leaves
from .batches import Data, arrange, as_realizations
from .choice import Ties, choose, tie
from .descent import Iterate, Objective
from .likelihood import Terms, explain, leave_one_out
from .links import CORRELATION, NOISE, POSITIVE
from .minimize import shared, sharing
from .model import Model, metric
from .names import Entry, Names
from .neighbours import other_neighbours
from .parameters import Parameters, Vector, objective
from .restricted import coefficients, mean_profile
from .result import Calibration
from .review import check_data, remarks
from .search import BARRIER, Cost, Search
from .start import Guide, Pool, best_start

EXACT_UP_TO = 5000
_KINDS = {POSITIVE: "positive", CORRELATION: "correlation", NOISE: "noise"}


def calibrate(
    field: RandomField,
    observations: Data,
    fixed: Names = (),
    *,
    free: Names = (),
    tied: Ties = (),
    reml: bool = False,
    log_prior: Callable[[RandomField, Array], Any] | None = None,
    neighbours: int | None = None,
    max_steps: int = 500,
    progress: bool = True,
) -> Calibration:
    """The field of greatest likelihood, for one set of observations or a list of realizations.

    Lengths, correlations, means, stds and any nonzero noise are free; `nu`, `power`, `angles` and
    the bounds of marginals are fixed. `fixed` and `free` change that by name, as in `"nu"`,
    `"length[z]"` or `"mean[qc]"`. Each name or list of names in `tied` shares one value. The
    field's own values are the start, unless values read off the data are better.

    `reml=True` allows for the mean being estimated. `log_prior(field, noise)` is added to the
    log-likelihood. `neighbours` selects Vecchia's approximation, which is the default, with 30,
    past 5,000 values. With `progress`, a long fit reports on standard error.
    """
    given = as_realizations(field, observations)
    if traced(field, given):
        raise TypeError(
            "calibrate runs its own loop: call it outside jit, grad and vmap. Use log_likelihood "
            "inside them."
        )
    if log_prior is not None and not callable(log_prior):
        raise TypeError(f"log_prior must be a function of (field, noise), got {log_prior!r:.60}.")
    size, dimension = max(len(data._entries) for data in given), given[0]._points.dimension
    neighbours = 30 if neighbours is None and size > EXACT_UP_TO else neighbours
    neighbours = None if neighbours is None else as_count("neighbours", neighbours)
    field, pool, level = with_array_leaves(field), Pool.of(given), _noise_level(given)
    model = Model(field, to_device(level), to_device(0.05 * pool.spread()))
    model, entries, chosen = choose(model, fixed, free, dimension)
    check_data(model.field, chosen, pool)
    data = [_with_relative_noise(each, level, chosen) for each in given]
    parameters = Parameters(model, entries, chosen, dimension)
    terms: Terms = False
    if reml:
        terms = as_leaf(coefficients(mean_profile(parameters.numbered().field)) >= 0)

    def objective_in(stretch: np.ndarray | None) -> Objective:
        stacks, _ = arrange(field, data, neighbours, stretch)
        return objective(parameters, Cost(stacks, terms, log_prior), BARRIER)

    guide, slots = Guide(parameters, chosen, pool), tie(tied, entries, chosen)
    copies = sharing(slots)
    search = Search(_frame(guide, copies), as_count("max_steps", max_steps), progress)
    evaluate = objective_in(None)

    def start_at(values: Vector) -> Iterate:
        raw = shared(copies, parameters.encode(values))
        point = Iterate(raw, evaluate(raw))
        search.report("starting values", point.at.score)
        return point

    search.path.append(start_at(best_start(guide, lambda values: start_at(values).at.value)))
    if search.path[0].at.value == np.inf:
        _explain(field, given, search.path[0], chosen, bool(reml))
    stretch = None
    if approximate := neighbours is not None and neighbours < size - 1:
        # Neighbours should be near in correlation lengths, and those are known only after a climb.
        search.climb(evaluate, search.frame, close=0.1)
        last = search.path[-1]
        stretch = metric(parameters.filled(last.at.values).field.kernel, dimension)
        if np.linalg.cond(stretch) > 1.5:
            better = objective_in(stretch)
            if (at := better(last.raw)).value < np.inf:
                evaluate, search.path[-1] = better, Iterate(last.raw, at)
    shape, converged = search.finish(evaluate)

    best = search.path[-1].at
    model, labels = parameters.filled(best.values), [entry.label for entry in chosen]
    notes = remarks(chosen, slots, shape, search, converged)
    for note in notes:
        warn(note)
    residuals = _residuals(model, data, neighbours, stretch)
    noises = [to_device(np.asarray(x.noise) * np.asarray(model.noise)) for x in data]
    single, leaves = isinstance(observations, Observations), jax.tree.leaves(model)
    per_value = any(noise.ndim == 2 for noise in noises)
    method = "REML" if reml else "Maximum likelihood"
    method += " with a prior" * (log_prior is not None)
    method += f" on {sum(len(each._entries) for each in data):,} values"
    return Calibration(
        field=model.field,
        noise=model.noise if not per_value else noises[0] if single else noises,
        log_likelihood=best.score,
        aic=2 * copies.shape[1] - 2 * best.score,
        converged=converged,
        estimates=dict(zip(labels, best.values.tolist())),
        standard_errors=dict(zip(labels, shape.standard_errors().tolist())),
        fixed={
            x.label: float(np.asarray(leaves[x.leaf])[x.index])
            for x in entries
            if not any(x is other for other in chosen)
        },
        history=np.array([point.at.score for point in search.path]),
        residuals=residuals[0] if single else residuals,
        notes=notes,
        _method=method + f" (Vecchia, {neighbours} neighbours)" * approximate,
        _ranges=tuple((x.label, _KINDS.get(x.link, "real")) for x in chosen),
    )


def _noise_level(realizations: list[Observations]) -> Float[np.ndarray, " n"]:
    """The root mean square of each component's nonzero noise."""
    noise = np.concatenate([np.broadcast_to(x.noise, x.values.shape) for x in realizations])
    return np.sqrt((np.ma.masked_equal(noise.astype(np.float64), 0) ** 2).mean(axis=0)).filled(0)


def _with_relative_noise(data: Observations, level: np.ndarray, free: list[Entry]) -> Observations:
    """The data with their noise as a multiple of the level, which is the parameter."""
    freed = [any(x.link is NOISE and x.component == i for x in free) for i in range(len(level))]
    relative = np.where(level > 0, np.asarray(data.noise) / np.where(level > 0, level, 1), freed)
    if (freed & (level == 0)).any():  # repeated rows, which were screened out, now count
        return Observations(data.points, data.values, relative)
    return replace(data, noise=to_device(relative))


def _frame(guide: Guide, copies: Any) -> np.ndarray:
    frame, alone = guide.frame(), copies @ copies.sum(axis=0) == 1
    frame = np.where(
        alone & alone[:, None], frame, np.diag(shared(copies, np.abs(frame.diagonal())))
    )
    return frame @ copies.toarray()


def _residuals(
    model: Model, data: list[Observations], neighbours: int | None, stretch: np.ndarray | None
) -> list[np.ndarray]:
    stacks, order = arrange(model.field, data, neighbours, stretch, other_neighbours)
    tables = map(np.asarray, leave_one_out(model.field, model.noise, stacks))
    residuals = [each for table in tables for batch in table for each in batch]
    return [residuals[place] for place in np.argsort(order)]


def _explain(
    field: RandomField, data: list[Observations], start: Iterate, free: list[Entry], reml: bool
) -> None:
    field.kernel._check(data[0]._points.dimension)
    if not np.isfinite(start.at.score):
        explain(field, data, reml)
    faulty = [x.label for x, slope in zip(free, start.at.gradient) if not np.isfinite(slope)]
    raise ValueError(
        "The likelihood is finite at the start, but "
        + (f"its gradient in {', '.join(faulty)} is not" if faulty else "log_prior is not")
        + ". Check log_prior, and that a kernel or mean of your own has a derivative at distance 0."
        + precision_hint()
    )
