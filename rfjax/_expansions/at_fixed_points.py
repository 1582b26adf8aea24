"""An expansion at fixed points, which keeps its basis."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._fields.designs.devices import Evaluator
from .._fields.designs.field_map import FieldMap
from .._gaussian.cell_averages import cell_means
from .._gaussian.kriging.shape_functions import Shapes, ShapeSum
from .._gaussian.latent import Latent
from .._gaussian.readings.hidden import HiddenValues
from .._model.kernels.covariance import is_known_valid
from .._model.marginals.transform import Affine, Transform
from .._numerics.linalg.arithmetic import dot, qr
from .._utils.arrays import to_device
from .._utils.backend import on_cpu
from .._utils.checks import only_if_concrete
from .._utils.compiling import jit
from .._utils.modules import replace
from .._utils.points import Points, map_blocks

# A GPU's fastest products need rows of such lengths: a third less time in float64.
ALIGNED_TERMS = 8


class Columns(eqx.Module):
    """All that depends on the points, which run over the first axis of each array."""

    # H and then μ, in the units of the Gaussian field. As one more term, μ costs no extra pass.
    matrix: Float[Array, "P n m+1"]
    affine: Affine  # empty if it would change nothing, which saves a pass over the samples

    @property
    def size(self) -> int:
        """The values in one sample."""
        return math.prod(self.matrix.shape[:-1])


def with_hidden(latent: Latent, shapes: Shapes, modes: int) -> Shapes:
    """These shape functions, and then one for each value that the data leave hidden."""
    if latent.kriging is None or latent.hidden is None:
        return shapes
    units = jnp.eye(modes + latent.hidden.own.size)
    hidden = latent.kriging.hidden_shapes()
    return ShapeSum(shapes.combine(units[:modes]), hidden.combine(units[modes:]))


def coefficients(hidden: HiddenValues | None, xi: Float[Array, "S m"]) -> Float[Array, "S k"]:
    """Those of `with_hidden`'s shape functions. The last variables give the hidden values."""
    if hidden is None:
        return xi
    return jnp.hstack([xi[:, : -hidden.terms], hidden(xi[:, -hidden.terms :]).T])


def gaussian_columns(latent: Latent, shapes: Shapes, points: Points) -> Columns:
    """The basis and the mean at the points."""

    def block(points: Points) -> Columns:
        basis = shapes(points)
        mean = latent.mean(points)
        affine = latent.transform.affine(points)
        shift, scale, *_ = affine
        if not latent.transform.marginals:
            basis = scale[..., None] * basis
            mean = shift + scale * mean
        if not latent.transform.marginals or latent.transform.is_bare:
            affine = ()
        return Columns(jnp.concatenate([basis, mean[..., None]], axis=-1), affine)

    return map_blocks(block, points, shapes.width + latent.width)


def to_physical(transform: Transform, gaussian: Array, affine: Affine) -> Float[Array, "S P n"]:
    """Physical values from Gaussian ones. Without marginals, the columns already give them."""
    return transform.to_physical(gaussian, affine) if transform.marginals else gaussian


@jit
def evaluate(
    shared: tuple[Transform, HiddenValues | None],
    kept: tuple[Columns, Array | None],
    xi: Float[Array, "S m"],
) -> Float[Array, "S P n"]:
    """Samples at the points, or their averages over cells with the weights `(cells, q)`."""
    transform, hidden = shared
    columns, weights = kept
    xi = coefficients(hidden, xi)
    if weights is not None:
        columns = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), columns)
    # As plain matrices, or XLA transposes the result.
    matrix = columns.matrix.reshape(-1, columns.matrix.shape[-1])
    padded = jnp.pad(xi, ((0, 0), (0, matrix.shape[1] - xi.shape[1])), constant_values=1)
    gaussian = dot(padded, matrix.T)
    gaussian = gaussian.reshape(len(xi), *columns.matrix.shape[:2])
    values = to_physical(transform, gaussian, columns.affine)
    if weights is None:
        return values

    def average(values: Array) -> Array:
        return jnp.sum(values.reshape(len(xi), *weights.shape, -1) * weights[..., None], axis=2)

    return cell_means(transform, values, average)


class BoundExpansion(FieldMap):
    """An expansion at fixed points, as `Expansion.at` and `Expansion.cell_averages` return it.

    Attributes:
        eigenvalues: Those of the expansion.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> bound = expansion.at([1.0, 2.0, 7.5])
        >>> bound([1.0, -0.5]).shape
        (3, 1)
    """

    eigenvalues: Float[Array, " m"]
    _transform: Transform  # for its marginals: the rest is already in the columns
    _columns: Columns  # for cell averages, with the axes (cells, q) in place of P
    _weights: Float[Array, "cells q"] | None
    _hidden: HiddenValues | None = None

    @property
    def terms(self) -> int:
        return self.eigenvalues.shape[-1] + (self._hidden.terms if self._hidden else 0)

    def basis(self) -> Float[Array, "P n m"]:
        """The basis functions at the points, or their averages over the cells.

        Returns:
            An array `(P, n, m)`, in the units of the Gaussian field. Bounds and some noisy readings
            act through their variables in a way that is not linear. Their columns only give the
            right covariance.
        """
        basis = self._columns.matrix[..., :-1]
        if self._hidden is not None:
            modes, hidden = jnp.split(basis, [len(self.eigenvalues)], axis=-1)
            factor = qr(self._hidden.spread().T)[1].T
            factor *= jnp.sign(jnp.diagonal(factor))
            factor = jnp.pad(factor, ((0, 0), (0, self._hidden.terms - factor.shape[1])))
            basis = jnp.concatenate([modes, dot(hidden, factor)], axis=-1)
        if self._weights is None:
            return basis
        return jnp.sum(basis * self._weights[..., None, None], axis=1)

    @property
    def _size(self) -> int:
        return self._columns.size

    @property
    def _evaluator(self) -> Evaluator:
        shape = len(self._columns.matrix), len(self._transform.names)
        columns = self._columns if on_cpu() else _aligned(self._columns)
        return Evaluator(evaluate, (self._transform, self._hidden), (columns, self._weights), shape)


def _aligned(columns: Columns) -> Columns:
    """With terms of 0 at the end, up to a multiple of `ALIGNED_TERMS`."""
    *others, terms = columns.matrix.shape
    zeros = [(0, 0)] * len(others) + [(0, -terms % ALIGNED_TERMS)]
    return replace(columns, matrix=jnp.pad(columns.matrix, zeros))


def averaged(bound: BoundExpansion, weights: Float[np.ndarray, "cells q"]) -> BoundExpansion:
    """Its averages over cells, each of which has q of its points in turn."""
    columns = jax.tree.map(lambda x: x.reshape(*weights.shape, *x.shape[1:]), bound._columns)
    shares = to_device(weights / weights.sum(axis=1, keepdims=True))
    return replace(bound, _columns=columns, _weights=shares)


@only_if_concrete
def check_finite(latent: Latent, values: Array) -> None:
    """Raise if a user's kernel, which was checked only at the nodes, is not finite elsewhere."""
    if not is_known_valid(latent.kernel) and not jnp.isfinite(values).all():
        raise ValueError("The kernel is not finite between the nodes and some of these points.")
