"""An expansion at fixed points, which keeps its basis."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_numbers, to_device, traced
from .._fields.latent import Latent
from .._fields.marginals import Lognormal
from .._fields.shapes import Shapes
from .._fields.transform import Affine, Transform
from .._limits import require_memory
from .._linalg.arithmetic import einsum
from .._points import Points, map_blocks
from .._sampling.designs import Batches, draw
from .._sampling.devices import place

BATCH_NUMBERS = 2**23  # the default size of a batch of samples: 64 MB in float64


class Columns(eqx.Module):
    """All that depends on the points, which run over the first axis of each array."""

    # H and then μ, in the units of the Gaussian field. As one more term, μ costs no extra pass.
    matrix: Float[Array, "P n m+1"]
    affine: Affine

    @property
    def size(self) -> int:
        """The values in one sample."""
        return self.affine[0].size


def gaussian_columns(latent: Latent, shapes: Shapes, points: Points) -> Columns:
    def block(points: Points) -> Columns:
        basis, mean = shapes(points), latent.mean(points)
        affine = shift, scale = latent.transform.affine(points)
        if not latent.transform.marginals:
            basis, mean = scale[..., None] * basis, shift + scale * mean
        return Columns(jnp.concatenate([basis, mean[..., None]], axis=-1), affine)

    return map_blocks(block, points, shapes.width + latent.width)


def finish(transform: Transform, gaussian: Array, affine: Affine) -> Float[Array, "S P n"]:
    return transform.to_physical(gaussian, affine) if transform.marginals else gaussian


@eqx.filter_jit
def evaluate(
    transform: Transform, kept: tuple[Columns, Array | None], xi: Float[Array, "S m"]
) -> Float[Array, "S P n"]:
    """Samples at the points, or their averages over cells with the weights `(cells, q)`."""
    columns, weights = kept
    if weights is not None:
        columns = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), columns)
    padded = jnp.pad(xi, ((0, 0), (0, 1)), constant_values=1)
    gaussian = einsum("sm,pim->spi", padded, columns.matrix)
    values = finish(transform, gaussian, columns.affine)
    if weights is None:
        return values
    geometric = np.array([isinstance(g, Lognormal) for g in transform.marginals or [None]])
    values = jnp.where(geometric, jnp.log(jnp.where(geometric, values, 1)), values)
    means = jnp.sum(values.reshape(len(xi), *weights.shape, -1) * weights[..., None], axis=2)
    return jnp.where(geometric, jnp.exp(jnp.where(geometric, means, 0)), means)


def as_variables(xi: Numbers, terms: int) -> Float[Array, "... m"]:
    xi = as_numbers("xi", xi)
    if xi.shape[-1:] != (terms,):
        raise ValueError(
            f"xi must have shape (..., {terms}), one value per term; got shape {xi.shape}."
        )
    return to_device(xi)


def require_samples(count: int, numbers_each: int) -> None:
    require_memory(
        2 * count * numbers_each,
        f"Holding {count:,} samples of {numbers_each:,} values",
        "Use batches(), or fewer samples or points.",
    )


def leading(samples: Array, count: int) -> Array:
    """The first `count` rows, cut on the host so that nothing is compiled."""
    if count == len(samples):
        return samples
    if traced(samples):
        return samples[:count]
    return jax.device_put(np.asarray(samples)[:count], samples.sharding)


class BoundExpansion(eqx.Module):
    """What `Expansion.at` and `Expansion.cell_averages` return: the same calls without `points`."""

    eigenvalues: Float[Array, " m"]
    _transform: Transform  # for its marginals: the rest is already in the columns
    _columns: Columns  # for cell averages, with the axes (cells, q) in place of P
    _weights: Float[Array, "cells q"] | None

    @property
    def terms(self) -> int:
        return self.eigenvalues.shape[-1]

    def basis(self) -> Float[Array, "P n m"]:
        """`H` at the points, or its averages over the cells, in the units of the Gaussian field."""
        basis = self._columns.matrix[..., :-1]
        if self._weights is None:
            return basis
        return jnp.sum(basis * self._weights[..., None, None], axis=1)

    def __call__(self, xi: Numbers) -> Float[Array, "... P n"]:
        xi = as_variables(xi, self.terms)
        values = self._evaluate(xi.reshape(-1, self.terms), None)
        return values if xi.ndim == 2 else values.reshape(*xi.shape[:-1], *values.shape[1:])

    def sample(
        self, key: Any, count: int = 1, design: str = "monte_carlo", *, device: Any = None
    ) -> Float[Array, "S P n"]:
        return self._evaluate(draw(key, count, self.terms, design), device)

    def batches(
        self,
        key: Any,
        count: int,
        design: str = "monte_carlo",
        *,
        batch_size: int | None = None,
    ) -> Iterator[Float[Array, "batch P n"]]:
        if batch_size is None:
            batch_size = max(BATCH_NUMBERS // max(self._columns.size, self.terms), 1)
        variables = Batches(key, count, self.terms, design, batch_size)
        return (leading(self._evaluate(xi, None), rows) for xi, rows in variables)

    def _evaluate(self, xi: Float[Array, "S m"], device: Any) -> Float[Array, "S P n"]:
        if device is None:
            require_samples(len(xi), self._columns.size)
        kept = self._columns, self._weights
        return place(evaluate, self._transform, kept, xi, len(self._columns.matrix), device)


def check_finite(latent: Latent, values: Array) -> None:
    """A user's own kernel was only tried on the nodes, and may fail elsewhere."""
    if not latent.kernel._trusted and not traced(values) and not jnp.isfinite(values).all():
        raise ValueError("The kernel is not finite between the nodes and some of these points.")
