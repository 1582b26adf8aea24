"""Choosing nodes, solver and terms."""

from typing import Any

import numpy as np

from .._domains.base import Domain, Quadrature, as_domain
from .._domains.node_selection import cover, default_size, spread
from .._domains.nodes import as_nodes
from .._fields.field import RandomField
from .._model.kernels.scalar import has_nugget
from .._model.marginals.nataf import Corrected
from .._numerics.eigen.ties import clusters
from .._utils.arrays import ArrayLike, as_leaf, epsilon, to_device, traced, under_jit
from .._utils.checks import as_count, as_tolerance, only_if_concrete
from .._utils.limits import MAX_TERMS
from .._utils.messages import precision_hint, warn
from .._utils.modules import replace
from .._utils.points import as_points
from . import kept_variance
from .decomposition import Options
from .eole_and_kl import as_terms, expand, on_domain
from .errors import error_curves, error_rule
from .expansion import Expansion, as_latent, lost_in_averages
from .report import Report
from .term_estimate import estimate, roughly

DEFAULT_TOLERANCE = 0.05
GRID_FROM = 3000  # the matrix order from which a full grid with FFT products beats fewer nodes
SLOW_TERMS = 2500  # from which a solve takes minutes
FEW_KEPT = 0.8  # Below this share of the variance, stds are over 10% low, and there is a warning.
TIGHTENING = 3  # of the tolerance at each step, while an average loses too much


class OutOfReach(ValueError):
    """The tolerance takes more terms, memory or precision than there is."""


def discretize(
    field: RandomField,
    domain: Domain | Quadrature | ArrayLike,
    tolerance: float | None = None,
    *,
    terms: int | None = None,
) -> Expansion:
    """A Karhunen-Loève expansion, with the nodes, the solver and the terms chosen for you.

    It has the fewest terms that meet the tolerance and keep tied modes together. It takes more if
    an average over a large region would lose over a fifth of its variance, and twice the tolerance.

    Args:
        field: The random field, with or without data.
        domain: A `Box`, a `Mesh`, a `Quadrature`, or points `(P, d)` of equal weight.
        tolerance: The share of each component's variance that may be lost, on average over the
            domain. By default, 0.05. With data it is a share of the variance that they leave.
        terms: The number of terms, in place of a tolerance. Give it under `jit`, `grad` and `vmap`,
            where shapes must not depend on values.

    Returns:
        An `Expansion`. Its `report` tells what was reached.

    Raises:
        ValueError: If the tolerance takes too many terms. Use `rf.sampler` then.
        TypeError: If a tolerance is used under a JAX transformation.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.SquaredExponential(5.0))
        >>> rf.discretize(field, rf.Box(0, 10), tolerance=0.05).terms
        3
    """
    domain = as_domain(domain)
    if terms is not None:
        if tolerance is not None:
            raise ValueError("Give either tolerance or terms, not both: each fixes the other.")
        return _with_terms(field, domain, as_terms(terms, as_count("terms", terms)))
    tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
    if traced(field, domain, tolerance) or under_jit():
        raise TypeError(
            "tolerance makes the number of terms depend on values, so it cannot be used under jit, "
            "grad or vmap. Call discretize once outside, and use expansion.with_field inside."
        )
    tolerance = as_tolerance(tolerance, DEFAULT_TOLERANCE)
    if tolerance < 100 * epsilon():
        raise _below_round_off(tolerance, 100 * epsilon())
    expansion = _search(field, domain, tolerance)
    allowed = max(1 - FEW_KEPT, 2 * tolerance)
    while (lost := lost_in_averages(expansion, domain)) > allowed:
        tolerance /= TIGHTENING
        try:
            expansion = _search(field, domain, tolerance)
        except OutOfReach:
            what = "a weighted sum of the components" if field.components > 1 else "the field"
            raise OutOfReach(
                f"The tolerance holds at points, but {expansion._modes:,} terms keep only "
                f"{max(1 - lost, 0):.0%} of the variance of {what}, averaged over a large region, "
                "and enough terms are out of reach. Use rf.sampler, which keeps all of it."
            ) from None
    return expansion


def _refuse_nugget(field: RandomField, domain: Domain | Quadrature) -> None:
    if isinstance(domain, Domain) and has_nugget(getattr(field, "kernel", None)):
        raise OutOfReach(
            "No few terms can hold a nugget: it takes a variable for every point. Use rf.sampler "
            '(method = "full" in a model file), with leading= for the few variables that matter.'
        )


def _with_terms(field: RandomField, domain: Domain | Quadrature, terms: int) -> Expansion:
    _refuse_nugget(field, domain)
    dimension = domain.dimension if isinstance(domain, Domain) else domain.points.shape[1]
    rule = spread(domain, default_size(dimension, terms))
    expansion = on_domain(field, domain, rule, terms, Options())
    _warn_of_few_terms(expansion.report, expansion._modes, terms)
    return expansion


