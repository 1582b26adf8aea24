"""An expansion's own variables, under other values of the parameters.

Modes cross and change sign as a length changes, so a new eigenproblem makes one ξ mean another
field. The variables of a built expansion are the sums `Bᵀ Z` of the values at its nodes, with
`B = Φ Λ^(−1/2)`. Keep those sums, and take the optimal linear estimate on them:

    H(t) = k(t)ᵀ B L⁻ᵀ,    L Lᵀ = Bᵀ K B

At the first parameters L is the identity. It needs no eigenproblem, and has every derivative.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._domains.nodes import Nodes
from .._gaussian.kriging.exact import Kriging
from .._gaussian.kriging.shape_functions import NodalShapes, Shapes, ShapeSum
from .._gaussian.latent import Latent
from .._model.kernels.covariance import Covariance, diagonal_of, product_with
from .._model.kernels.grid_structure import kernel_factors
from .._model.marginals.nataf import may_be_indefinite
from .._numerics.eigen.toeplitz import Toeplitz
from .._numerics.linalg.arithmetic import dot, einsum, safe_divide, safe_sqrt
from .._numerics.linalg.batched import inverse_cholesky, solve
from .._numerics.special.roots import solve_increasing
from .._utils.arrays import epsilon
from .._utils.modules import replace
from .closed_form import Sines, exponential_lengths, interval_modes
from .conditioning import conditional_shapes
from .kernel_operator import symbol_of
from .spectrum import ProductShapes, Spectrum

FFT_FROM = 1500  # nodes of an even grid, from which a product by FFT beats the kernel's matrix
# The limit on how much more a sum varies with the field than with itself: see `_shift`.
MOST_GAIN = 4.0

Square = Float[Array, "m m"]


class Recipe(eqx.Module):
    """What a method must remember, beside its shape functions, to make them for other values."""

    nodes: Nodes

    @abc.abstractmethod
    def redone(self, latent: Latent, built: Spectrum) -> Spectrum:
        """The same variables for this field. The values are the variances that they give."""


class Optimal(Recipe):
    """For the methods whose shape functions are the optimal ones."""

    standardize: bool = eqx.field(static=True, default=True)

    def redone(self, latent: Latent, built: Spectrum) -> Spectrum:
        if isinstance(built.shapes, ProductShapes):
            sums = _product_sums(latent.kernel, self.nodes, built.shapes)
        else:
            std = None if self.standardize else latent.transform.gaussian_std(self.nodes.points)
            weights = weights_of(built.shapes)
            sums = nodal_sums(latent.kernel, self.nodes, weights, latent.kriging, std)
        shapes, values = sums.whitened()
        return with_variances(built, shapes, values, sums.trace)


def with_variances(built: Spectrum, shapes: Shapes, values: Array, trace: Any) -> Spectrum:
    return Spectrum(values, shapes, replace(built.report, captured=values.sum() / trace))


def weights_of(shapes: Shapes) -> Float[Array, "n N m"]:
    """B, from optimal shape functions. With data they have a second term, which follows from B."""
    nodal = shapes.first if isinstance(shapes, ShapeSum) else shapes
    assert isinstance(nodal, NodalShapes)
    return nodal.weights


class Sums(NamedTuple):
    """Some weighted sums χ of the field's values."""

    shapes: Shapes  # Cov[Z(t), χ]
    covariance: Square  # of χ, made definite
    moments: Square  # the integrals of the shapes' products over the domain
    trace: Float[Array, ""]  # the integral of the field's variance

    def whitened(self) -> tuple[Shapes, Float[Array, " m"]]:
        """The shapes of independent standard variables, and the variance that each gives."""
        mixing = whitening(self.covariance)
        return self.shapes.combine(mixing), jnp.sum(mixing * dot(self.moments, mixing), axis=0)


def whitening(covariance: Square) -> Square:
    """`L⁻ᵀ`. A mode that was dropped at round-off has a row of zeros, which stays apart."""
    fixed = jax.lax.stop_gradient(covariance)
    round_off = 4 * math.sqrt(len(fixed)) * epsilon() * fixed  # of the factorization
    return inverse_cholesky(
        covariance + jnp.eye(len(fixed)) * jnp.where(fixed == 0, 1, round_off)
    ).T


def nodal_sums(
    kernel: Covariance,
    nodes: Nodes,
    weights: Float[Array, "n N m"],
    kriging: Kriging | None = None,
    std: Float[Array, "N n"] | None = None,
) -> Sums:
    """The sums with these weights at the nodes. With `std`, integrals are of the covariance."""
    n, count, terms = weights.shape
    flat = weights.reshape(n * count, terms)
    if nodes.counts and nodes.evenly_spaced and kernel.stationary and count >= FFT_FROM:
        image = Toeplitz(symbol_of(kernel, nodes), nodes.counts).apply(flat)
    else:
        image = product_with(kernel, nodes.points, nodes.points, weights)
        image = image.swapaxes(0, 1).reshape(flat.shape)
    variance = jnp.diagonal(diagonal_of(kernel, nodes.points), axis1=1, axis2=2).T.ravel()
    shapes: Any = NodalShapes(kernel, nodes.points, weights)
    if kriging is not None:
        update, signs = kriging.update(nodes.points)
        update = update.swapaxes(0, 1).reshape(n * count, -1)
        image += dot(update * signs, dot(update.T, flat))
        variance += jnp.sum(update**2 * signs, axis=1)
        shapes = conditional_shapes(kriging, shapes)

    measures = jnp.ones(n * count) if nodes.weights is None else jnp.tile(nodes.weights, n)
    if std is not None:
        measures *= std.T.ravel() ** 2
    moments = dot(image.T * measures, image)
    covariance = dot(flat.T, image)
    covariance += jnp.eye(terms) * _round_off(*jax.lax.stop_gradient((covariance, flat)))
    if may_be_indefinite(kernel):
        norms = jnp.sum(safe_divide(flat**2, measures[:, None]), axis=0)
        covariance += jnp.diag(norms * _shift(covariance, moments, norms))
    return Sums(shapes, covariance, moments, jnp.sum(measures * variance))


