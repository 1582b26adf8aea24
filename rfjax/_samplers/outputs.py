"""Outputs: components times factors, as from a cone resistance to an undrained strength."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._model.marginals.distributions import Marginal
from .._utils.arrays import to_device
from .._utils.modules import replace
from .base import Extend, Sampler, ValuesAndLayers, unchanged


class Output(NamedTuple):
    """One output in one layer."""

    name: str
    component: int
    factor: Marginal | float


class WithOutputs(Sampler):
    """The sampler of a model file: with any outputs beside its components, and its own region.

    Each uncertain factor has one variable, after those of the parameters. A factor's error is the
    same all through a layer, so it does not average out.
    """

    _sampler: Sampler
    _factors: tuple[tuple[Marginal | Float[Array, ""], ...], ...]  # by output, and then by layer
    _components: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # likewise
    _output_names: tuple[str, ...] = eqx.field(static=True)
    _region_name: str | None = eqx.field(static=True)

    @property
    def terms(self) -> int:
        return self._sampler.terms + sum(self._factor_terms)

    def with_field(self, field: Any) -> "WithOutputs":
        sampler = self._sampler.with_field(field)
        return replace(self, report=sampler.report, _sampler=sampler)

    @property
    def _factor_terms(self) -> list[int]:
        return [sum(isinstance(x, Marginal) for x in factors) for factors in self._factors]

    @property
    def _groups(self) -> tuple[tuple[str, int], ...]:
        *parameters, field = self._sampler._groups
        sizes = zip(self._output_names, self._factor_terms)
        return (*parameters, *((f"factor of {name}", size) for name, size in sizes if size), field)

    @property
    def _region(self) -> str | None:
        return self._region_name

    @property
    def _covered(self) -> int:
        return self._sampler._covered + sum(self._factor_terms)

    @property
    def _outputs(self) -> int:
        return self._sampler._outputs

    @property
    def _names(self) -> tuple[str, ...]:
        return self._sampler._names + self._output_names

    @property
    def _batch_size(self) -> int:
        return self._sampler._batch_size

    @property
    def _strata(self) -> tuple[str, ...]:
        return self._sampler._strata

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        return self._by_layer(xi, unchanged)[0]

    def _by_layer(self, xi: Float[Array, "S m"], extend: Extend) -> ValuesAndLayers:
        if not self._output_names:
            return self._sampler._by_layer(xi, extend)
        first = self._sampler._parameter_terms
        before, own, after = jnp.split(xi, [first, first + sum(self._factor_terms)], axis=1)
        variables = iter(own.T[..., None])
        drawn = [
            [x.from_normal(next(variables)) if isinstance(x, Marginal) else x for x in factors]
            for factors in self._factors
        ]

        def with_own(k: int, values: Float[Array, "S p n"]) -> Array:
            outputs = [x[k] * values[..., i[k]] for x, i in zip(drawn, self._components)]
            return extend(k, jnp.concatenate([values, jnp.stack(outputs, axis=-1)], axis=-1))

        return self._sampler._by_layer(jnp.hstack([before, after]), with_own)

    def _covariance(self, index: Int[Array, " k"]) -> Float[Array, "k n P n"]:
        return self._sampler._covariance(index)


def with_outputs(
    sampler: Sampler, outputs: Sequence[Sequence[Output]], region: str | None = None
) -> WithOutputs:
    """`outputs` has the same names for each layer."""
    by_name = list(zip(*outputs))
    factors = tuple(
        tuple(x.factor if isinstance(x.factor, Marginal) else to_device(x.factor) for x in each)
        for each in by_name
    )
    components = tuple(tuple(x.component for x in each) for each in by_name)
    names = tuple(each[0].name for each in by_name)
    return WithOutputs(sampler.report, sampler, factors, components, names, region)