@only_if_concrete
def _warn_of_few_terms(report: Report, kept: int, terms: int) -> None:
    if (share := float(report.captured)) < FEW_KEPT:
        warn(
            f"{kept:,} terms keep only {100 * share:.2g}% of the variance, so samples will be too "
            f"alike and too smooth. rf.sampler(field, where, leading={terms}) has the same first "
            "variables, and keeps all of it."
        )


def _trial(field: RandomField, domain: Any, size: int, terms: int, waves: Any) -> Expansion:
    """An expansion on about `size` nodes, which are spread over the axes as `waves` are."""
    on_grid = size * field.components > GRID_FROM and field.kernel.stationary
    # Rounded to a quarter octave, so that nearby lengths share their compilation.
    proportions = 2 ** (np.round(4 * np.log2(waves / waves.max())) / 4)
    rule = cover(domain, size, proportions=proportions, on_grid=on_grid)
    terms = min(terms, len(rule.points) * field.components)
    return expand("karhunen_loeve", field, as_nodes(*rule), terms, Options(single_use=True))


def _search(field: RandomField, domain: Domain | Quadrature, tolerance: float) -> Expansion:
    """Solve for somewhat more terms than estimated, and read off the error of every truncation."""
    _refuse_nugget(field, domain)
    rule = error_rule(domain)
    latent = as_latent(field, as_points(rule.points))
    goal = np.full(field.components, tolerance)
    if latent.kriging is not None:
        goal *= kept_variance.remaining_variances(latent, rule)
        if goal.min() < 100 * epsilon():
            raise _below_round_off(goal.min(), 100 * epsilon())
    estimated = estimate(latent.kernel, domain, goal.min())
    terms = estimated.terms
    size = default_size(latent.dimension, estimated.spatial, field.components)
    warned = False
    while terms <= MAX_TERMS:
        if terms > SLOW_TERMS and not warned:
            warned = True
            warn(
                f"tolerance={tolerance:g} takes about {roughly(terms)} terms here, and finding "
                "them will take minutes and gigabytes. rf.sampler draws this field in seconds."
            )
        # Solve for a third more terms than estimated, on at least three values for each term.
        trial = min(_round_up(1.35 * terms + 10), MAX_TERMS)
        nodes = _round_up(max(size, 3 * trial / field.components))
        expansion = _trial(field, domain, nodes, trial, estimated.waves)
        mean, largest = error_curves(expansion, domain)
        label = clusters(np.asarray(expansion.eigenvalues))  # type: ignore[arg-type]
        # Dropped negative modes add variance, which must not pass for variance that was kept.
        added = float(expansion.report.negative) * (latent.kriging is None)
        reached = (mean + added <= goal).all(axis=1)
        exhausted = expansion._modes < trial
        # A cut must not split tied eigenvalues.
        reached[:-1] &= np.diff(label) > 0
        reached[-1] &= not expansion.report.splits_tie
        least = mean[reached.argmax()].min() if reached.any() else 0
        if isinstance(latent.kernel, Corrected) and max(added, -9 * least) > tolerance:
            raise _indefinite(tolerance, max(added, -least))
        if reached.any():
            return _first_terms(expansion, reached.argmax() + 1, mean, largest)
        if exhausted and mean[-1].max() < epsilon() ** 0.5:
            raise _below_round_off(tolerance, mean[-1].max())
        growth = np.clip(1.2 * np.max(mean[-1] / goal), 1.3, 3)
        terms = max(int(trial * growth / 1.35), trial + 1)
        size = int(nodes * growth)
    raise OutOfReach(
        f"tolerance={tolerance:g} would take about {roughly(terms)} terms on this domain, above "
        f"the limit of {MAX_TERMS:,}. Raise the tolerance only if that much variance may be lost. "
        'rf.sampler (method = "full" in a model file) keeps all of it, at any correlation length.'
    )


def _below_round_off(tolerance: float, floor: float) -> ValueError:
    return OutOfReach(
        f"tolerance={tolerance:g} is below what round-off allows: the error stops at {floor:.2g}. "
        f"Ask for a larger tolerance.{precision_hint()}"
    )


def _indefinite(tolerance: float, added: float) -> ValueError:
    return OutOfReach(
        f"tolerance={tolerance:g} cannot be met: the Nataf correction makes this kernel "
        f"indefinite, and without its negative modes the variance is off by {added:.2g}. Ask for a "
        "larger tolerance, or use gaussian_kernel=True, a rougher kernel or rf.sampler."
    )


def _round_up(count: float) -> int:
    """To the next quarter octave, so that nearby problems share their compilation."""
    return int(np.ceil(2 ** (np.ceil(4 * np.log2(count)) / 4)))


def _first_terms(expansion: Expansion, terms: int, mean: Any, largest: Any) -> Expansion:
    """The expansion cut to `terms`, with that cut's errors in its report."""
    expansion = expansion._truncated(int(terms))
    report = replace(
        expansion.report,
        splits_tie=as_leaf(False),
        mean_error=to_device(mean[terms - 1]),
        max_error=to_device(largest[terms - 1]),
    )
    return replace(expansion, report=report)
