"""The one place that turns a kernel and its nodes into an operator and picks the eigensolver."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import epsilon
from .._domains.nodes import Nodes
from .._fields.latent import Latent
from .._fields.shapes import NodalShapes
from .._kernels.base import Covariance, blocks_of, diagonal_of, product_with
from .._kernels.structure import factors, on_lags
from .._limits import require_memory
from .._linalg.arithmetic import safe_sqrt
from .._linalg.krylov import capacity
from .._linalg.modes import Modes, leading_modes
from .._linalg.operators import BlockMatrix, LowRankUpdate, Operator, Scaled
from .._linalg.probes import probe_overlaps, relative_positions
from .._linalg.solvers import choose_solver
from .._linalg.toeplitz import Toeplitz, embedding_lags
from .._points import Points
from .conditioning import conditional_shapes
from .spectrum import Factor, Spectrum, multiply, single

MAX_STORED_ORDER = 11_000  # about 1 GB in float64; past it, each product evaluates the kernel


class KernelOperator(Operator):
    """The covariance matrix of all components at the nodes, component by component."""

    kernel: Covariance
    nodes: Points

    @property
    def size(self) -> int:
        return self.kernel.components * len(self.nodes)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        weights = vectors.reshape(-1, len(self.nodes), vectors.shape[1])
        return (
            product_with(self.kernel, self.nodes, self.nodes, weights)
            .swapaxes(0, 1)
            .reshape(vectors.shape)
        )

    def prepared(self) -> Operator:
        if self.size > MAX_STORED_ORDER:
            return self
        return BlockMatrix(blocks_of(self.kernel, self.nodes, self.nodes))

    def dense(self) -> Float[Array, "N N"]:
        return jnp.block(blocks_of(self.kernel, self.nodes, self.nodes))


class Options(NamedTuple):
    solver: str = "auto"
    standardize: bool = True
    # For a single solve, the dense solver's short compilation wins up to a larger order.
    single_use: bool = False


def plan(order: int, terms: int, options: Options) -> str:
    """The eigensolver for one matrix. Refuses a problem that does not fit."""
    small = options.single_use and options.solver == "auto" and order <= 2200
    solver = "dense" if small else choose_solver(order, terms, options.solver)
    if solver == "dense":
        numbers = 5 * order**2
    else:
        numbers = 3 * order * capacity(terms) + 4 * capacity(terms) ** 2
    cure = "Use solver='auto'." if options.solver == "dense" else "rf.sampler needs no modes."
    require_memory(numbers, f"Finding {terms:,} modes of a matrix of order {order:,}", cure)
    return solver


def _toeplitz(kernel: Covariance, nodes: Nodes, weight: Array | float) -> Operator:
    assert nodes.counts is not None
    lags = [embedding_lags(count) for count in nodes.counts]
    return Toeplitz(weight * on_lags(kernel, nodes.points, nodes.counts, lags), nodes.counts)


def _solve(
    kernel: Covariance,
    nodes: Nodes,
    terms: int,
    options: Options,
    latent: Latent | None,
    axis: int | None,
) -> Factor:
    order = kernel.components * len(nodes)
    terms = min(terms, order)
    options = Options(plan(order, terms, options), options.standardize)
    if latent is not None and latent.kriging is None and options.standardize:
        latent = None  # so that fields which differ only in their marginals share a compilation
    return _modes(kernel, nodes, relative_positions(nodes.points), terms, options, latent, axis)


@eqx.filter_jit
def _modes(
    kernel: Covariance,
    nodes: Nodes,
    positions: Float[Array, "N d"],
    terms: int,
    options: Options,
    latent: Latent | None,
    axis: int | None,
) -> Factor:
    """The eigenpairs of `√w K √w` (Papaioannou and Der Kiureghian 2014, Eq. 28)."""
    n, count, solver = kernel.components, len(nodes), options.solver
    scale = jnp.ones(n * count) if nodes.weights is None else jnp.tile(safe_sqrt(nodes.weights), n)
    if latent is not None and not options.standardize:
        scale *= latent.transform.gaussian_std(nodes.points).T.ravel()
    kriging = latent and latent.kriging
    plain = nodes.equal_weights and options.standardize and not kriging

    if solver == "krylov" and kernel.stationary and nodes.evenly_spaced:
        operator, name = _toeplitz(kernel, nodes, scale[0] ** 2 if plain else 1.0), "krylov-fft"
        weighted = plain
    else:
        operator, weighted = KernelOperator(kernel, nodes.points), plain and nodes.weights is None
        name = solver + "-matrix-free" * (solver == "krylov" and n * count > MAX_STORED_ORDER)
    variance = jnp.diagonal(diagonal_of(kernel, nodes.points), axis1=1, axis2=2).T.ravel()
    prior_trace = jnp.sum(scale**2 * variance)
    if kriging:
        update, signs = kriging.update(nodes.points)
        update = update.swapaxes(0, 1).reshape(n * count, -1)
        operator = LowRankUpdate(operator, update, signs)
        variance += jnp.sum(update**2 * signs, axis=1)

    modes = leading_modes(operator if weighted else Scaled(operator, scale), terms, solver)
    trace = jnp.sum(scale**2 * variance)
    if kriging:  # the data cancel most of the prior, and leave its round-off behind
        live = modes.values > 2 * epsilon() * prior_trace
        values, trace = modes.values * live, jnp.maximum(trace, jnp.sum(modes.values * live))
        modes = Modes(
            values, modes.whitening * live, modes.converged, modes.negative * trace / prior_trace
        )
    weights = (scale[:, None] * modes.whitening).reshape(n, count, -1)
    shapes = NodalShapes(kernel, nodes.points, weights)
    return Factor(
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
    kernel, cross, axes = latent.kernel, None, None
    if options.solver == "auto" and options.standardize and latent.kriging is None:
        kernel, cross, axes = factors(kernel, len(nodes.axis_weights or ()))
    if axes:
        return _by_axis(axes, cross, nodes, terms, options)
    factor = _solve(kernel, nodes, terms, options, latent, None)
    return single(factor, terms) if cross is None else multiply([factor], cross, terms)


@eqx.filter_jit  # as one program, since these problems are smaller than the cost of a call
def _by_axis(
    axes: list[Covariance], cross: Array | None, nodes: Nodes, terms: int, options: Options
) -> Spectrum:
    solved = [_solve(k, nodes.axis(a), terms, options, None, a) for a, k in enumerate(axes)]
    return multiply(solved, cross, terms)
