"""Fisher scoring: Vecchia's likelihood, gradient and information in one pass (Guinness 2021).

Given its neighbours, a value has the log density `−r²/2 − λ`, with r its standardized residual and
λ the log of its std. Its information is `u uᵀ + 2 dλ dλᵀ`, where `u = dr + r dλ` is the change in
its mean. The derivatives come from forward mode, so any kernel and any marginal will do.

One compiled program computes any number of blocks of these terms, so a sample of them can stand for
all while a fit is still far from its peak.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._fields.field import RandomField
from ..._gaussian.density.approximation import Approximation, choose_neighbours
from ..._gaussian.density.padding import padded, with_rows
from ..._gaussian.readings.observations import Data
from ..._model.kernels.covariance import Covariance, entries_between
from ..._model.kernels.warped import in_own_coordinates
from ..._model.parameters.vector import Parameters, Vector
from ..._numerics.linalg.arithmetic import einsum, safe_divide
from ..._numerics.linalg.batched import solve_last
from ..._numerics.neighbours.local_systems import log_determinant, systems_at_once
from ..._numerics.neighbours.nearest import random_order
from ..._utils.arrays import ceil_div, to_argument, to_device, to_indices
from ..._utils.compiling import jit
from ..._utils.modules import replace
from ..._utils.points import Points
from ..likelihood.local_slope import linearized
from ..likelihood.log_likelihood import NoiseFactor, prior_at
from ..optimize.objective import Evaluation
from .noise import NOISE, Model

Entries = Float[Array, " E"]
Terms = Float[Array, "blocks rows"]

# The first values in Vecchia's order have distant neighbours, and tell most of what is known of
# means and long lengths. So a sample has this many of them.
COARSE_TERMS = 500
# Newton's method takes a noise whose best value is 0 there at once. It then has no gradient, and
# cannot leave again. With this much more curvature, each step leaves a tenth of it.
NOISE_DAMPING = 1.1


class Conditionals(eqx.Module):
    """The terms of one realization: the coarse ones, and then the others in random order."""

    data: Data
    members: Int[Array, "blocks rows m+1"]  # each term's neighbours and then itself; −1 is none
    weights: Terms  # how many terms each one stands for
    blocks: Int[Array, ""]  # how many of the blocks have weights
    local_slope: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, field: RandomField, data: Data, approximation: Approximation, terms: int
    ) -> "Conditionals":
        """With about this many terms, or with all."""
        count = len(data.entries)
        points = in_own_coordinates(field.kernel, data.points)
        places = points[np.asarray(data.entries) // data.values.shape[1]]
        table = choose_neighbours(field.kernel, places - places.mean(axis=0), approximation, ())
        order = random_order(count)
        np.random.default_rng(1).shuffle(order[COARSE_TERMS:])
        members = np.column_stack([table[order], order])

        data = padded(_inside_support(field, data))
        blocks = ceil_div(len(data.entries), systems_at_once(members.shape[1]))
        rows = ceil_div(len(data.entries), blocks)
        used_blocks = ceil_div(min(terms, count), rows)
        used = min(used_blocks * rows, count)
        weights = np.zeros(blocks * rows)
        weights[:used] = 1
        if used < count:
            weights[COARSE_TERMS:used] = (count - COARSE_TERMS) / (used - COARSE_TERMS)
        members = with_rows(members, blocks * rows, mode="edge").reshape(blocks, rows, -1)
        in_blocks = to_device(weights.reshape(blocks, rows))
        return cls(
            data, to_indices(members), in_blocks, to_indices(used_blocks), approximation.local_slope
        )

    def measured_weights(self) -> Terms:
        """The weights, with 0 for a value that is left out."""
        return self.weights * self.data.active()[self.members[..., -1]]

    def terms(self, field: RandomField, noise: NoiseFactor, shrink: bool) -> tuple[Terms, Terms]:
        """Each value's standardized residual, and the log of its std in its own units.

        They have derivatives in forward mode only.
        """
        data = self.data
        kernel, transform = prior_at(field, data.sites.dimension, shrink)
        z, stds, log_factor, _ = linearized(transform, data, noise * data.noise, self.local_slope)
        one_term = functools.partial(_term, kernel, data, z, stds)

        def add(k: Array, found: tuple[Terms, Terms]) -> tuple[Terms, Terms]:
            residuals, log_variances = jax.vmap(one_term)(self.members[k])
            return found[0].at[k].set(residuals), found[1].at[k].set(log_variances)

        zeros = jnp.zeros_like(self.weights)
        residuals, log_variances = jax.lax.fori_loop(0, self.blocks, add, (zeros, zeros))
        return residuals, log_variances / 2 - log_factor[self.members[..., -1]]


def score(
    parameters: Parameters,
    penalty: Callable[[Parameters, Model], Array],
    conditionals: list[Conditionals],
    shrink: bool,
    raw: Vector,
) -> Evaluation:
    """Minus the log-likelihood plus the penalty, with the gradient and the information."""
    passes = [_pass(to_argument(raw), parameters, penalty, each, shrink) for each in conditionals]
    passes = jax.tree.map(lambda x: np.asarray(x, np.float64), passes)
    cost, gradient, information = map(sum, zip(*(likelihood for likelihood, _ in passes)))
    added, added_gradient, values = passes[0][1]
    gradient += added_gradient
    information += np.diag(_noise_curvature(parameters, raw, gradient))
    finite = all(np.isfinite(x).all() for x in (cost + added, information, gradient, values))
    value = float(cost + added) if finite else np.inf
    return Evaluation(value, gradient, values, -float(cost), information)


@jit
def _pass(
    raw: Float[Array, " free"],
    parameters: Parameters,
    penalty: Callable[[Parameters, Model], Array],
    conditionals: Conditionals,
    shrink: bool,
) -> Any:
    def terms(raw: Array) -> Any:
        model, values = parameters.decode(raw)
        residuals, log_stds = conditionals.terms(model.field, model.noise, shrink)
        results = residuals, log_stds, penalty(parameters, model), values
        return results, results

    slopes, (residuals, log_stds, added, values) = jax.jacfwd(terms, has_aux=True)(raw)
    d_residuals, d_log_stds, d_added, _ = slopes
    weights = conditionals.measured_weights()
    cost = jnp.sum(weights * (residuals**2 / 2 + log_stds + np.log(2 * np.pi) / 2))
    gradient = einsum("br,brp->p", weights, residuals[..., None] * d_residuals + d_log_stds)
    parts = jnp.stack([d_residuals + residuals[..., None] * d_log_stds, 2**0.5 * d_log_stds])
    information = einsum("kbrp,kbrq->pq", weights[..., None] * parts, parts)
    return (cost, gradient, information), (added, d_added, values)


def _noise_curvature(parameters: Parameters, raw: Vector, gradient: Vector) -> Vector:
    """The curvature that the information lacks, because a noise acts through its square.

    It is all that there is at a noise of 0. The variance is `sinh² x`, but for a factor.
    """
    is_noise = np.zeros(len(raw), bool)
    for group in parameters.groups:
        is_noise[list(group.places)] = group.link is NOISE
    return NOISE_DAMPING * is_noise * np.abs(safe_divide(2 * gradient, np.tanh(2 * raw)))


def _term(
    kernel: Covariance, data: Data, z: Entries, noise: Entries, members: Int[Array, " m+1"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The last member's standardized residual and log variance, with first derivatives only.

    Those are as in `innovation`. The kernel and its derivatives are most of the work, so each pair
    is computed once: each member with itself and with the next half of the members, in a circle.
    """
    size = len(members)
    first = np.tile(np.arange(size), size // 2 + 1)
    second = (first + np.arange(len(first)) // size) % size
    local = data.select(members)
    used = (members >= 0) & local.active()
    rows, components = local.places()
    offsets = data.sites.offsets[rows]

    def covariance(t: list[Array], of_t: Array, s: list[Array], of_s: Array) -> Array:
        one, other = (Points(data.sites.origin, jnp.stack(x)[None]) for x in (t, s))
        return entries_between(kernel, one, of_t[None], other, of_s[None])[0, 0]

    # Without the barrier, XLA would look these up again for each derivative, and not vectorize.
    ends = [([x[i] for x in offsets.T], components[i].astype(float)) for i in (first, second)]
    ends = jax.lax.optimization_barrier(ends)
    pairs = jax.vmap(covariance)(*ends[0], *ends[1])
    variances = jnp.where(used, noise[members] ** 2, 1)
    values = jnp.where(used, z[members], 0)
    places, counts = _places_among_pairs(size)
    matrix = jnp.where(used[:, None] & used, pairs[places], 0) + jnp.diag(variances)
    w, alpha = solve_last(*jax.lax.stop_gradient((matrix, values[:, None]))).T

    def change_in(left: Array) -> Array:
        """`leftᵀ K w`, less its value."""
        weights = counts / 2 * (left[first] * w[second] + left[second] * w[first])
        product = jnp.sum(weights * pairs) + jnp.sum(left * variances * w)
        return product - jax.lax.stop_gradient(product)

    residual = jnp.sum(w * values)
    d_log_variance = change_in(w)
    log_variance = log_determinant(1 / w[-1:, None]) + d_log_variance
    return residual - change_in(alpha) - residual * d_log_variance / 2, log_variance


def _places_among_pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry of the matrix is among the pairs, and how many entries each pair gives."""
    i, j = np.indices((size, size))
    ahead = (j - i) % size
    places = np.where(ahead <= size // 2, ahead * size + i, (size - ahead) * size + j)
    return places, np.bincount(places.ravel())


def _inside_support(field: RandomField, data: Data) -> Data:
    """Without the readings of a positive quantity that noise has taken to 0 or below."""
    is_positive = [marginal._trend == "scale" for marginal in field.marginals or ()] or False
    values = np.asarray(data.values)
    outside = (values <= 0) & is_positive & (np.asarray(data.noise) > 0)
    return replace(data, values=to_device(np.where(outside, np.nan, values)))
