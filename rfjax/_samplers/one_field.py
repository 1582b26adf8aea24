"""One field at fixed points, as a function of as many variables as its variance takes."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fields.designs.batches import SHARED_PASS, default_batch
from .._fields.field import RandomField, expect_field
from .._fields.preparation import checked_prior, data_of, unconditioned
from .._gaussian.cell_averages import cell_means
from .._gaussian.errors.measure import Checks, Errors, larger, measure
from .._gaussian.factors.kernel_parts import with_substitute
from .._gaussian.linear_map import LinearMap, covariance_rows
from .._gaussian.readings.hidden import HiddenValues
from .._gaussian.readings.observations import Data
from .._gaussian.trials import refitted
from .._model.marginals.transform import Affine, Transform
from .._model.parameters.declared import with_array_leaves
from .._numerics.linalg.arithmetic import einsum
from .._utils.arrays import to_device, traced
from .._utils.backend import on_cpu
from .._utils.checks import only_if_concrete
from .._utils.compiling import jit
from .._utils.messages import precision_hint, warn
from .._utils.modules import replace
from .._utils.points import map_rows
from . import leading_variables
from .base import Sampler, SamplerReport

SLACK = 2  # times its tolerance, up to which a structure serves other parameter values


class OneField(Sampler):
    """The sampler of one field with known parameters."""

    _linear: LinearMap
    _checks: Checks
    _transform: Transform  # for its marginals: the rest is in `_affine`
    _affine: Affine  # with one row for all points, if nothing varies
    _mean: Float[Array, "Q n"] | None  # of Z given the data
    _directions: Float[Array, "m M"] | None  # of the leading variables

    @property
    def terms(self) -> int:
        return self._leading + self._linear.terms + (self._hidden.terms if self._hidden else 0)

    @property
    def _hidden(self) -> HiddenValues | None:
        return self._linear.hidden

    def with_field(self, field: RandomField) -> "OneField":
        expect_field(field)
        if field.components != len(self._transform.names):
            raise ValueError(
                f"The field has {field.components} components, and this sampler was built for "
                f"{len(self._transform.names)}. Make a new one with rf.sampler."
            )
        linear = self._linear
        field = with_array_leaves(field)
        data, same = matched_data(data_of(field), linear.data)
        prior = checked_prior(field if same is None else unconditioned(field), linear.sites)
        drawn = with_substitute(prior, self._checks.lags)
        linear = refitted(linear, drawn, data, field.unknown_mean)
        measured = measure(linear, prior.kernel, drawn.kernel, self._checks)
        errors = functools.reduce(Errors.joined, (found for _, found in measured), Errors())
        if same is not None:
            errors = Errors(*(jnp.where(same, error, jnp.inf) for error in errors))
        # The text is static, and the two samplers must have one structure.
        checked = self.report.checked
        result = assemble(prior.transform, linear, self._checks, errors, checked, self._leading)
        if not traced(errors):
            return result
        gate = jnp.where(jnp.max(jnp.array(errors)) <= SLACK * self._checks.tolerance, 1, jnp.nan)
        factor = jax.tree.map(lambda x: gate * x if eqx.is_inexact_array(x) else x, linear.factor)
        return replace(result, _linear=replace(linear, factor=factor))

    @property
    def _leading(self) -> int:
        return 0 if self._directions is None else self._directions.shape[-2]

    @property
    def _outputs(self) -> int:
        return self._linear.outputs

    @property
    def _names(self) -> tuple[str, ...]:
        return self._transform.names

    @property
    def _batch_size(self) -> int:
        """At most one block. A CPU's cache suits fewer samples, if they are small."""
        block = self._linear.block
        return min(default_batch(self.terms, SHARED_PASS), block) if on_cpu() else block

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        linear = self._linear
        transform = self._transform
        hidden = self._hidden

        def block(xi: Array) -> Array:
            xi, own = jnp.split(xi, [self._leading + linear.terms], axis=1)
            shifts = 0.0 if hidden is None else hidden.at_entries(hidden(own))
            if self._directions is not None:
                xi = leading_variables.rotated(xi, self._directions)
            z = jnp.moveaxis(linear(xi, shifts), -1, 0)
            if self._mean is not None:
                z = z + self._mean
            values = transform.to_physical(z, self._affine)
            cells = linear.cells
            return values if cells is None else cell_means(transform, values, jax.vmap(cells))

        return map_rows(block, xi, linear.block)

    @jit
    def _covariance(self, index: Int[Array, " k"]) -> Float[Array, "k n P n"]:
        linear = self._linear
        scale = self._affine[1]
        shape = (linear.outputs, scale.shape[1])
        units = 1 if self._transform.marginals else scale[..., None]

        def gaussian(xi: Array) -> Array:
            return linear.averaged(units * linear(xi))

        def rows(entries: Array) -> Array:
            return jnp.moveaxis(covariance_rows(gaussian, linear.terms, shape, entries), -1, 0)

        entries = (shape[1] * index[:, None] + jnp.arange(shape[1])).ravel()
        found = map_rows(rows, entries, linear.block)
        if (hidden := self._hidden) is not None:

            def kriged(spread: Float[Array, "S R"]) -> Float[Array, "S P n"]:
                assert linear.kriging is not None
                z = linear.kriging(hidden.at_entries(spread.T), linear.points)
                return jnp.moveaxis(linear.averaged(units * z), -1, 0)

            spread = map_rows(kriged, hidden.spread().T, linear.block)
            found += einsum("sk,spj->kpj", spread.reshape(len(spread), -1)[:, entries], spread)
        return found.reshape(len(index), shape[1], *shape)

    @jit
    def _leading_variances(self) -> Float[Array, " m"]:
        """The variance that each leading variable gives."""
        assert self._directions is not None
        linear = self._linear
        return map_rows(
            lambda rows: jnp.sum(linear.at_outputs(rows) ** 2, (0, 1)),
            self._directions,
            linear.block,
        )

    def _with_leading(self, count: int) -> "OneField":
        """With only the first of its leading variables."""
        assert self._directions is not None
        return replace(self, _directions=self._directions[:count] if count else None)


