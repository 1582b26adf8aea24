"""What `rf.sampler` returns."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fields.designs.devices import Evaluator
from .._fields.designs.field_map import FieldMap, at_variables
from .._utils.arrays import ArrayLike, to_indices, traced
from .._utils.compiling import jit
from .._utils.limits import require_matrix
from .._utils.messages import show

# A function of a layer's index and its values, which may add columns to them.
Extend = Callable[[int, Float[Array, "S p n"]], Float[Array, "S p k"]]
ValuesAndLayers = tuple[Float[Array, "S P k"], Int[Array, "S P"]]


def unchanged(_: int, values: Float[Array, "S p n"]) -> Float[Array, "S p n"]:
    return values


class SamplerReport(eqx.Module):
    """The largest errors found in the Gaussian field.

    Attributes:
        method: How the field is drawn, such as "circulant" or "sparse(32 neighbours)".
        variance_error: In the variance at a point, as a share of that variance.
            The average may be of any weighted sum of the components.
        covariance_error: In the covariance of two points, as a share of the product of their stds.
        average_error: In the variance of an average over a region, as a share of that variance.
            It is None in a sampler from a file of format 2, until `with_field` measures it.
        checked: In words, where the errors were measured.

    With data, the variances and stds are the conditional ones. With a posterior, the errors are
    the largest for its central parameters and for its most extreme lengths.

    Example:
        >>> import rfjax as rf
        >>> report = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0]).report
        >>> bool(report.average_error < 0.02)
        True
    """

    method: str = eqx.field(static=True)
    variance_error: Float[Array, ""]
    covariance_error: Float[Array, ""]
    average_error: Float[Array, ""] | None = None
    checked: str = eqx.field(static=True, default="")


class Sampler(FieldMap):
    """A field at fixed points as a function of standard normal variables, with all its variance.

    `rf.sampler` and `rf.read_sampler` make one.

    Attributes:
        report: How it draws, and the largest errors that were found in it.

    Example:
        >>> import rfjax as rf
        >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
        >>> sampler.terms, sampler.sample(0, count=10).shape
        (3, (10, 3, 1))
    """

    report: SamplerReport

    def __repr__(self) -> str:
        report = self.report
        text = f"{report.method}, {self._outputs:,} points, {self.terms:,} terms"
        if not traced(report):
            text += f", covariance error {np.max(report.covariance_error):.2g}"
            if report.average_error is not None:
                text += f", average error {np.max(report.average_error):.2g}"
        return f"Sampler({text})"

    def covariance(self, index: ArrayLike) -> Float[Array, "k n P n"]:
        """Rows of the covariance of the Gaussian field, as it is drawn.

        Args:
            index: The index of one of the sampler's points, or a list of k of them.

        Returns:
            The covariance between those points and all, of shape `(k, n, P, n)`.

        Raises:
            TypeError: If the sampler is that of a posterior, which has no one covariance.

        Example:
            >>> import rfjax as rf
            >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
            >>> round(float(sampler.covariance(0)[0, 0, 1, 0]), 2)
            0.61
        """
        count = self._outputs
        n = len(self._names)
        rows = jnp.atleast_1d(jnp.asarray(index)) if traced(index) else np.atleast_1d(index)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not rows.size:
            raise TypeError(f"index must be one or a list of whole numbers, got {index!r:.60}.")
        if not traced(rows) and not ((-count <= rows) & (rows < count)).all():
            raise ValueError(f"index must be below the {count:,} points, got {show(rows)}.")
        require_matrix(len(rows), count, n)
        return self._covariance(to_indices(rows % count))

    def layers(self, xi: ArrayLike) -> Int[Array, "... P"]:
        """The index of each point's layer, for given values of the variables.

        Args:
            xi: Standard normal variables, of shape `(..., terms)`.

        Returns:
            Integers of shape `(..., P)`, which count the layers from 0 in the order given. With
            averages, a cell has the layer with the largest share. One field is the layer 0.

        Example:
            >>> import rfjax as rf
            >>> soil = rf.RandomField(rf.Exponential(2.0))
            >>> site = rf.Strata({"clay": soil, "sand": soil}, bottoms=[-3.0])
            >>> sampler = rf.sampler(site, [[0, -1], [0, -5]])
            >>> sampler.layers(rf.draw(0, 2, sampler.terms)).tolist()
            [[0, 1], [0, 1]]
        """
        return at_variables(lambda rows, _: _layers_of(self, rows), xi, self.terms, self._outputs)

    @abc.abstractmethod
    def with_field(self, field: Any) -> "Sampler":
        """The sampler of a field with other parameter values, on the same structure.

        The order of the points, the neighbours and the padding stay. So it works under `jit`,
        `grad` and `vmap`.

        Args:
            field: A field of the same form. A conditional one needs its data at the same points.

        Returns:
            A new sampler, whose `report` has its errors. Under a transformation its values are NaN
            if those pass twice the tolerance, or if the parameters are invalid.

        Raises:
            ValueError: If its errors pass twice the tolerance. Give `rf.sampler` the extreme fields
                as `valid_for`.
            TypeError: If the sampler is that of a posterior.

        Example:
            >>> import rfjax as rf
            >>> sampler = rf.sampler(rf.RandomField(rf.Exponential(2.0)), [0.0, 1.0, 5.0])
            >>> longer = sampler.with_field(rf.RandomField(rf.Exponential(4.0)))
            >>> round(float(longer.covariance(0)[0, 0, 1, 0]), 2)
            0.78
        """

    @property
    @abc.abstractmethod
    def _outputs(self) -> int:
        """The number P of points or cells."""

    @property
    @abc.abstractmethod
    def _names(self) -> tuple[str, ...]:
        """The names of the components."""

    @abc.abstractmethod
    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        """The samples for these rows of variables."""

    @abc.abstractmethod
    def _covariance(self, index: Int[Array, " k"]) -> Float[Array, "k n P n"]:
        """Rows of the covariance, for a checked index."""

    def _by_layer(self, xi: Float[Array, "S m"], extend: Extend) -> ValuesAndLayers:
        """The samples, with each layer's values passed through `extend`, and their layers."""
        return extend(0, self._values(xi)), jnp.zeros((len(xi), self._outputs), "int32")

    @property
    def _strata(self) -> tuple[str, ...]:
        """The names of its layers, if those are strata."""
        return ()

    @property
    def _parameter_terms(self) -> int:
        """The number of first variables, which give uncertain parameters and boundaries."""
        return 0

    @property
    def _leading(self) -> int:
        """The number of Karhunen-Loève variables that follow those."""
        return 0

    @property
    def _covered(self) -> int:
        return self._parameter_terms + self._leading if self._leading else self.terms

    @property
    def _groups(self) -> tuple[tuple[str, int], ...]:
        own = self._parameter_terms
        return (("parameters", own), ("field", self.terms - own)) if own else super()._groups

    @property
    def _size(self) -> int:
        return self._outputs * len(self._names)

    @property
    def _evaluator(self) -> Evaluator:
        if self.report.variance_error.ndim:
            raise TypeError("This is a batch of samplers from vmap. Use it under eqx.filter_vmap.")
        return Evaluator(_values_of, self, None, (self._outputs, len(self._names)))


