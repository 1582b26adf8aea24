"""Optimal linear estimation, its expansion, and the Karhunen-Loève expansion.

Equation numbers are those of Papaioannou and Der Kiureghian (2014).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._domains.base import RULES, Domain, Quadrature, as_domain
from .._domains.box import Box
from .._domains.mesh import Mesh
from .._domains.node_selection import cover, default_size, spread
from .._domains.nodes import Nodes, as_nodes
from .._fields.field import RandomField, expect_field
from .._fields.preparation import unconditioned
from .._gaussian.latent import Latent
from .._numerics.eigen.solver_choice import SOLVERS
from .._utils.arrays import ArrayLike, stop_gradient, traced
from .._utils.checks import as_choice, as_count, expect
from .._utils.limits import MAX_TERMS
from .._utils.messages import precision_hint, warn
from .._utils.modules import replace
from .._utils.points import as_points
from .._utils.progress import announce
from . import kept_variance
from .closed_form import exact_spectrum
from .decomposition import Options, decompose
from .errors import error_rule
from .expansion import Expansion, as_latent
from .same_variables import Optimal, Recipe
from .spectrum import Spectrum


def as_terms(terms: Any, most: int, what: str = "nodes") -> int:
    """A checked number of terms, given that the nodes or elements hold `most` values."""
    terms = as_count("terms", terms)
    if terms > most:
        raise ValueError(
            f"terms={terms} is more than the {most} values that the {what} hold (one per component "
            f"each). Ask for at most {most} terms, or use more {what}."
        )
    if terms > MAX_TERMS:
        raise ValueError(
            f"{terms:,} terms are above the limit of {MAX_TERMS:,}. rf.sampler has no such limit."
        )
    return terms


def assemble(
    method: str, field: RandomField, latent: Latent, spectrum: Spectrum, nodes: int, recipe: Recipe
) -> Expansion:
    """The expansion from its parts. Its report names the method and the number of nodes."""
    report = replace(spectrum.report, method=method, nodes=nodes)
    report = replace(report, negative=stop_gradient(report.negative))  # see `Report.check`
    shapes = spectrum.shapes, spectrum.projection
    return Expansion(field, spectrum.values, report, latent, *shapes, recipe)


def with_data(expansion: Expansion, field: RandomField) -> Expansion:
    """For the methods that expand a conditional field's prior, and then condition that."""
    if field.observations is None:
        return expansion
    return expansion.condition(field.observations, unknown_mean=field.unknown_mean)


def without_data(field: RandomField) -> RandomField:
    expect_field(field)
    return unconditioned(field)


def expand(
    method: str, field: RandomField, nodes: Nodes, terms: Any, options: Options
) -> Expansion:
    """The steps that all methods on nodes share. With `terms=None`, every mode is kept."""
    as_choice("solver", options.solver, SOLVERS)
    latent = as_latent(field, nodes.points)
    order = len(nodes) * field.components
    wanted = as_terms(order if terms is None else terms, order)
    announce(f"solving for {wanted:,} modes on {len(nodes):,} nodes")
    spectrum = decompose(latent, nodes, wanted, options)
    recipe = Optimal(nodes, bool(options.standardize))
    expansion = assemble(method, field, latent, spectrum, len(nodes), recipe)
    return checked(expansion, all_modes=terms is None or options.single_use)


def eole(
    field: RandomField,
    nodes: ArrayLike,
    terms: int,
    *,
    solver: str = "auto",
    standardize: bool = True,
) -> Expansion:
    """Expansion optimal linear estimation (Papaioannou and Der Kiureghian 2014, Eq. 44).

    Args:
        field: The random field, with or without data.
        nodes: The points `(N, d)` on which the covariance is decomposed.
        terms: The number of leading modes to keep, at most N times the components.
        solver: The eigensolver: "dense", "krylov", or "auto" to choose by size.
        standardize: Whether to decompose the correlation. False decomposes the covariance, so that
            components with a large variance take the modes.

    Returns:
        An `Expansion`.

    Raises:
        ValueError: If there are more terms than the nodes allow, or the field does not suit them.
        ConvergenceError: If the eigensolver does not converge.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> rf.eole(field, rf.Box(0, 10).grid(3), terms=2).terms
        2
    """
    terms = as_count("terms", terms)
    return expand("eole", field, as_nodes(nodes), terms, Options(solver, standardize))


