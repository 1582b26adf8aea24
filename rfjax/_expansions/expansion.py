"""The one object that every discretization method returns."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._domains.base import Domain, Quadrature
from .._domains.mesh import Mesh
from .._fields.designs.batches import Batches, chosen_batch, default_batch, require_samples
from .._fields.designs.devices import Evaluator, evaluate, placed, working_on
from .._fields.designs.draw import design_of, draw
from .._fields.designs.field_map import at_variables
from .._fields.field import RandomField, expect_field, observed
from .._fields.preparation import data_of, latent_of, unconditioned
from .._gaussian.kriging.drift import UnknownMeanOption
from .._gaussian.kriging.shape_functions import Shapes
from .._gaussian.latent import Latent
from .._gaussian.readings.observations import Observations, as_data
from .._model.kernels.cross import off_the_edge
from .._numerics.linalg.arithmetic import einsum
from .._utils.arrays import ArrayLike, to_device, to_indices, traced
from .._utils.checks import as_count, expect, only_if_concrete
from .._utils.compiling import jit
from .._utils.limits import require_matrix, require_memory
from .._utils.modules import HashedByIdentity, replace
from .._utils.points import Points, as_points, check_dimension
from . import at_fixed_points, kept_variance
from .at_fixed_points import BoundExpansion, averaged
from .averaging import lost_share, sufficient_order
from .conditioning import hoffmann_ribak
from .report import Report, derivative_guard
from .rescaling import Rescaled
from .same_variables import Recipe
from .spectrum import Spectrum, combined

KEPT_NUMBERS = 2**25  # the largest basis that `batches` keeps: 256 MB in float64
OF_SAMPLE, OF_COVARIANCE = range(2)  # the places in `Report.gradient_error`


class Step(eqx.Module):
    """How an expansion was made of another."""

    base: "Expansion"
    name: str = eqx.field(static=True)  # "with_field", "condition", "rescaled" or "pointwise"


class Expansion(HashedByIdentity):
    r"""A field as a function of a few independent standard normal variables, at any point.

    $$X(t) = g(\mu(t) + H(t)\, \xi)$$

    Here g is the marginal transform. To calibrate a field's parameters, or to sample them, build
    the expansion once and call `with_field` inside the function that is differentiated.

    Attributes:
        field: The field that it stands for.
        eigenvalues: One for each variable, in falling order. Variables that stand for the noise of
            data come last, with the eigenvalue 0. After `with_field`, the variance that each gives.
        report: How it was made, and how well.

    Example:
        >>> import rfjax as rf
        >>> field = rf.RandomField(rf.Exponential(5.0))
        >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
        >>> expansion.sample(0, [1.0, 2.0, 7.5], count=10).shape
        (10, 3, 1)
    """

    field: RandomField
    eigenvalues: Float[Array, " m"]
    report: Report
    _latent: Latent = eqx.field(repr=False)
    _shapes: Shapes = eqx.field(repr=False)  # H(t), standardized
    # c(t) = Cov[Z(t), ξ], or None where the shape functions are optimal and so equal it.
    _projection: Shapes | None = eqx.field(repr=False)
    # How it was made, for `with_field`. A file of format 4 or earlier does not say.
    _source: Recipe | Step | None = eqx.field(repr=False)

    def __repr__(self) -> str:
        report = self.report
        text = f"{report.method}, {self.terms} terms, {report.nodes} nodes, solver {report.solver}"
        if report.mean_error is not None and not traced(report):
            errors = zip(self.field.names, np.asarray(report.mean_error).T)
            text += ", mean error " + ", ".join(f"{name} {np.max(e):.3g}" for name, e in errors)
        return f"Expansion({text})"

    @property
    def terms(self) -> int:
        """The number m of independent standard normal variables."""
        hidden = self._latent.hidden
        return self._modes + (hidden.terms if hidden else 0)

    @property
    def _modes(self) -> int:
        """The variables that have a shape function: all but those of hidden values."""
        return self.eigenvalues.shape[-1]

    def __call__(self, xi: ArrayLike, points: ArrayLike) -> Float[Array, "... P n"]:
        """The field at points, for given values of the variables.

        Args:
            xi: Standard normal variables, of shape `(..., terms)`.
            points: Coordinates of shape `(P, d)`. A flat array is points on a line.

        Returns:
            The field for each row of `xi`, of shape `(..., P, n)`.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> expansion([1.0, -0.5], [1.0, 2.0, 7.5]).shape
            (3, 1)
        """
        targets = self._targets(points)
        each = len(targets) * self.field.components
        return at_variables(lambda xi, on: self._evaluate(xi, targets, on), xi, self.terms, each)

    def sample(
        self,
        key: Any,
        points: ArrayLike,
        count: int = 1,
        design: str = "monte_carlo",
        *,
        device: Any = None,
    ) -> Float[Array, "S P n"]:
        """Draw samples at points, for the variables `rf.draw(key, count, terms, design)`.

        Args:
            key: A seed or a JAX key.
            points: Coordinates of shape `(P, d)`. A flat array is points on a line.
            count: The number S of samples.
            design: How the variables are drawn: one of the designs of `rf.draw`.
            device: A `jax.Device` to work on, or a `NamedSharding` over the samples and the points
                of the result. By default, JAX's own choice.

        Returns:
            The samples, of shape `(S, P, n)`.

        Raises:
            ValueError: If they would not fit in memory. Use `batches` then.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> expansion.sample(0, [1.0, 2.0, 7.5], count=10).shape
            (10, 3, 1)
        """
        targets = self._targets(points)
        require_samples(as_count("count", count), len(targets) * self.field.components, device)
        with working_on(device):
            return self._evaluate(draw(key, count, self.terms, design), targets, device)

    def batches(
        self,
        key: Any,
        points: ArrayLike,
        count: int,
        design: str = "monte_carlo",
        *,
        batch_size: int | None = None,
        device: Any = None,
    ) -> Iterator[Float[Array, "batch P n"]]:
        """The samples of `sample`, a batch at a time, in bounded memory.

        Args:
            key: A seed or a JAX key.
            points: Coordinates of shape `(P, d)`. A flat array is points on a line.
            count: The number S of samples.
            design: How the variables are drawn: one of the designs of `rf.draw`.
            batch_size: The samples in each batch. By default, as many as suit the device's memory.
            device: A `jax.Device` to work on, or a `NamedSharding` over the samples and the points
                of the result. By default, JAX's own choice.

        Returns:
            An iterator over arrays of shape `(batch, P, n)`.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> [len(x) for x in expansion.batches(0, [1.0, 2.0, 7.5], count=10, batch_size=4)]
            [4, 4, 2]
        """
        targets = self._points(points)
        each = len(targets) * self.field.components
        if each * self.terms <= KEPT_NUMBERS:
            return self.at(points).batches(key, count, design, batch_size=batch_size, device=device)
        self._targets(targets)
        # Each batch computes the basis again, so it is larger.
        with working_on(device):
            count = as_count("count", count)
            size = chosen_batch(batch_size, default_batch(each, larger=15), count, device)
            require_samples(size, each, device)
            batches = Batches(design_of(key, count, self.terms, design), range(count), size)
            return map(self._checked, batches.fields(self._evaluator(targets), device))

    def basis(self, points: ArrayLike) -> Float[Array, "P n m"]:
        """The basis functions `H(t)` at points.

        Args:
            points: Coordinates of shape `(P, d)`. A flat array is points on a line.

        Returns:
            An array `(P, n, m)` in the units of the Gaussian field. Those are the physical ones,
            unless the field has marginals.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> expansion.basis([1.0, 2.0, 7.5]).shape
            (3, 1, 2)
        """
        return self.at(points).basis()

    def covariance(self, t: ArrayLike, s: ArrayLike | None = None) -> Float[Array, "P n Q n"]:
        """The covariance `H(t) H(s)ᵀ` that the expansion gives the Gaussian field.

        Args:
            t: The first points, of shape `(P, d)`. A flat array is points on a line.
            s: The second points, of shape `(Q, d)`. By default, `t`.

        Returns:
            An array `(P, n, Q, n)`, to compare with `field.covariance`.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> bool(expansion.covariance([2.0]) < field.covariance([2.0]))
            True
        """
        left = self._at(t).basis()
        right = left if s is None else self._at(s).basis()
        require_matrix(len(left), len(right), self.field.components)
        return guarded(self, einsum("pim,qjm->piqj", left, right), OF_COVARIANCE)

    def at(self, points: ArrayLike) -> BoundExpansion:
        """Keep the basis at some points, for many calls.

        Args:
            points: Coordinates of shape `(P, d)`. A flat array is points on a line.

        Returns:
            A `BoundExpansion`, which has the same calls without `points`.

        Raises:
            ValueError: If the basis would not fit in memory.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> expansion.at([1.0, 2.0, 7.5]).sample(0, count=10).shape
            (10, 3, 1)
        """
        bound = self._at(points)
        matrix = guarded(self, bound._columns.matrix, OF_SAMPLE)
        return replace(bound, _columns=replace(bound._columns, matrix=matrix))

    def cell_averages(self, mesh: Mesh, order: int | None = None) -> BoundExpansion:
        """Like `at`, but for the field's average over each cell. A lognormal's is geometric.

        Args:
            mesh: The cells.
            order: The number of Gauss points along each axis of a cell. By default it is the
                lowest, from 3 up, that gets the variance of the averages right. After `with_field`
                under a transformation, it is that of the expansion as it was built.

        Returns:
            A `BoundExpansion` with one value for each cell.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> mesh = rf.Mesh([0.0, 1.0, 3.0], {"line": [[0, 1], [1, 2]]}, {"sand": [1]})
            >>> expansion.cell_averages(mesh, order=3).sample(0, count=10).shape
            (10, 2, 1)
        """
        expect("mesh", mesh, Mesh, "a Mesh")
        points, weights = cell_rule(self, mesh, order)
        return averaged(self.at(points.reshape(weights.size, -1)), weights)

    def condition(
        self, observations: Observations, *, unknown_mean: UnknownMeanOption = False
    ) -> "Expansion":
        """The expansion given data, by the method of Hoffmann and Ribak.

        Exact data are honoured with any number of terms. Each noisy value adds one variable. A
        bound, or a reading whose noise the marginal bends, adds a few more.

        Args:
            observations: The measured values.
            unknown_mean: False takes the field's mean as known (simple co-kriging). True estimates
                it (ordinary co-kriging), and "linear" estimates a linear trend. A function of one
                point gives covariates (external drift).

        Returns:
            A new expansion. Its `report.captured` is the share of the conditional variance that is
            kept, and it warns if that is small.

        Raises:
            ValueError: If the field cannot have given the data.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, rf.Box(0, 10).grid(41), terms=40)
            >>> given = expansion.condition(rf.Observations([5.0], [1.5]))
            >>> round(given.sample(0, [5.0]).item(), 3)
            1.5
        """
        self.report.check()
        field = observed(self.field, observations, unknown_mean)
        sites = as_data(observations).sites
        check_dimension(sites, self._latent.dimension)
        latent = latent_of(field, sites)
        earlier = data_of(self.field)
        shapes, projection, added = hoffmann_ribak(latent, earlier, self._shapes, self._projection)
        captured = kept_variance.after_conditioning(latent, shapes, self._latent, self._shapes)
        report = replace(self.report, captured=captured, mean_error=None, max_error=None)
        eigenvalues = jnp.pad(self.eigenvalues, (0, added))
        # Conditioning twice gives what conditioning once on all the data does.
        is_second = isinstance(self._source, Step) and self._source.name == "condition"
        source = self._source if is_second else Step(self, "condition")
        return Expansion(field, eigenvalues, report, latent, shapes, projection, source)

    def rescaled(self, *, pointwise: bool = False) -> "Expansion":
        """Restore the variance that truncation lost, at the price of a larger error.

        Args:
            pointwise: Whether to make the variance right at every point. By default the eigenvalues
                are divided by the share that they capture, which is right on average (Vořechovský
                2008, section 2.1).

        Returns:
            A new expansion.

        Example:
            >>> import rfjax as rf
            >>> field = rf.RandomField(rf.Exponential(5.0))
            >>> expansion = rf.eole(field, [0.0, 5.0, 10.0], terms=2)
            >>> round(expansion.rescaled(pointwise=True).covariance([2.0]).item(), 3)
            1.0
        """
        if pointwise:
            shapes: Shapes = Rescaled(self._shapes, self._latent, jnp.eye(self._modes))
        else:
            shapes = combined(self._shapes, jnp.eye(self._modes) / jnp.sqrt(self.report.captured))
        values = self.eigenvalues / self.report.captured
        report = replace(self.report, captured=to_device(1.0), mean_error=None, max_error=None)
        projection = self._projection or self._shapes
        source = Step(self, "pointwise" if pointwise else "rescaled")
        return Expansion(self.field, values, report, self._latent, shapes, projection, source)

    def with_field(self, field: RandomField) -> "Expansion":
        """The same variables for a field with other parameter values, with no new eigenproblem.

        The variables keep their weights on the values at the nodes, and the field is the optimal
        linear estimate on them. For one ξ it changes smoothly with the parameters. It works under
        `jit`, `vmap`, `grad` and `hessian`, and the error measures stay exact.

        Args:
            field: A field of the same form, with data if this one has them. Its numbers may be
                traced. Invalid ones then give NaN.

        Returns:
            A new expansion, which is conditioned and rescaled as this one was. At this one's own
            field it equals this one. Far from it, `mean_error` shows what a new one would gain.

        Raises:
            ValueError: If the field has another form.

        Example:
            >>> import rfjax as rf
            >>> import jax
            >>> expansion = rf.eole(rf.RandomField(rf.Exponential(5.0)), [0.0, 5.0, 10.0], terms=3)
            >>> def covariance(length):
            ...     changed = expansion.with_field(rf.RandomField(rf.Exponential(length)))
            ...     return changed.covariance([0.0], [5.0]).sum()
            >>> round(float(jax.grad(covariance)(2.5)), 3)
            0.108
        """
        self.report.check()
        _check_form(self.field, field)
        source = self._source
        if source is None:
            raise ValueError(
                "This expansion was saved by an earlier release, without the nodes that with_field "
                "needs. Build it anew, as with rf.discretize(expansion.field, domain)."
            )
        if isinstance(source, Recipe):
            latent = as_latent(field, source.nodes.points)
            built = Spectrum(self.eigenvalues, self._shapes, self.report, self._projection)
            work = len(source.nodes) ** 2 * field.components**2
            values, shapes, report, projection = jit(_redone, work)(source, latent, built)
            _check_variances(values)
            step = Step(self, "with_field")
            return Expansion(field, values, report, latent, shapes, projection, step)
        if source.name == "condition":
            return _conditioned_anew(source.base, field, self.terms)
        changed = source.base.with_field(field)
        if source.name == "with_field":
            return changed
        return changed.rescaled(pointwise=source.name == "pointwise")

    def _points(self, points: ArrayLike | Points) -> Points:
        self.report.check()
        checked_points = as_points(points)
        self._latent.check_points(checked_points)
        return checked_points

    def _targets(self, points: ArrayLike | Points) -> Points:
        """Checked points to sample at, with a warning if the expansion does not hold there."""
        checked_points = self._points(points)
        kept_variance.check_extrapolation(
            self._latent, self._shapes, self.report.captured, checked_points
        )
        return checked_points

    def _at(self, points: ArrayLike) -> BoundExpansion:
        targets = self._targets(points)
        require_memory(
            3 * len(targets) * self.field.components * self.terms,
            f"A basis of {self.terms:,} terms at {len(targets):,} points",
            "Use batches(), which does not keep it, or fewer points at a time.",
        )
        columns = _columns(self._latent, self._shapes, self._modes, targets)
        at_fixed_points.check_finite(self._latent, columns.matrix)
        transform = replace(self._latent.transform, mean=None, std=None, variance=None)
        return BoundExpansion(self.eigenvalues, transform, columns, None, self._latent.hidden)

    def _evaluator(self, points: Points) -> Evaluator:
        shared = self._latent, self._shapes, points.origin
        return Evaluator(_evaluate, shared, points.offsets, (len(points), self.field.components))

    def _evaluate(self, xi: Array, points: Points, device: Any) -> Float[Array, "S P n"]:
        return self._checked(placed(evaluate, self._evaluator(points), device)(xi))

    def _checked(self, values: Float[Array, "S P n"]) -> Float[Array, "S P n"]:
        at_fixed_points.check_finite(self._latent, values)
        return guarded(self, values, OF_SAMPLE)

    def _truncated(self, terms: int) -> "Expansion":
        """The first terms of a concrete expansion."""
        values = np.asarray(self.eigenvalues)
        share = values[:terms].sum() / (values.sum() or 1) * float(self.report.captured)
        report = replace(self.report, captured=to_device(share), rank=to_indices(terms))
        columns = to_device(np.eye(self._modes, terms))
        shapes, projection = (combined(part, columns) for part in (self._shapes, self._projection))
        kept = to_device(values[:terms])
        return replace(
            self, eigenvalues=kept, report=report, _shapes=shapes, _projection=projection
        )


def guarded(expansion: Expansion, values: Array, kind: int) -> Array:
    """The values, without a derivative through the eigenproblem if round-off spoils that."""
    errors = expansion.report.gradient_error
    if errors is None or not traced(expansion.eigenvalues):
        return values
    return values + derivative_guard(expansion.eigenvalues, errors[kind])


def as_latent(field: RandomField, points: Points) -> Latent:
    """The field made ready for an expansion on these points."""
    expect_field(field)
    return latent_of(replace(field, kernel=off_the_edge(field.kernel)), points)


def _check_form(built: RandomField, field: RandomField) -> None:
    expect_field(field)
    if field.components != built.components:
        raise ValueError(
            f"The field has {field.components} components, and this expansion was built for "
            f"{built.components}. Build a new one."
        )
    if built.observations is not None and field.observations is None:
        raise ValueError("This expansion is conditioned on data. Pass field.condition(data).")
    if built.observations is None and field.observations is not None:
        raise ValueError(
            "This expansion has no data. Pass the field without them, and condition the result."
        )


def _redone(recipe: Recipe, latent: Latent, built: Spectrum) -> Spectrum:
    spectrum = recipe.redone(latent, built)
    stale = dict.fromkeys(["mean_error", "max_error", "gradient_error"])
    flags = {"converged": jnp.isfinite(spectrum.values).all(), "splits_tie": jnp.array(False)}
    return spectrum._replace(report=replace(spectrum.report, **flags, **stale))


@only_if_concrete
def _check_variances(values: Float[Array, " m"]) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            "This field is no valid covariance on the expansion's nodes. With marginals, the Nataf "
            "correction can cause that: weaken the cross-correlation, or use gaussian_kernel=True."
        )


def _conditioned_anew(base: Expansion, field: RandomField, terms: int) -> Expansion:
    """For an expansion that `condition` made of `base`."""
    assert field.observations is not None
    if base.field.observations is not None:
        raise ValueError(
            "This expansion got its data in two ways, and with_field cannot tell them apart. Build "
            "it on a field that has them all, or give them all to expansion.condition."
        )
    prior = base.with_field(unconditioned(field))
    result = prior.condition(field.observations, unknown_mean=field.unknown_mean)
    if result.terms != terms:
        raise ValueError(
            f"These data need {result.terms} variables, and the expansion has {terms}. Keep the "
            "same values exact. Under a transformation, a traced noise makes them all noisy."
        )
    return result


def cell_rule(expansion: Expansion, mesh: Mesh, order: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss points and weights in each cell, of this order or else of a sufficient one."""
    if order is None:
        expansion._points(mesh.centroids[:1])
        built = expansion
        while traced(built._shapes) and isinstance(built._source, Step):
            built = built._source.base
        order = sufficient_order(built._latent.kernel, built._shapes, built._modes, mesh)
    return mesh._gauss(as_count("order", order))


