"""Choosing nodes, solver and terms."""

from typing import Any

import numpy as np

from .._checks import (
    Numbers,
    as_count,
    as_leaf,
    epsilon,
    on_host,
    precision_hint,
    replace,
    to_device,
    traced,
    under_jit,
    warn,
)
from .._domains.base import Domain, Quadrature, as_domain
from .._domains.cover import cover, default_size, spread
from .._domains.nodes import as_nodes
from .._fields.field import RandomField
from .._limits import MAX_TERMS
from .._linalg.spectra import clusters
from .._points import as_points
from .errors import error_curves, error_rule
from .expansion import Expansion
from .resolution import estimate
from .series import as_latent, as_terms, expand
from .structure import Options

DEFAULT_TOLERANCE = 0.05
GRID_FROM = 3000  # the matrix order from which a full grid with FFT products beats fewer nodes


def discretize(
    field: RandomField,
    domain: Domain | Quadrature | Numbers,
    tolerance: float | None = None,
    *,
    terms: int | None = None,
) -> Expansion:
    """A Karhunen-Loève expansion with the nodes, the solver and the terms chosen for you.

    It has the fewest terms that bring each component's mean relative variance error down to
    `tolerance` (0.05 by default) and keep tied modes together; `.report` tells what was reached.
    That makes shapes depend on values, so under `jit`, `grad` and `vmap` give `terms` instead.
    """
    domain = as_domain(domain)
    if terms is not None:
        if tolerance is not None:
            raise ValueError("Give either tolerance or terms, not both: each fixes the other.")
        terms = as_terms(terms, as_count("terms", terms))
        dimension = domain.dimension if isinstance(domain, Domain) else domain.points.shape[1]
        nodes = as_nodes(*spread(domain, default_size(dimension, terms)))
        return expand("karhunen_loeve", field, nodes, terms, Options())
    tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
    if traced(field, domain, tolerance) or under_jit():
        raise TypeError(
            "tolerance makes the number of terms depend on values, so it cannot be used under jit, "
            "grad or vmap. Call discretize once outside, and pass terms=expansion.terms inside."
        )
    if on_host("tolerance", tolerance).ndim or not 0 < tolerance < 1:
        raise ValueError(
            f"tolerance is a share of the variance and must lie between 0 and 1, such as 0.05; "
            f"got {tolerance}."
        )
    if tolerance < 100 * epsilon():
        raise _below_round_off(tolerance, 100 * epsilon())
    expansion = _search(field, domain, float(tolerance))
    if field.observations is not None and (kept := float(expansion.report.captured)) < 0.5:
        lost = np.max(np.asarray(expansion.report.mean_error))
        if lost > 100 * epsilon():
            warn(
                f"The tolerance is relative to the variance before conditioning, and the data "
                f"leave so little that {expansion.terms} terms keep only {kept:.0%} of it: the "
                f"samples will be too alike. A tolerance of {lost / 10:.1g} keeps about 90%."
                + precision_hint()
                * bool(lost < 1000 * epsilon())
            )
    return expansion


def _trial(field: RandomField, domain: Any, size: int, terms: int, waves: Any) -> Expansion:
    on_grid = size * field.components > GRID_FROM and field.kernel.stationary
    rule = cover(domain, size, proportions=waves, on_grid=on_grid)
    terms = min(terms, len(rule.points) * field.components)
    return expand("karhunen_loeve", field, as_nodes(*rule), terms, Options(single_use=True))


def _search(field: RandomField, domain: Domain | Quadrature, tolerance: float) -> Expansion:
    """Solve for somewhat more terms than estimated, and read off the error of every truncation."""
    probe = as_points(error_rule(domain).points)
    guess = estimate(as_latent(field, probe).kernel, domain, tolerance)
    terms, size = guess.terms, default_size(probe.dimension, guess.spatial, field.components)
    while terms <= MAX_TERMS:
        trial = min(_round_up(1.35 * terms + 10), MAX_TERMS)
        nodes = _round_up(max(size, 3 * trial / field.components))
        expansion = _trial(field, domain, nodes, trial, guess.waves)
        mean, largest = error_curves(expansion, domain)
        label = clusters(np.asarray(expansion.eigenvalues))  # type: ignore[arg-type]
        reached = (mean <= tolerance).all(axis=1)
        exhausted = expansion.terms < trial
        reached[:-1] &= np.diff(label) > 0
        reached[-1] &= not expansion.report.splits_tie
        if reached.any():
            return _first_terms(expansion, reached.argmax() + 1, mean, largest)
        if exhausted and mean[-1].max() < epsilon() ** 0.5:
            raise _below_round_off(tolerance, mean[-1].max())
        growth = np.clip(1.2 * mean[-1].max() / tolerance, 1.3, 3)
        terms, size = max(int(trial * growth / 1.35), trial + 1), int(nodes * growth)
    raise ValueError(
        f"tolerance={tolerance:g} would take about {float(f'{terms:.2g}'):,.0f} terms on this "
        f"domain, above the limit of {MAX_TERMS:,}. Raise the tolerance, use a smaller domain, "
        "longer correlation lengths or a smoother kernel (Matern with nu ≥ 1.5), or fix terms= and "
        "average over cells, which removes the short waves that the terms leave out."
    )


def _below_round_off(tolerance: float, floor: float) -> ValueError:
    return ValueError(
        f"tolerance={tolerance:g} is below what round-off allows: the error stops at {floor:.2g}. "
        f"Ask for a larger tolerance.{precision_hint()}"
    )


def _round_up(count: float) -> int:
    """To the next quarter octave, so that nearby problems share their compilation."""
    return int(np.ceil(2 ** (np.ceil(4 * np.log2(count)) / 4)))


def _first_terms(expansion: Expansion, terms: int, mean: Any, largest: Any) -> Expansion:
    expansion = expansion._truncated(int(terms))
    report = replace(
        expansion.report,
        splits_tie=as_leaf(False),
        mean_error=to_device(mean[terms - 1]),
        max_error=to_device(largest[terms - 1]),
    )
    return replace(expansion, report=report)
