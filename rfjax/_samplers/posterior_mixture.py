"""A sampler for a field with uncertain parameters: a mixture over draws of its kernel.

All draws share one structure, so a variable acts at the same place in each.
"""

from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fields.designs.batches import default_batch
from .._fields.preparation import prior_of, transform_of
from .._fields.uncertain import Draw, Moments, with_coarse_tables
from .._gaussian.cell_averages import cell_means
from .._gaussian.factors.kernel_parts import with_substitute
from .._gaussian.kriging.exact import Kriging
from .._gaussian.kriging.local import LocalKriging
from .._gaussian.latent import Latent
from .._gaussian.linear_map import LinearMap
from .._gaussian.readings.expectation_propagation import FEW_ENTRIES
from .._gaussian.readings.readings import Readings
from .._gaussian.trials import refitted
from .._model.marginals.transform import Transform
from .._utils.arrays import backend, ceil_div, stop_gradient, to_device
from .._utils.backend import device_block_size, on_cpu
from .._utils.modules import replace
from .._utils.points import BLOCK_NUMBERS, map_rows
from . import leading_variables
from .base import Sampler
from .one_field import OneField

# A batch passes over the factors of all draws, so it is larger by this factor; and by it again
# if it must compute them.
BATCH_FACTOR = 12
FARTHEST_ANCHOR = 4.0  # in stds of the Gaussian field, where every marginal is still accurate
CHEBYSHEV_STEPS = 4  # which leave 2% of the error in the kriging weights if a std is doubled
# Few data leave a std open by a larger factor, and a step costs little with them.
CHEBYSHEV_STEPS_FOR_FEW = 12


class PosteriorMixture(Sampler):
    """The first variable picks the parameter set, the next the means, and the rest the field."""

    _centre: OneField  # for its structure
    _linears: LinearMap | None  # with a first axis over the draws, on the arrays that differ
    _draws: Draw  # with that axis on all arrays
    _edges: Float[Array, " K-1"]
    _moments: Moments | None
    _noise: Float[Array, "..."] | None  # of the data, before a draw's factor
    _unknown_mean: Any

    @property
    def terms(self) -> int:
        return self._parameter_terms + self._centre.terms

    def with_field(self, field: Any) -> NoReturn:
        raise TypeError(
            "This sampler draws its parameters from a posterior, so it has no one field to "
            "replace. Make a new one with rf.sampler, or take rf.sampler(posterior.field, ...)."
        )

    def _covariance(self, index: Array) -> NoReturn:
        raise TypeError(
            "With uncertain parameters there is no one Gaussian field, and so no such covariance. "
            "Take it from samples, or use rf.sampler(posterior.field, ...)."
        )

    @property
    def _picks(self) -> int:
        """The variables that pick the draw: none, if there is only one."""
        return int(len(self._edges) > 0)

    @property
    def _parameter_terms(self) -> int:
        return self._picks + (0 if self._moments is None else self._moments.terms)

    @property
    def _leading(self) -> int:
        return self._centre._leading

    def _leading_variances(self) -> Float[Array, " m"]:
        return self._centre._leading_variances()

    def _with_leading(self, count: int) -> "PosteriorMixture":
        return replace(self, _centre=self._centre._with_leading(count))

    @property
    def _outputs(self) -> int:
        return self._centre._outputs

    @property
    def _names(self) -> tuple[str, ...]:
        return self._centre._names

    @property
    def _batch_size(self) -> int:
        larger = BATCH_FACTOR ** (2 if self._linears is None else 1)
        return max(default_batch(self.terms, larger=larger), self._centre._batch_size)

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        """The samples are sorted into blocks that each have one draw."""
        count = len(self._edges) + 1
        draws = jnp.sum(xi[:, : self._picks] >= self._edges, axis=1)
        size = int(np.clip(ceil_div(len(xi), count), 1, self._centre._batch_size))  # of a block
        places, block_draws = _blocks(draws, count, size)
        rows = jnp.zeros(len(block_draws) * size, int).at[places].set(jnp.arange(len(xi)))

        def nothing(*_: Array) -> Array:
            return jnp.zeros((size, self._outputs, len(self._names)), xi.dtype)

        def block(index: Int[Array, ""]) -> Array:
            draw = block_draws[index]
            own = xi[rows.reshape(-1, size)[index], self._picks :]
            return jax.lax.cond(draw < count, self._given, nothing, draw, own)

        blocks = jnp.arange(len(block_draws))
        if on_cpu():
            values = jax.lax.map(jax.checkpoint(block), blocks)
        else:  # One draw's steps are too narrow to keep an accelerator busy.
            values = map_rows(jax.vmap(block), blocks, self._blocks_at_once(size))
        return values.reshape(-1, *values.shape[2:])[places]

    def _blocks_at_once(self, size: int) -> int:
        """Each holds its samples, its draw's factor, and its covariances with the data."""
        linear = self._centre._linear
        stored = sum(x.size for x in jax.tree.leaves(linear) if eqx.is_array(x))
        entries = len(linear.data.entries) if linear.data else 0
        numbers = size * self.terms + stored + len(linear.sites) * len(self._names) * entries
        return max(device_block_size(BLOCK_NUMBERS) // numbers, 1)

    def _given(self, index: Int[Array, ""], xi: Float[Array, "S m-1"]) -> Float[Array, "S P n"]:
        """The samples of one draw."""
        draw = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, self._draws)
        linear = self._linear(index, draw)
        own, xi = jnp.split(xi, [self._parameter_terms - self._picks], axis=1)
        xi, of_hidden = jnp.split(xi, [self._leading + linear.terms], axis=1)
        if self._centre._directions is not None:
            xi = leading_variables.rotated(xi, self._centre._directions)

        shared = with_coarse_tables(draw.field)

        def transform(own: Float[Array, " p"]) -> Transform:
            moments = self._moments
            return transform_of(moments.field(draw.field, index, own) if moments else shared)

        prior = linear.factor(xi[:, : linear.factor.terms])
        z = prior if linear.index is None else prior[linear.index]
        if linear.kriging is not None:
            system = linear.kriging.system
            at_mode = transform_of(shared)
            values, ratios = jax.vmap(lambda x: _restandardized(system, at_mode, transform(x)))(own)
            noise = xi[:, linear.factor.terms :] * ratios[:, system.data.noisy]
            values = values.T
            if (hidden := linear.hidden) is not None:
                readings = jax.vmap(lambda x: Readings.of(transform(x), system.data))(own)
                gaussian = values + (hidden.data - hidden.centres)[:, None]
                values = hidden.sample(readings, gaussian, of_hidden, shared=False)
            misfit = values - linear.at_data(prior, noise)
            # Data that need local kriging are so many that they fix the stds, and so the ratios.
            if isinstance(system, Kriging) and len(system.data.noisy):
                misfit = _for_other_noise(system, misfit, ratios.T)
            z += linear.kriging(misfit, linear.points)

        def physical(own: Float[Array, " p"], z: Float[Array, "Q n"]) -> Float[Array, "Q n"]:
            each = transform(own)
            points = linear.points.take(slice(1)) if each.is_uniform else linear.points
            return each.to_physical(z, each.affine(points, positive=True))

        values = jax.vmap(physical, (0, 2))(own, z)
        if linear.cells is None:
            return values
        return cell_means(self._centre._transform, values, jax.vmap(linear.cells))

    def _linear(self, index: Int[Array, ""], draw: Draw) -> LinearMap:
        """The linear map of one draw: stored, or else computed now."""
        linear = self._centre._linear
        if self._linears is not None:
            return jax.tree.map(
                lambda one, many: many[index] if np.ndim(many) > np.ndim(one) else many,
                linear,
                self._linears,
            )
        return stop_gradient(self._refitted(draw))

    def _refitted(self, draw: Draw) -> LinearMap:
        linear = self._centre._linear
        prior = Latent(*prior_of(draw.field), None, None, linear.sites.dimension)
        data = linear.data
        if data is not None and self._noise is not None:
            _, _, noise, factor = backend(self._noise, draw.noise)
            data = replace(data, noise=to_device(noise * factor))
        return refitted(
            linear, with_substitute(prior, self._centre._checks.lags), data, self._unknown_mean
        )


