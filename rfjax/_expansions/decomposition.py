"""The one place that turns a kernel and its nodes into an operator and picks the eigensolver."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._domains.nodes import Nodes
from .._gaussian.kriging.shape_functions import NodalShapes
from .._gaussian.latent import Latent
from .._model.kernels.covariance import Covariance, diagonal_of
from .._model.kernels.grid_structure import kernel_factors
from .._numerics.eigen.coarse_space import Polynomials
from .._numerics.eigen.lanczos import krylov_size
from .._numerics.eigen.leading_modes import Modes, leading_modes
from .._numerics.eigen.sign_convention import probe_overlaps, relative_positions
from .._numerics.eigen.solver_choice import choose_solver
from .._numerics.eigen.toeplitz import Toeplitz
from .._numerics.linalg.arithmetic import safe_sqrt
from .._numerics.linalg.operators import LowRankUpdate, Operator, Scaled
from .._utils.arrays import epsilon
from .._utils.compiling import jit
from .._utils.limits import require_memory
from .conditioning import conditional_shapes
from .kernel_operator import KernelOperator, coarse_space, is_stored, symbol_of
from .spectrum import SolvedModes, Spectrum, kronecker_spectrum, single_spectrum


class Options(NamedTuple):
    solver: str = "auto"
    standardize: bool = True
    # For a single solve, the dense solver is faster up to a larger order, since it compiles
    # quickly.
    single_use: bool = False


def plan_solver(order: int, terms: int, options: Options) -> str:
    """The eigensolver for one matrix. Refuses a problem that does not fit."""
    small = options.single_use and options.solver == "auto" and order <= 2200
    solver = "dense" if small else choose_solver(order, terms, options.solver)
    if solver == "dense":
        numbers = 5 * order**2
    else:
        numbers = 3 * order * krylov_size(terms) + 4 * krylov_size(terms) ** 2
    cure = "Use solver='auto'." if options.solver == "dense" else "rf.sampler needs no modes."
    require_memory(numbers, f"Finding {terms:,} modes of a matrix of order {order:,}", cure)
    return solver


def _by_fft(kernel: Covariance, nodes: Nodes, options: Options) -> bool:
    return options.solver == "krylov" and kernel.stationary and nodes.evenly_spaced


def _solve(
    kernel: Covariance,
    nodes: Nodes,
    terms: int,
    options: Options,
    latent: Latent | None,
    axis: int | None,
) -> SolvedModes:
    """One eigenproblem, on one `axis` or on all."""
    order = kernel.components * len(nodes)
    terms = min(terms, order)
    options = Options(plan_solver(order, terms, options), options.standardize)
    if latent is not None and latent.kriging is None and options.standardize:
        latent = None  # so that fields which differ only in their marginals share a compilation
    # Only a matrix that is Toeplitz as it stands has a coarse space.
    unweighted = latent is None and nodes.equal_weights and options.standardize
    space = (
        coarse_space(kernel, nodes, terms)
        if unweighted and _by_fft(kernel, nodes, options)
        else None
    )
    positions = relative_positions(nodes.points)
    return _modes(kernel, nodes, positions, space, terms, options, latent, axis)


@jit
def _modes(
    kernel: Covariance,
    nodes: Nodes,
    positions: Float[Array, "N d"],
    space: Polynomials | None,
    terms: int,
    options: Options,
    latent: Latent | None,
    axis: int | None,
) -> SolvedModes:
    """The eigenpairs of `√w K √w` (Papaioannou and Der Kiureghian 2014, Eq. 28)."""
    n = kernel.components
    count = len(nodes)
    solver = options.solver
    scale = jnp.ones(n * count) if nodes.weights is None else jnp.tile(safe_sqrt(nodes.weights), n)
    if latent is not None and not options.standardize:
        scale *= latent.transform.gaussian_std(nodes.points).T.ravel()
    kriging = None if latent is None else latent.kriging
    unweighted = nodes.equal_weights and options.standardize and not kriging

    operator: Operator
    if _by_fft(kernel, nodes, options):
        assert nodes.counts is not None
        symbol = (scale[0] ** 2 if unweighted else 1.0) * symbol_of(kernel, nodes)
        operator = Toeplitz(symbol, nodes.counts, space)
        name = "krylov-fft"
        has_its_weights = unweighted
    else:
        operator = KernelOperator(kernel, nodes.points)
        has_its_weights = unweighted and nodes.weights is None
        stored = solver == "dense" or is_stored(n * count)
        name = solver if stored else "krylov-matrix-free"
    variance = jnp.diagonal(diagonal_of(kernel, nodes.points), axis1=1, axis2=2).T.ravel()
    prior_trace = jnp.sum(scale**2 * variance)
    if kriging:
        update, signs = kriging.update(nodes.points)
        update = update.swapaxes(0, 1).reshape(n * count, -1)
        operator = LowRankUpdate(operator, update, signs)
        variance += jnp.sum(update**2 * signs, axis=1)

    modes = leading_modes(operator if has_its_weights else Scaled(operator, scale), terms, solver)
    trace = jnp.sum(scale**2 * variance)
    if kriging:  # The data cancel most of the prior, but not its round-off.
        significant = modes.values > 2 * epsilon() * prior_trace
        values = modes.values * significant
        trace = jnp.maximum(trace, jnp.sum(modes.values * significant))
        modes = Modes(
            values,
            modes.whitening * significant,
            modes.converged,
            modes.negative * trace / prior_trace,
        )
    weights = (scale[:, None] * modes.whitening).reshape(n, count, -1)
    shapes = NodalShapes(kernel, nodes.points, weights)
    return SolvedModes(
        modes.values,
        conditional_shapes(kriging, shapes) if kriging else shapes,
        probe_overlaps(modes, positions, axis or 0),
        modes.converged,
        trace,
        modes.negative,
        axis,
        name,
    )


def decompose(latent: Latent, nodes: Nodes, terms: int, options: Options) -> Spectrum:
    """The leading modes of the field on the nodes, by the smallest eigenproblems that give them.

    A separable kernel splits off its cross-correlation (Vořechovský 2008, Eqs. 21-22), and a
    product kernel on a grid splits into its axes.
    """
    kernel = latent.kernel
    cross = None
    axes = None
    if options.solver == "auto" and options.standardize and latent.kriging is None:
        kernel, cross, axes = kernel_factors(kernel, len(nodes.axis_weights or ()))
    if axes:
        return _by_axis(axes, cross, nodes, terms, options)
    factor = _solve(kernel, nodes, terms, options, latent, None)
    return (
        single_spectrum(factor, terms)
        if cross is None
        else kronecker_spectrum([factor], cross, terms)
    )


@jit  # One program for all axes, since each problem costs less than a call does.
def _by_axis(
    axes: list[Covariance], cross: Array | None, nodes: Nodes, terms: int, options: Options
) -> Spectrum:
    solved = [_solve(k, nodes.axis(a), terms, options, None, a) for a, k in enumerate(axes)]
    return kronecker_spectrum(solved, cross, terms)