def kept_share(expansion: Expansion, rule: Quadrature) -> float:
    """The share of a point's variance that it keeps, on average over the rule."""
    return float(kept_variance.on_rule(expansion._latent, expansion._shapes, rule, pointwise=True))


def lost_in_averages(expansion: Expansion, domain: Domain | Quadrature) -> float:
    """The largest share of an average's variance that it loses: see `averaging`."""
    return lost_share(expansion._latent, expansion._shapes, domain)


@jit
def _columns(latent: Latent, shapes: Shapes, modes: int, points: Points) -> at_fixed_points.Columns:
    shapes = at_fixed_points.with_hidden(latent, shapes, modes)
    return at_fixed_points.gaussian_columns(latent, shapes, points)


@jit
def _evaluate(shared: Any, offsets: Array, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
    latent, shapes, origin = shared
    points = Points(origin, offsets)
    modes = xi.shape[1] - (latent.hidden.terms if latent.hidden else 0)
    shapes = at_fixed_points.with_hidden(latent, shapes, modes)
    xi = at_fixed_points.coefficients(latent.hidden, xi)
    if len(xi) >= xi.shape[1]:  # the basis is then no larger than the result
        columns = at_fixed_points.gaussian_columns(latent, shapes, points)
        return at_fixed_points.evaluate((latent.transform, None), (columns, None), xi)
    # With few samples, contract ξ before the kernel.
    columns = at_fixed_points.gaussian_columns(latent, shapes.combine(xi.T), points)
    gaussian = jnp.moveaxis(columns.matrix[..., :-1], -1, 0) + columns.matrix[..., -1]
    return at_fixed_points.to_physical(latent.transform, gaussian, columns.affine)