def matched_data(new: Data | None, old: Data | None) -> tuple[Any, Any]:
    """The new values in the old layout, and whether they fit it.

    Concrete data that do not fit raise an error, so the second result is None unless they are
    traced.
    """
    if new is None and old is None:
        return None, None
    problem = ValueError(
        "with_field needs data at the points of the sampler's own, with the same gaps and bounds, "
        "and the same values exact; or none, if it has none. Pass field.condition(data), or make a "
        "new sampler."
    )
    if new is None or old is None or new.values.shape != old.values.shape:
        raise problem
    if new.sites.dimension != old.sites.dimension or (new.censored is None) != (
        old.censored is None
    ):
        raise problem
    kinds = {"has_noise": new.has_noise, "relative": new.relative}
    data = replace(old, values=new.values, noise=new.noise, censored=new.censored, **kinds)
    if not traced(new, old):
        parts = [(x.points, x.entries, x.noisy, x.censored, x.uppers) for x in (new, old)]
        if not all(map(np.array_equal, *parts)):
            raise problem
        return data, None
    moved = jnp.abs(new.sites.relative_to(old.sites) - old.sites.offsets).max()
    gaps = jnp.isnan(new.values) == jnp.isnan(old.values)
    gaps &= new.censored is None or new.censored == old.censored
    # An entry that was exact has no variable for a noise.
    stay_exact = old.gather(jnp.broadcast_to(new.noise, new.values.shape)).at[old.noisy].set(0) == 0
    return data, gaps.all() & stay_exact.all() & (moved <= 1e-6 * jnp.abs(old.sites.absolute).max())


def assemble(
    transform: Transform,
    linear: LinearMap,
    checks: Checks,
    errors: Errors,
    checked: str,
    count: int,
) -> OneField:
    """The sampler, with `count` leading variables."""
    report = SamplerReport(
        linear.factor.name,
        to_device(errors.variance),
        larger(errors.entry, errors.pair),
        larger(errors.average, errors.kriging),
        checked,
    )
    _check_errors(errors, checks.tolerance)
    rows = None
    if count:
        rows, converged = leading_variables.directions(linear, len(transform.names), count)
        _check_leading(converged, count)
    bare = replace(transform, mean=None, std=None, variance=None)
    work = linear.terms * (len(linear.data.entries) if linear.data else 1)
    return OneField(report, linear, checks, bare, *jit(_offsets, work)(transform, linear), rows)


@only_if_concrete
def _check_errors(errors: Errors, tolerance: float) -> None:
    if errors.worst == np.inf:
        raise ValueError(
            "The kernel is not finite between some of these points, or the covariance of the data "
            f"near them is singular. Mend the kernel, or give the data a noise.{precision_hint()}"
        )
    if errors.worst > SLACK * tolerance:
        raise ValueError(
            "This sampler's structure does not suit these parameters: it is off by up to "
            f"{errors.worst:.2g} of the variance, and its tolerance is {tolerance:g}. Build it "
            "with rf.sampler(field, where, valid_for=[...]), and list the extreme fields there."
        )


@only_if_concrete
def _check_leading(converged: Array, count: int) -> None:
    if not converged:
        warn(
            f"The {count} leading modes did not converge, since their eigenvalues are nearly "
            "equal. The samples are right, but the first variables are only near those modes."
        )


def _offsets(transform: Transform, linear: LinearMap) -> tuple[Affine, Array | None]:
    """The shift and scale at the points, and the kriged mean of Z."""
    points = linear.points
    kriging = linear.kriging
    affine = transform.affine(points.take(slice(1)) if transform.is_uniform else points)
    if kriging is None:
        return affine, None
    return affine, kriging(kriging.system.values[:, None], points)[..., 0]
