"""The element methods compared by Li and Der Kiureghian (1992), whose equation numbers these are.

Each describes the field by a vector v of point values or element averages. `terms` truncates the
spectral decomposition of v (Eq. 8); without it all its modes are kept.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._domains.box import Box
from .._domains.mesh import Mesh
from .._domains.nodes import Nodes, as_nodes
from .._domains.point_location import Locator, as_mesh
from .._fields.field import RandomField
from .._gaussian.kriging.shape_functions import NodalShapes, Shapes, values_of
from .._gaussian.latent import Latent
from .._model.kernels.covariance import Covariance, blocks_of, matrix_of
from .._numerics.eigen.leading_modes import leading_modes
from .._numerics.eigen.sign_convention import probe_overlaps, relative_positions
from .._numerics.linalg.arithmetic import dot, einsum
from .._numerics.linalg.operators import Operator
from .._numerics.neighbours.local_systems import interpolation_weights
from .._utils.arrays import ArrayLike, to_device
from .._utils.checks import as_count
from .._utils.compiling import jit
from .._utils.modules import replace
from .._utils.points import Points, as_points, map_blocks
from .._utils.progress import announce
from .decomposition import Options, plan_solver
from .eole_and_kl import as_terms, assemble, checked, expand, with_data, without_data
from .expansion import Expansion, as_latent
from .kernel_operator import KernelOperator
from .same_variables import Optimal, Recipe, nodal_sums, weights_of, with_variances
from .spectrum import SolvedModes, Spectrum, single_spectrum

# The default quadrature has about this many points in a whole mesh, so that its matrix is quick.
AVERAGING_POINTS = 6000


class Piecewise(Shapes):
    """One value per cell or, with `interpolate`, values at the corners (Eqs. 1-3)."""

    locator: Locator
    values: Float[Array, "E n m"]
    interpolate: bool = eqx.field(static=True)

    def __call__(self, points: Points) -> Float[Array, "P n m"]:
        def block(points: Points) -> Array:
            if not self.interpolate:
                return self.values[self.locator.locate(points)]
            corners, weights = self.locator.interpolate(points)
            return einsum("pk,pkim->pim", weights, self.values[corners])

        return map_blocks(block, points, self.width)

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        return Piecewise(self.locator, dot(self.values, matrix), self.interpolate)

    @property
    def width(self) -> int:
        return self.locator.width + 8 * self.values[0].size

    def anchors(self, shares: Float[Array, " K"]) -> Points:
        return self.locator.vertices.at_fractions(shares)


class Neighbourhood(Shapes):
    """Eq. 14 with only the nodes nearest to each point."""

    kernel: Covariance
    nodes: Points
    values: Float[Array, "N n m"]
    count: int = eqx.field(static=True)

    def __call__(self, points: Points) -> Float[Array, "P n m"]:
        n = self.values.shape[1]
        order = self.count * n

        def at(offset: Array) -> Array:
            point = Points(points.origin, offset[None])
            distance = jnp.sum((self.nodes.offsets - point.relative_to(self.nodes)) ** 2, axis=1)
            nearest = jax.lax.top_k(-jax.lax.stop_gradient(distance), self.count)[1]
            near = self.nodes.take(nearest)
            among = matrix_of(self.kernel, near, near).reshape(order, order)
            cross = matrix_of(self.kernel, near, point).reshape(order, n)
            weights = interpolation_weights(among, cross)
            return dot(weights.T, self.values[nearest].reshape(order, -1))

        return map_blocks(lambda block: jax.vmap(at)(block.offsets), points, self.width)

    def combine(self, matrix: Float[Array, "m k"]) -> Shapes:
        return Neighbourhood(self.kernel, self.nodes, dot(self.values, matrix), self.count)

    @property
    def width(self) -> int:
        count, n, m = self.values.shape
        return count + self.count * n * (self.count * n + m)

    def anchors(self, shares: Float[Array, " K"]) -> Points:
        return self.nodes.at_fractions(shares)


class FromValues(Recipe):
    """For shapes that are made of v: the optimal ones at the `places`, in the method's order."""

    places: Points

    def redone(self, latent: Latent, built: Spectrum) -> Spectrum:
        assert built.projection is not None
        optimal = Optimal(self.nodes).redone(latent, built._replace(shapes=built.projection))
        shapes = replace(built.shapes, values=optimal.shapes(self.places))
        if isinstance(shapes, Neighbourhood):
            shapes = replace(shapes, kernel=latent.kernel)
        return optimal._replace(shapes=shapes, projection=optimal.shapes)