def _round_off(covariance: Square, weights: Float[Array, "N m"]) -> Float[Array, " m"]:
    """The variance of the sums of a white noise as large as round-off, so that none is singular.

    By trial it grows from √N to N/4 epsilons, as all the nodes come to be fully correlated.
    """
    squares = jnp.sum(weights**2, axis=0)
    scales = safe_divide(1, squares)
    correlated = jnp.sum(covariance**2 * scales * scales[:, None]) / len(weights)
    return epsilon() * (2 * math.sqrt(len(weights)) + correlated / 4) * squares


def _shift(covariance: Square, moments: Square, norms: Float[Array, " m"]) -> Float[Array, ""]:
    """A white noise that keeps the sums' covariance A well away from singular, smoothly.

    Longer lengths move the kept modes into the negative part of a spectrum. A sum whose variance is
    then near 0 still varies with the field, and its shape function would have a pole. So τ is such
    that the mean square of `K Φ (A + τ)⁻¹` is `MOST_GAIN`. For true modes that gain is 1 at τ = 0,
    so τ is then far below 0, and no noise is added.
    """
    scales = safe_divide(1, safe_sqrt(norms))
    unused = jnp.diag(norms == 0)
    covariance, moments = (x * scales * scales[:, None] for x in (covariance, moments))
    covariance += unused * covariance[0, 0]
    goal = MOST_GAIN * len(norms)

    def excess(shift: Array) -> Array:
        inverse = solve(covariance + shift * jnp.eye(len(norms)), jnp.eye(len(norms)))
        return goal - jnp.sum(inverse * dot(moments, inverse))

    def root(*_: Any) -> Array:
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(covariance))
        squares = jnp.abs(jnp.sum(vectors * dot(jax.lax.stop_gradient(moments), vectors), axis=0))
        gaps = values - values[0]
        bracket = jnp.zeros(()), jnp.sqrt(squares.sum() / goal)
        above = solve_increasing(lambda x: goal - jnp.sum(squares / (gaps + x) ** 2), *bracket)
        return above - values[0]

    shift = jax.lax.custom_root(excess, jnp.zeros(()), root, lambda slope, y: y / slope(1.0))
    # The onset is so sharp that the built expansion, at about minus its last eigenvalue, gets none.
    width = 1 / (50 * norms.max())
    return 2 * width * jax.nn.softplus(shift / width)


def _product_sums(kernel: Covariance, nodes: Nodes, built: ProductShapes) -> Sums:
    """For modes that are products. Each factor has its own sums, and so stays as small."""
    by_axis = built.axes != (None,)
    scalar, cross, axes = kernel_factors(kernel, len(built.axes) if by_axis else 0)
    is_split = axes is not None or len(built.axes) == 1
    if not is_split or (cross is None and kernel.components > 1):
        raise ValueError(
            "This expansion was built for a kernel that is a product, over the axes or of a kernel "
            "and a cross-correlation, and the new field's is not (angles and the Nataf correction "
            "end that). Build the expansion on a field of the new one's form."
        )
    factors = []
    for axis, factor, own in zip(built.axes, built.factors, axes or [scalar]):
        if isinstance(factor, Sines):
            factors.append(_exact_sums(own, factor))
        else:
            on_axis = nodes if axis is None else nodes.axis(axis)
            factors.append(nodal_sums(own, on_axis, weights_of(factor)))
    cross = jnp.ones((1, 1)) if cross is None else jnp.asarray(cross)
    duals = safe_divide(built.loadings, jnp.sum(built.loadings**2, axis=0))
    loadings = dot(cross, duals)

    def joined(first: Square, others: list[Square]) -> Square:
        product = first * math.prod(x[k][:, k] for x, k in zip(others, built.indices))
        return einsum("am,ab,bk->mk", built.mixing, product, built.mixing)

    noise = len(cross) * epsilon() * duals
    return Sums(
        replace(built, factors=tuple(each.shapes for each in factors), loadings=loadings),
        joined(dot(duals.T, loadings + noise), [each.covariance for each in factors]),
        joined(dot(loadings.T, loadings), [each.moments for each in factors]),
        jnp.trace(cross) * math.prod(each.trace for each in factors),
    )


def _exact_sums(kernel: Covariance, built: Sines) -> Sums:
    """Modes on an interval never cross, so the new length's own serve."""
    [length] = exponential_lengths([kernel], 1)
    modes = interval_modes(length, built.ends, len(built.frequencies), 0)
    return Sums(modes.shapes, jnp.eye(len(modes.values)), jnp.diag(modes.values), modes.trace)
