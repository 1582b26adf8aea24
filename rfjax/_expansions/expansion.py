"""The one object that every discretization method returns."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._designs.devices import place
from .._designs.draw import Batches, draw
from .._designs.field_map import (
    at_variables,
    check_batches,
    default_batch,
    in_batches,
    require_samples,
)
from .._domains.base import Domain, Quadrature
from .._domains.mesh import Mesh
from .._fields.field import RandomField, observed
from .._fields.latent import Latent
from .._fields.preparation import data_of, latent_of
from .._kriging.drift import Unknown
from .._kriging.observations import Observations, as_data
from .._kriging.shape_functions import Shapes
from .._linalg.arithmetic import einsum
from .._utils.arrays import Numbers, to_device, to_indices, traced
from .._utils.checks import as_count, expect
from .._utils.limits import require_matrix, require_memory
from .._utils.messages import precision_hint, warn
from .._utils.modules import replace
from .._utils.points import Points, as_points, check_dimension
from . import bound, kept_variance
from .averaging import sufficient_order
from .bound import BoundExpansion
from .conditioning import hoffmann_ribak
from .lost_averages import lost_share
from .report import Report
from .rescaling import Rescaled
from .spectrum import combined

KEPT_NUMBERS = 2**25  # the largest basis that `batches` keeps: 256 MB in float64


class Expansion(eqx.Module):
    """A field as a function of m independent standard normal variables: `g(μ(t) + H(t) ξ)`.

    `g` is the marginal transform. `eigenvalues` fall; variables that stand for the noise of
    conditioning data come last, with eigenvalue 0. To differentiate with respect to a field's
    parameters, build the expansion inside the function that is differentiated.
    """

    field: RandomField
    eigenvalues: Float[Array, " m"]
    report: Report
    _latent: Latent = eqx.field(repr=False)
    _shapes: Shapes = eqx.field(repr=False)  # H(t), standardized
    # c(t) = Cov[Z(t), ξ], or None where the shape functions are optimal and so equal it.
    _projection: Shapes | None = eqx.field(default=None, repr=False)

    def __repr__(self) -> str:
        report = self.report
        text = f"{report.method}, {self.terms} terms, {report.nodes} nodes, solver {report.solver}"
        if report.mean_error is not None and not traced(report):
            errors = zip(self.field.names, np.asarray(report.mean_error).T)
            text += ", mean error " + ", ".join(f"{name} {np.max(e):.3g}" for name, e in errors)
        return f"Expansion({text})"

    @property
    def terms(self) -> int:
        return self.eigenvalues.shape[-1]

    def __call__(self, xi: Numbers, points: Numbers) -> Float[Array, "... P n"]:
        """The field at the points for each row of `xi`, which has shape `(..., m)`."""
        targets = self._targets(points)
        each = len(targets) * self.field.components
        return at_variables(lambda xi, on: self._evaluate(xi, targets, on), xi, self.terms, each)

    def sample(
        self,
        key: Any,
        points: Numbers,
        count: int = 1,
        design: str = "monte_carlo",
        *,
        device: Any = None,
    ) -> Float[Array, "S P n"]:
        """The field at the points for the variables `rf.draw(key, count, self.terms, design)`.

        `device` is a `jax.Device`, or a `NamedSharding` over the samples and points of the result.
        """
        points = self._targets(points)
        require_samples(as_count("count", count), len(points) * self.field.components, device)
        return self._evaluate(draw(key, count, self.terms, design), points, device)

    def batches(
        self,
        key: Any,
        points: Numbers,
        count: int,
        design: str = "monte_carlo",
        *,
        batch_size: int | None = None,
        device: Any = None,
    ) -> Iterator[Float[Array, "batch P n"]]:
        """The samples of `sample`, a batch at a time, in bounded memory."""
        points = self._points(points)
        each = len(points) * self.field.components
        if each * self.terms <= KEPT_NUMBERS:
            return self.at(points).batches(key, count, design, batch_size=batch_size, device=device)
        self._targets(points)
        # Each batch computes the basis again, so it is larger.
        size = default_batch(each // 5 + 1, device) if batch_size is None else batch_size
        variables = check_batches(Batches(key, count, self.terms, design, size), each, device)
        return in_batches(lambda xi, on: self._evaluate(xi, points, on), variables, device)

    def basis(self, points: Numbers) -> Float[Array, "P n m"]:
        """`H(t)` in the units of the Gaussian field: the physical ones, unless it has marginals."""
        return self.at(points).basis()

    def covariance(self, t: Numbers, s: Numbers | None = None) -> Float[Array, "P n Q n"]:
        """`H(t) H(s)ᵀ`, to hold against `field.covariance` before any sampling."""
        left = self.basis(t)
        right = left if s is None else self.basis(s)
        require_matrix(len(left), len(right), self.field.components)
        return einsum("pim,qjm->piqj", left, right)

    def at(self, points: Numbers) -> BoundExpansion:
        """Keep the basis at these points, for many calls."""
        points = self._targets(points)
        require_memory(
            3 * len(points) * self.field.components * self.terms,
            f"A basis of {self.terms:,} terms at {len(points):,} points",
            "Use batches(), which does not keep it, or fewer points at a time.",
        )
        columns = _columns(self._latent, self._shapes, points)
        bound.check_finite(self._latent, columns.matrix)
        transform = replace(self._latent.transform, mean=None, std=None, variance=None)
        return BoundExpansion(self.eigenvalues, transform, columns, None)

    def cell_averages(self, mesh: Mesh, order: int | None = None) -> BoundExpansion:
        """Like `at`, but for the field's average over each cell: geometric where it is lognormal.

        `order` is the number of Gauss points per axis of a cell. By default it is the lowest, from
        3 up, that gets the variance of the averages right.
        """
        expect("mesh", mesh, Mesh, "a Mesh")
        return averaged(self, *cell_rule(self, mesh, order))

    def condition(
        self, observations: Observations, *, unknown_mean: Unknown = False
    ) -> "Expansion":
        """The expansion given the data, by the method of Hoffmann and Ribak.

        Exact data are honoured with any number of terms. Each noisy value adds one variable.
        `report.captured` becomes the share of the conditional variance that is kept.
        """
        self.report.check()
        field = observed(self.field, observations, unknown_mean)
        sites = as_data(observations).sites
        check_dimension(sites, self._latent.dimension)
        latent, earlier = latent_of(field, sites), data_of(self.field)
        shapes, projection, added = hoffmann_ribak(latent, earlier, self._shapes, self._projection)
        captured = kept_variance.after_conditioning(latent, shapes, self._latent, self._shapes)
        report = replace(self.report, captured=captured, mean_error=None, max_error=None)
        eigenvalues = jnp.pad(self.eigenvalues, (0, added))
        return Expansion(field, eigenvalues, report, latent, shapes, projection)

    def rescaled(self, *, pointwise: bool = False) -> "Expansion":
        """Restore the variance that truncation lost, at the price of a larger error.

        By default the eigenvalues are divided by the share that they capture (Vořechovský 2008,
        section 2.1), which is right on average. `pointwise` makes the variance right everywhere.
        """
        if pointwise:
            shapes: Shapes = Rescaled(self._shapes, self._latent, jnp.eye(self.terms))
        else:
            shapes = combined(self._shapes, jnp.eye(self.terms) / jnp.sqrt(self.report.captured))
        values = self.eigenvalues / self.report.captured
        report = replace(self.report, captured=to_device(1.0), mean_error=None, max_error=None)
        projection = self._projection or self._shapes
        return Expansion(self.field, values, report, self._latent, shapes, projection)

    def _points(self, points: Numbers) -> Points:
        self.report.check()
        points = as_points(points)
        self._latent.check_points(points)
        return points

    def _targets(self, points: Numbers) -> Points:
        """Points to sample at."""
        points = self._points(points)
        kept_variance.check_reach(self._latent, self._shapes, self.report.captured, points)
        return points

    def _evaluate(self, xi: Array, points: Points, device: Any) -> Float[Array, "S P n"]:
        shared = self._latent, self._shapes, points.origin
        values = place(_evaluate, shared, points.offsets, xi, len(points), device)
        bound.check_finite(self._latent, values)
        return values

    def _truncated(self, terms: int) -> "Expansion":
        """The first terms of a concrete expansion."""
        values = np.asarray(self.eigenvalues)
        share = values[:terms].sum() / (values.sum() or 1) * float(self.report.captured)
        report = replace(self.report, captured=to_device(share), rank=to_indices(terms))
        columns = to_device(np.eye(self.terms, terms))
        parts = (combined(part, columns) for part in (self._shapes, self._projection))
        return Expansion(self.field, to_device(values[:terms]), report, self._latent, *parts)


def cell_rule(expansion: Expansion, mesh: Mesh, order: int | None) -> tuple[np.ndarray, np.ndarray]:
    if order is None:
        expansion._points(mesh.centroids[:1])
        order = sufficient_order(expansion._latent.kernel, expansion._shapes, expansion.terms, mesh)
    return mesh._gauss(as_count("order", order))


def kept_share(expansion: Expansion, rule: Quadrature, pointwise: bool = False) -> float:
    return float(
        kept_variance.on_rule(expansion._latent, expansion._shapes, rule, pointwise=pointwise)
    )


def lost_in_averages(expansion: Expansion, domain: Domain | Quadrature) -> float:
    return lost_share(expansion._latent, expansion._shapes, domain)


def averaged(expansion: Expansion, points: np.ndarray, weights: np.ndarray) -> BoundExpansion:
    fixed = expansion.at(points.reshape(weights.size, -1))
    columns = jax.tree.map(lambda x: x.reshape(*weights.shape, *x.shape[1:]), fixed._columns)
    shares = to_device(weights / weights.sum(axis=1, keepdims=True))
    return replace(fixed, _columns=columns, _weights=shares)


_columns = eqx.filter_jit(bound.gaussian_columns)


@eqx.filter_jit
def _evaluate(shared: Any, offsets: Array, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
    latent, shapes, origin = shared
    points = Points(origin, offsets)
    if len(xi) >= xi.shape[1]:  # the basis is then no larger than the result
        columns = bound.gaussian_columns(latent, shapes, points)
        return bound.evaluate(latent.transform, (columns, None), xi)
    # With few samples, contract ξ before the kernel.
    columns = bound.gaussian_columns(latent, shapes.combine(xi.T), points)
    gaussian = jnp.moveaxis(columns.matrix[..., :-1], -1, 0) + columns.matrix[..., -1]
    return bound.finish(latent.transform, gaussian, columns.affine)


def checked(expansion: Expansion, *, all_modes: bool = False) -> Expansion:
    """Raise or warn about what the report says, and drop modes at round-off, where that can be."""
    report = expansion.report
    if traced(expansion.eigenvalues, report):
        return expansion
    report.check()
    rank, negative = int(report.rank), float(report.negative)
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
    if rank < expansion.terms:
        if not all_modes:
            warn(
                f"{expansion.terms} terms were asked for, but the covariance has rank {rank} on "
                f"these nodes, so the expansion has {rank}.{precision_hint()}"
            )
        return expansion._truncated(rank)
    if report.splits_tie and not all_modes:
        warn(
            f"terms={rank} cuts through tied eigenvalues. The expansion is valid, but which of the "
            "tied modes it keeps is arbitrary and it has no derivative. Take a term more or fewer."
        )
    return expansion