@jit
def _values_of(sampler: Sampler, _: None, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
    return sampler._values(xi)


@jit
def _layers_of(sampler: Sampler, xi: Float[Array, "S m"]) -> Int[Array, "S P"]:
    return sampler._by_layer(xi, unchanged)[1]


class _WithLayers(FieldMap):
    _sampler: Sampler

    terms = property(lambda self: self._sampler.terms)
    _size = property(lambda self: self._sampler._size + self._sampler._outputs)
    _covered = property(lambda self: self._sampler._covered)
    _region = property(lambda self: self._sampler._region)
    _batch_size = property(lambda self: self._sampler._batch_size)

    @property
    def _evaluator(self) -> Evaluator:
        points, names = shape_of(self._sampler)
        return Evaluator(_values_and_layers, self._sampler, None, (points, len(names) + 1))


@jit
def _values_and_layers(sampler: Sampler, _: None, xi: Float[Array, "S m"]) -> Float[Array, "S P k"]:
    values, layers = sampler._by_layer(xi, unchanged)
    return jnp.concatenate([values, layers[..., None].astype(values.dtype)], axis=-1)


def with_layers(sampler: Sampler) -> FieldMap:
    """The same samples, with the index of each point's layer as one more column."""
    return _WithLayers(sampler)


def layer_names(sampler: Sampler) -> tuple[str, ...]:
    """Those of its strata, or none."""
    return sampler._strata


def shape_of(sampler: Sampler) -> tuple[int, tuple[str, ...]]:
    """The number of its points, and the names of its components."""
    return sampler._outputs, sampler._names