def karhunen_loeve(
    field: RandomField,
    domain: Domain | Quadrature | ArrayLike,
    terms: int,
    *,
    nodes: ArrayLike | None = None,
    rule: str | None = None,
    solver: str = "auto",
    standardize: bool = True,
) -> Expansion:
    """The Karhunen-Loève expansion, by the Nyström method.

    See Papaioannou and Der Kiureghian (2014, Eqs. 18 and 22-29).

    Args:
        field: The random field, with or without data.
        domain: A `Box`, a `Mesh`, a `Quadrature`, or points `(P, d)` of equal weight.
        terms: The number of leading modes to keep.
        nodes: The number of nodes along each axis of a box, or of each cell of a mesh. By default,
            about eight nodes for each term lie on a lattice that suits any anisotropy.
        rule: "midpoint", "trapezoid" or "gauss". "exact" gives the closed form for `Exponential` on
            an interval, or for an `AxisProduct` of them on a box.
        solver: The eigensolver: "dense", "krylov", or "auto" to choose by size.
        standardize: Whether to decompose the correlation. False decomposes the covariance, so that
            components with a large variance take the modes.

    Returns:
        An `Expansion`.

    Raises:
        ValueError: If there are more terms than the nodes allow, or the field does not suit them.
        ConvergenceError: If the eigensolver does not converge.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(1.0))
        >>> expansion = rf.karhunen_loeve(field, rf.Box(-1, 1), terms=2, rule="exact")
        >>> round(float(expansion.eigenvalues[0]), 3)
        1.149
    """
    terms = as_count("terms", terms)
    if rule is not None and as_choice("rule", rule, (*RULES, "exact")) == "exact":
        return _exact(field, domain, as_terms(terms, terms))
    quadrature = nystrom_rule(domain, terms, nodes, rule)
    return on_domain(field, as_domain(domain), quadrature, terms, Options(solver, standardize))


def on_domain(
    field: RandomField, domain: Domain | Quadrature, rule: Quadrature, terms: int, options: Options
) -> Expansion:
    """The Nyström expansion.

    If its nodes cannot resolve the kernel, it reports what it really keeps.
    """
    expansion = expand("karhunen_loeve", field, as_nodes(*rule), terms, options)
    if isinstance(domain, Quadrature) and len(rule.points) == len(domain.points):
        return expansion
    report = expansion.report
    order = len(rule.points) * field.components
    # What the nodes miss looks like white noise to them, which adds to every eigenvalue.
    claimed = report.captured if traced(report) else np.asarray(report.captured)
    suspect = expansion._modes / order * (1 - claimed) > claimed / 20
    if not (traced(suspect) or suspect) or not options.standardize:
        return expansion
    share = kept_variance.on_rule(expansion._latent, expansion._shapes, error_rule(domain))
    unresolved = suspect & (share < kept_variance.LOW * claimed)
    if not traced(unresolved) and unresolved:
        warn(
            f"The {len(rule.points):,} nodes cannot resolve this kernel: between them, "
            f"{expansion._modes:,} terms keep only {float(share):.2g} of the variance. Use "
            "rf.sampler, which keeps all of it."
        )
    report = replace(report, captured=jnp.where(unresolved, share, claimed))
    return replace(expansion, report=report)


def nystrom_rule(domain: Any, terms: int, nodes: Any, rule: str | None) -> Quadrature:
    """The quadrature rule from the arguments of `karhunen_loeve`."""
    domain = as_domain(domain)
    as_terms(terms, terms)
    if isinstance(domain, Quadrature):
        if nodes is not None or rule is not None:
            raise TypeError("nodes= and rule= are for a Box or a Mesh: given points are the nodes.")
        return domain
    if isinstance(domain, Box) and nodes is not None:
        return domain.quadrature(nodes, rule or "midpoint")
    if isinstance(domain, Mesh) and (nodes is not None or rule is not None):
        return domain.quadrature(2 if nodes is None else nodes, rule or "gauss")
    size = default_size(domain.dimension, terms)
    return spread(domain, size) if rule is None else cover(domain, size, rule=rule)


def _exact(field: RandomField, box: Any, terms: int) -> Expansion:
    expect("With rule='exact', the domain", box, Box, "a Box")
    corners = as_points([box.lower, box.upper])
    prior = without_data(field)
    latent = as_latent(prior, corners)
    spectrum = exact_spectrum(latent.kernel, corners, terms)
    recipe = Optimal(as_nodes([box.lower, box.upper]))
    return with_data(checked(assemble("karhunen_loeve", prior, latent, spectrum, 0, recipe)), field)


def checked(expansion: Expansion, *, all_modes: bool = False) -> Expansion:
    """Raise or warn about what the report says, and drop the modes at round-off.

    A traced expansion is returned as it is. With `all_modes` the user gave no number of terms, so
    fewer terms are no reason to warn.
    """
    report = expansion.report
    if traced(expansion.eigenvalues, report):
        return expansion
    report.check()
    rank = int(report.rank)
    negative = float(report.negative)
    if rank == 0 and expansion.field.observations is not None and all_modes:
        return expansion._truncated(1)  # the data fix every node, so that term is 0
    if rank == 0:
        raise ValueError("The field has no variance at the nodes. Put nodes where it has some.")
    if negative > 0.01:
        warn(
            f"The Gaussian correlation is not positive semi-definite: dropped negative modes hold "
            f"{negative:.1%} of its trace, so the marginals and the correlation cannot both be "
            "met exactly. Weaken the cross-correlation, or use a rougher kernel."
        )
    if rank < expansion._modes:
        if not all_modes:
            warn(
                f"{expansion._modes} terms were asked for, but the covariance has rank {rank} on "
                f"these nodes, so the expansion has {rank}.{precision_hint()}"
            )
        return expansion._truncated(rank)
    if report.splits_tie and not all_modes:
        warn(
            f"terms={rank} cuts through tied eigenvalues. The expansion is valid, but which of the "
            "tied modes it keeps is arbitrary, and only with_field gives it a derivative. Take a "
            "term more or fewer."
        )
    return expansion