def _blocks(
    draws: Int[Array, " S"], count: int, size: int
) -> tuple[Int[Array, " S"], Int[Array, " blocks"]]:
    """Each sample's place among blocks of this size, and each block's draw: `count` if unused."""
    members = draws[:, None] == jnp.arange(count)
    ranks = jnp.sum(members * (jnp.cumsum(members, axis=0) - 1), axis=1)
    needed = -(-members.sum(axis=0) // size)
    ends = jnp.cumsum(needed)
    most = min((len(draws) + count * (size - 1)) // size, len(draws))
    return size * (ends - needed)[draws] + ranks, jnp.sum(jnp.arange(most)[:, None] >= ends, axis=1)


def _restandardized(
    system: Kriging | LocalKriging, old: Transform, new: Transform
) -> tuple[Float[Array, " E"], Float[Array, " E"]]:
    """The Gaussian data under other means and stds, and the factors that change their noise.

    Each datum is linearized at an anchor: its own value, unless that is far out in a tail.
    """
    data = system.data
    anchors = jnp.clip(system.values, -FARTHEST_ANCHOR, FARTHEST_ANCHOR)
    table = jnp.zeros(data.values.size).at[data.entries].set(anchors).reshape(data.values.shape)
    old_affine = old.affine(data.sites)
    readings = old.to_physical(table, old_affine)
    _, old_slopes = old.to_standard(readings, old_affine)
    z, slopes = new.to_standard(readings, new.affine(data.sites, positive=True))
    z = data.gather(z)
    ratios = data.gather(slopes / old_slopes)
    # A marginal with steps has no one Z for a noisy reading.
    usable = jnp.isfinite(z) & jnp.isfinite(ratios)
    ratios = jnp.where(usable, ratios, 1)
    return jnp.where(usable, z, anchors) + ratios * (system.values - anchors), ratios


def _for_other_noise(
    system: Kriging, misfit: Float[Array, "E S"], ratios: Float[Array, "E S"]
) -> Float[Array, "E S"]:
    """Values x such that kriging x with this system equals kriging `misfit` with other noise.

    The other noise is `ratios` times the system's. With C the data's covariance and Δ the change in
    its diagonal, `(I + Δ C⁻¹) x = misfit`. Chebyshev iteration solves that with the one factor of
    C.
    """
    squares = jnp.where(system.noise[:, None] > 0, ratios**2, 1)
    change = (squares - 1) * system.noise[:, None] ** 2
    lowest = jnp.minimum(squares.min(axis=0), 1)  # these two bound the eigenvalues
    highest = jnp.maximum(squares.max(axis=0), 1)
    steps = CHEBYSHEV_STEPS_FOR_FEW if len(misfit) <= FEW_ENTRIES else CHEBYSHEV_STEPS
    nodes = np.sin(np.pi * (np.arange(steps) + 0.5) / (2 * steps)) ** 2

    def step(x: Array, node: Array) -> tuple[Array, None]:
        residual = misfit - x - change * system.solve(x)
        return x + residual / (lowest + node * (highest - lowest)), None

    return jax.lax.scan(step, misfit, to_device(nodes))[0]