class FromAverages(Recipe):
    """For variables that are sums of the elements' averages. The nodes are their Gauss points."""

    shares: Float[Array, "E q"]

    def redone(self, latent: Latent, built: Spectrum) -> Spectrum:
        weights = weights_of(built.projection or built.shapes)
        optimal, _ = nodal_sums(latent.kernel, self.nodes, weights).whitened()
        averages = _averaged(optimal, self.nodes.points, self.shares)
        values = jnp.sum(averages**2, axis=(0, 1))
        spectrum = with_variances(built, optimal, values, averages[..., 0].size)
        if built.projection is None:
            return spectrum
        return spectrum._replace(shapes=replace(built.shapes, values=averages), projection=optimal)


def _averaged(shapes: Shapes, points: Points, shares: Float[Array, "E q"]) -> Float[Array, "E n m"]:
    values = shapes(points)
    return einsum("eq,eqim->eim", shares, values.reshape(*shares.shape, *values.shape[1:]))


class _Averages(Operator):
    """The covariance of the element averages, each a weighted sum over its own points."""

    points: KernelOperator
    shares: Float[Array, "E q"]

    @property
    def size(self) -> int:
        return self.points.size // self.shares.shape[1]

    def spread(self, vectors: Float[Array, "N k"]) -> Float[Array, "n Eq k"]:
        """The transpose of averaging: each element's value, spread over its points by weight."""
        k = vectors.shape[1]
        spread = vectors.reshape(-1, len(self.shares), 1, k) * self.shares[..., None]
        return spread.reshape(len(spread), -1, k)

    def apply(self, vectors: Float[Array, "N k"]) -> Float[Array, "N k"]:
        k = vectors.shape[1]
        products = self.points.apply(self.spread(vectors).reshape(-1, k))
        by_cell = products.reshape(-1, *self.shares.shape, k)
        return jnp.sum(by_cell * self.shares[..., None], 2).reshape(-1, k)

    def dense(self) -> Float[Array, "N N"]:
        kernel = self.points.kernel
        points = self.points.nodes

        def against_all(block: Points) -> Array:
            blocks = blocks_of(kernel, block, points)
            rows = [
                [jnp.sum(b.reshape(-1, *self.shares.shape) * self.shares, 2) for b in r]
                for r in blocks
            ]
            return jnp.moveaxis(jnp.array(rows), 2, 0)

        rows = map_blocks(against_all, points, len(points) * kernel.components**2)
        matrix = einsum(
            "eq,eqijf->iejf", self.shares, rows.reshape(*self.shares.shape, *rows.shape[1:])
        )
        return matrix.reshape(self.size, self.size)


@jit
def _average_spectrum(
    kernel: Covariance, points: Points, shares: Array, centres: Points, terms: int
) -> tuple[Spectrum, Float[Array, "E n m"]]:
    """The optimal shape functions on element averages (Eq. 23), and their own averages."""
    operator = _Averages(KernelOperator(kernel, points), shares)
    solver = plan_solver(operator.size, terms, Options("dense" if operator.size < 4000 else "auto"))
    modes = leading_modes(operator, terms, solver)
    shapes = NodalShapes(kernel, points, operator.spread(modes.whitening))
    overlaps = probe_overlaps(modes, relative_positions(centres), 0)
    trace = to_device(operator.size)  # of the point values, so that averaging counts as a loss
    factor = SolvedModes(
        modes.values, shapes, overlaps, modes.converged, trace, modes.negative, None, solver
    )
    spectrum = single_spectrum(factor, terms)
    return spectrum, _averaged(spectrum.shapes, points, shares)


def _from_nodes(
    method: str, field: RandomField, nodes: ArrayLike, terms: Any, build: Any
) -> Expansion:
    """EOLE on the nodes gives v and `Cov[Z(t), ξ]`; `build` makes the method's shapes from v."""
    recipe = FromValues(as_nodes(nodes), as_points(nodes))
    optimal = expand(method, without_data(field), recipe.nodes, terms, Options())
    points = recipe.places
    shapes = build(optimal, points, values_of(optimal._shapes, points))
    expansion = replace(optimal, _shapes=shapes, _projection=optimal._shapes, _source=recipe)
    return with_data(expansion, field)


def midpoint(
    field: RandomField,
    domain: Mesh | Box | ArrayLike,
    terms: int | None = None,
    *,
    cells: ArrayLike | None = None,
) -> Expansion:
    """The midpoint method: in each element, the field's value at its centroid.

    See Li and Der Kiureghian (1992, Eq. 1).

    Args:
        field: The random field, with or without data.
        domain: A `Mesh`, a `Box`, or the corners that `box.grid(counts)` gives.
        terms: The number of variables to keep, by a spectral decomposition (Eq. 8). By default,
            all.
        cells: For a box, the number of elements: one count, or one for each axis.

    Returns:
        An `Expansion`.

    Raises:
        ValueError: If there are more terms than the nodes allow, or the field does not suit them.
        ConvergenceError: If the eigensolver does not converge.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> rf.midpoint(field, rf.Box(0, 10), cells=3).terms
        3
    """
    mesh = as_mesh(domain, cells)
    return _from_nodes(
        "midpoint", field, mesh.centroids, terms, lambda *v: Piecewise(Locator(mesh), v[-1], False)
    )


def shape_function(
    field: RandomField,
    domain: Mesh | Box | ArrayLike,
    terms: int | None = None,
    *,
    cells: ArrayLike | None = None,
) -> Expansion:
    """The shape function method: the values at the elements' corners, interpolated linearly.

    See Li and Der Kiureghian (1992, Eq. 3).

    Args:
        field: The random field, with or without data.
        domain: A `Mesh`, a `Box`, or the corners that `box.grid(counts)` gives.
        terms: The number of variables to keep, by a spectral decomposition (Eq. 8). By default,
            all.
        cells: For a box, the number of elements: one count, or one for each axis.

    Returns:
        An `Expansion`.

    Raises:
        ValueError: If there are more terms than the nodes allow, or the field does not suit them.
        ConvergenceError: If the eigensolver does not converge.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> rf.shape_function(field, rf.Box(0, 10), cells=2).terms
        3
    """
    mesh = as_mesh(domain, cells)
    corners = mesh.quadrature(rule="trapezoid").points
    return _from_nodes(
        "shape_function", field, corners, terms, lambda *v: Piecewise(Locator(mesh), v[-1], True)
    )


def spatial_average(
    field: RandomField,
    domain: Mesh | Box | ArrayLike,
    terms: int | None = None,
    *,
    cells: ArrayLike | None = None,
    order: int | None = None,
    optimal: bool = False,
) -> Expansion:
    """The spatial averaging method: in each element, the Gaussian field's average over it.

    See Li and Der Kiureghian (1992, Eq. 2).

    Args:
        field: The random field, with or without data.
        domain: A `Mesh`, a `Box`, or the corners that `box.grid(counts)` gives.
        terms: The number of variables to keep, by a spectral decomposition (Eq. 8). By default,
            all.
        cells: For a box, the number of elements: one count, or one for each axis.
        order: The number of Gauss points along each axis of an element. By default, as many as a
            few thousand in all allow.
        optimal: Whether to give the optimal linear estimate from those averages instead (Eq. 23).

    Returns:
        An `Expansion`.

    Raises:
        ValueError: If there are more terms than the nodes allow, or the field does not suit them.
        ConvergenceError: If the eigensolver does not converge.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> rf.spatial_average(field, rf.Box(0, 10), cells=3).terms
        3
    """
    mesh = as_mesh(domain, cells)
    prior = without_data(field)
    count = len(mesh.centroids)
    if order is None:
        # Gauss points on an axis of a cell: no more than these, by the dimension of the cells.
        most = (128, 24, 8)[mesh._rank - 1]
        order = int(np.clip((AVERAGING_POINTS / count) ** (1 / mesh._rank), 2, most))
    inside, weights = mesh._gauss(as_count("order", order))
    points = as_points(inside.reshape(weights.size, -1))
    latent = as_latent(prior, points)
    size = count * field.components
    announce(f"solving for the averages over {count:,} cells, from {len(points):,} points")
    shares = to_device(weights / weights.sum(axis=1, keepdims=True))
    spectrum, values = _average_spectrum(
        latent.kernel,
        points,
        shares,
        as_points(mesh.centroids),
        as_terms(size if terms is None else terms, size, "elements"),
    )
    if not optimal:
        shapes = Piecewise(Locator(mesh), values, False)
        spectrum = spectrum._replace(shapes=shapes, projection=spectrum.shapes)
    recipe = FromAverages(Nodes(points, None, None, None, False, True), shares)
    expansion = assemble("spatial_average", prior, latent, spectrum, count, recipe)
    return with_data(checked(expansion, all_modes=terms is None), field)


def ole(field: RandomField, nodes: ArrayLike, *, neighbours: int | None = None) -> Expansion:
    """Optimal linear estimation from the values at nodes. It is EOLE with every mode.

    See Li and Der Kiureghian (1992, Eq. 14).

    Args:
        field: The random field, with or without data.
        nodes: The points `(N, d)` whose values stand for the field.
        neighbours: Estimates each point from only this many nearest nodes. By default, from all.

    Returns:
        An `Expansion`.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> rf.ole(field, [0.0, 5.0, 10.0]).terms
        3
    """
    if neighbours is None:
        return expand("ole", field, as_nodes(nodes), None, Options())
    count = as_count("neighbours", neighbours)

    def build(optimal: Expansion, points: Points, values: Array) -> Shapes:
        return Neighbourhood(optimal._latent.kernel, points, values, min(count, len(points)))

    return _from_nodes("ole", field, nodes, None, build)
